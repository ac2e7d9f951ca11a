//! The story with no privileges: BGP on loopback, and packets that walk the index in this process.

use std::net::{Ipv4Addr, TcpListener};

use anyhow::Context;
use floodwall_classifier::{Classifier, Verdict, walk};
use floodwall_flowspec::{Fragment, Packet, Transport};
use floodwall_syntax::parse_rule;

use super::daemon::Daemon;
use super::router::Router;
use super::story::{ATTACKER, Arrivals, CUSTOMER, Network, SERVER, Sender, Stage};
use floodwall_api_types::{Rule, TrafficCount};

/// Starts a daemon with no interface, whose rules the walk follows.
pub fn stage() -> anyhow::Result<Stage> {
    let listener =
        TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).context("cannot listen on loopback")?;
    Ok(Stage {
        daemon: Daemon::start(*SERVER.ip(), listener.local_addr()?, None)?,
        router: Router::accept(&listener, Ipv4Addr::LOCALHOST)?,
        network: Box::<Walk>::default(),
    })
}

/// The index that the kernel would hold, with the counter of the story's one rule.
#[derive(Default)]
struct Walk {
    classifier: Classifier,
    matched: TrafficCount,
}

impl Walk {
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

impl Network for Walk {
    fn burst(&mut self, flood: u64) -> anyhow::Result<Arrivals> {
        Ok(Arrivals {
            flood: (0..flood).map(|_| u64::from(self.passes(&ATTACKER))).sum(),
            good: self.passes(&CUSTOMER).into(),
        })
    }

    fn follow(&mut self, rules: &[Rule]) -> anyhow::Result<()> {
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
