//! The demo without privileges: BGP runs on loopback, and the detector and the filter in this process.

use std::net::{Ipv4Addr, TcpListener};
use std::time::Instant;

use anyhow::Context;
use floodwall_analysis::{Rehearsal, StepKind};
use floodwall_api_types::TrafficCount;
use floodwall_daemon::Config;
use floodwall_flowspec::{Fragment, Packet, Transport};

use super::daemon::{self, ASN, Daemon};
use super::endpoints::{CUSTOMER, SERVER, Sender, reflectors};
use super::router::Router;
use super::scenario::{Arrivals, Network, Testbed, detect_table};

/// The address from which the detector's rules reach the daemon.
const DETECTOR: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);

/// Starts a daemon that filters no interface, and so has no samples. The detector runs beside it,
/// and announces its rules over a second session.
pub fn set_up() -> anyhow::Result<Testbed> {
    let listen = |address| TcpListener::bind((address, 0)).context("cannot listen on loopback");
    let (listener, detector) = (listen(Ipv4Addr::LOCALHOST)?, listen(DETECTOR)?);
    let configuration = format!(
        "{}[[neighbor]]\naddress = '{DETECTOR}'\nport = {}\nasn = {ASN}\nreflector-client = true\n",
        daemon::configuration(*SERVER.ip(), &[listener.local_addr()?], None),
        detector.local_addr()?.port(),
    );
    let watching = Config::parse("demo", &format!("{configuration}{}", detect_table()))?;
    Ok(Testbed {
        daemon: Daemon::start(&configuration)?,
        router: Router::accept(&listener, Ipv4Addr::LOCALHOST, ASN)?,
        network: Box::new(UserspaceFilter {
            rehearsal: Rehearsal::new(&watching.rehearsal_settings())?,
            session: Router::accept(&detector, DETECTOR, ASN)?,
            start: Instant::now(),
            flood: Box::new(reflectors().cycle()),
            steps_done: 0,
            dropped: TrafficCount::default(),
        }),
    })
}

/// The detector, and the index that the kernel would hold.
struct UserspaceFilter {
    rehearsal: Rehearsal,
    session: Router,
    start: Instant,
    flood: Box<dyn Iterator<Item = Sender>>,
    /// How many of the detector's steps the daemon has been told of.
    steps_done: usize,
    dropped: TrafficCount,
}

impl UserspaceFilter {
    fn passes(&mut self, sender: &Sender) -> bool {
        let packet = Packet {
            source: (*sender.address.ip()).into(),
            destination: (*SERVER.ip()).into(),
            protocol: Some(Transport::UDP),
            length: sender.packet_length.into(),
            dscp: 0,
            fragment: Fragment::Whole,
            dont_fragment: true,
            flow_label: 0,
            transport: Some(Transport::Udp {
                source_port: sender.address.port(),
                destination_port: SERVER.port(),
            }),
        };
        let passes = self.rehearsal.process_packet(&packet);
        if !passes {
            self.dropped.packets += 1;
            self.dropped.bytes += u64::from(packet.length);
        }
        passes
    }

    fn pass_on_rules(&mut self) -> anyhow::Result<()> {
        for step in &self.rehearsal.steps()[self.steps_done..] {
            self.steps_done += 1;
            match &step.kind {
                StepKind::Added(rule) => self.session.announce(rule)?,
                StepKind::Removed(rule) => self.session.withdraw(rule)?,
                _ => {}
            }
        }
        Ok(())
    }
}

impl Network for UserspaceFilter {
    fn burst(&mut self, flood: u64) -> anyhow::Result<Arrivals> {
        self.rehearsal.advance(self.start.elapsed());
        self.pass_on_rules()?;
        let senders = Vec::from_iter(self.flood.by_ref().take(flood as usize));
        Ok(Arrivals {
            flood: senders.iter().map(|it| u64::from(self.passes(it))).sum(),
            good: self.passes(&CUSTOMER).into(),
        })
    }

    fn dropped(&self, _: &Daemon) -> anyhow::Result<TrafficCount> {
        Ok(self.dropped)
    }

    fn vectors(&self, _: &Daemon) -> anyhow::Result<Option<Vec<String>>> {
        let mut kinds = self.rehearsal.steps().iter().map(|step| &step.kind);
        Ok(kinds.find_map(|kind| match kind {
            StepKind::Started { vectors, .. } => Some(vectors.clone()),
            _ => None,
        }))
    }
}
