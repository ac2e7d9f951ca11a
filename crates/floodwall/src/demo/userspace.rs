//! The demo without privileges: BGP runs on loopback, and packets are classified in this process.

use std::net::{Ipv4Addr, TcpListener};

use anyhow::Context;
use floodwall_api_types::{Rule, TrafficCount};
use floodwall_classifier::{Classifier, Verdict, walk};
use floodwall_flowspec::{Fragment, Packet, Transport};
use floodwall_syntax::parse_rule;

use super::daemon::Daemon;
use super::endpoints::{ATTACKER, CUSTOMER, SERVER, Sender};
use super::router::Router;
use super::scenario::{Arrivals, Network, Testbed};

/// Starts a daemon that filters no interface. Its rules are copied to a [`UserspaceFilter`].
pub fn set_up() -> anyhow::Result<Testbed> {
    let listener =
        TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).context("cannot listen on loopback")?;
    Ok(Testbed {
        daemon: Daemon::start(*SERVER.ip(), listener.local_addr()?, None)?,
        router: Router::accept(&listener, Ipv4Addr::LOCALHOST)?,
        network: Box::<UserspaceFilter>::default(),
    })
}

/// The classifier index that the kernel would hold, and the counter of the demo's only rule.
#[derive(Default)]
struct UserspaceFilter {
    classifier: Classifier,
    matched: TrafficCount,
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
        let index = self.classifier.index();
        let count = |_| {
            self.matched.packets += 1;
            self.matched.bytes += u64::from(packet.length);
        };
        walk(|position| index[position], &packet, count) == Verdict::Pass
    }
}

impl Network for UserspaceFilter {
    fn burst(&mut self, flood: u64) -> anyhow::Result<Arrivals> {
        Ok(Arrivals {
            flood: (0..flood).map(|_| u64::from(self.passes(&ATTACKER))).sum(),
            good: self.passes(&CUSTOMER).into(),
        })
    }

    fn set_rules(&mut self, rules: &[Rule]) -> anyhow::Result<()> {
        *self = Self::default();
        for listed in rules {
            let rule = parse_rule(&listed.record.rule)?;
            (self.classifier).insert(&rule.nlri, &rule.attributes.actions()?)?;
        }
        self.classifier.commit();
        Ok(())
    }

    fn counter(&self, _: &Rule) -> TrafficCount {
        self.matched
    }
}
