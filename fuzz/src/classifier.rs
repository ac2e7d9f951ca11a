//! Compares the classifier with the reference matcher while rules are added and removed.
//!
//! An input is a list of steps, each a [`step`] code and its operands. Rules are given as bytes, or
//! come in runs from a [`RuleGenerator`], which fills buckets and tries far sooner than mutation.

use std::collections::HashMap;
use std::net::IpAddr;

use floodwall_classifier::{Classifier, Retired, Unenforced, Verdict, walk};
use floodwall_flowspec::reference::{MatchResult, ReferenceMatcher};
use floodwall_flowspec::{
    Actions, Component, Family, Flow, Fragment, IpVersion, Nlri, Packet, Prefix, Transport,
};
use floodwall_testkit::{Rng, RuleGenerator};

use crate::examples;

mod step {
    pub const INSERT_FLOW4: u8 = 0;
    pub const INSERT_FLOW6: u8 = 1;
    pub const INSERT_RUN: u8 = 2;
    pub const REMOVE_RUN: u8 = 3;
    pub const CHANGE_ACTIONS: u8 = 4;
    pub const COMMIT: u8 = 5;
    pub const RECLAIM: u8 = 6;
    pub const COUNT: u8 = 7;
}

const MAX_STEPS: usize = 48;
const MAX_RULES: usize = 200;

#[derive(Default)]
struct Model {
    classifier: Classifier,
    /// A copy of the index that gets only the committed writes, as the kernel's does.
    copy: Vec<u32>,
    retired: Vec<Retired>,
    reference: ReferenceMatcher,
    live: Vec<Nlri>,
    /// The rules that were added, changed or removed since the last commit.
    touched: Vec<Nlri>,
}

pub fn check(mut input: &[u8]) {
    let Some(&shape) = input.split_off_first() else {
        return;
    };
    let mut generator = RuleGenerator::all().nth(usize::from(shape) % 10).unwrap();
    let mut model = Model::default();
    let empty = model.classifier.live_bytes();
    for _ in 0..MAX_STEPS {
        let Some(&[step, operand]) = input.split_off(..2) else {
            break;
        };
        // Reseeding makes a step do the same wherever a mutation moves it.
        generator.rng = Rng::with_seed(u16::from_be_bytes([step, operand]).into());
        let (run, chosen) = (operand % 32 + 1, usize::from(operand));
        match step % step::COUNT {
            kind @ (step::INSERT_FLOW4 | step::INSERT_FLOW6) => {
                let family = [Family::Flow4, Family::Flow6][usize::from(kind)];
                let (octets, rest) = Nlri::split_first(input).unwrap_or((&[], input));
                if let Ok(nlri) = Nlri::parse(family, octets) {
                    model.insert(nlri, generator.actions());
                    input = rest;
                }
            }
            step::INSERT_RUN => {
                (0..run).for_each(|_| model.insert(generator.nlri(), generator.actions()))
            }
            step::REMOVE_RUN => (0..run).for_each(|_| model.remove(generator.rng.usize(..))),
            step::CHANGE_ACTIONS => {
                if let Some(nlri) = model.live.get(chosen % model.live.len().max(1)) {
                    model.insert(nlri.clone(), generator.actions());
                }
            }
            step::COMMIT => model.commit_and_compare(&mut generator),
            step::RECLAIM => model.reclaim(),
            _ => unreachable!(),
        }
    }
    model.commit_and_compare(&mut generator);
    while !model.live.is_empty() {
        model.remove(0);
    }
    model.commit_and_compare(&mut generator);
    model.reclaim();
    let left = (
        model.classifier.live_bytes(),
        model.classifier.counters_taken(),
    );
    assert_eq!(left, (empty, 0), "space is lost");
}

impl Model {
    fn insert(&mut self, nlri: Nlri, actions: Actions) {
        if self.live.len() == MAX_RULES {
            return;
        }
        self.live.retain(|live| *live != nlri);
        self.touched.push(nlri.clone());
        match self.classifier.insert(&nlri, &actions) {
            Ok(()) => {
                self.live.push(nlri.clone());
                self.reference.insert(nlri, actions);
            }
            Err(Unenforced::OverCostLimit) => self.reference.remove(&nlri),
            Err(why) => panic!("{nlri:?}: {why}"),
        }
    }

    fn remove(&mut self, position: usize) {
        if let Some(position) = position.checked_rem(self.live.len()) {
            let nlri = self.live.swap_remove(position);
            self.classifier.remove(&nlri);
            self.reference.remove(&nlri);
            self.touched.push(nlri);
        }
    }

    fn reclaim(&mut self) {
        for retired in self.retired.drain(..) {
            self.classifier.reclaim(retired);
        }
    }

    fn commit_and_compare(&mut self, generator: &mut RuleGenerator) {
        let commit = self.classifier.commit();
        self.copy.resize(self.classifier.index().len(), 0);
        for write in commit.writes {
            self.copy[write.word as usize] = write.value;
        }
        self.retired.push(commit.retired);
        let mut owners = HashMap::new();
        for nlri in &self.live {
            for counter in self.classifier.counters(nlri) {
                assert_eq!(owners.insert(counter, nlri), None, "a counter is shared");
            }
        }
        let mut packets = vec![generator.packet(), generator.packet()];
        let rng = &mut generator.rng;
        for rules in [&self.touched, &self.live] {
            for _ in 0..rules.len().min(3) {
                let flow = rules[rng.usize(..rules.len())].to_flow();
                packets.extend((0..4).map(|_| packet_near(&flow, rng)));
            }
        }
        for packet in &packets {
            let mut rules = Vec::new();
            let count = |counter| rules.push(owners[&counter].clone());
            let dropped = walk(|word| self.copy[word], packet, count) == Verdict::Drop;
            // Within a large bucket, the rules that continue are reported in any order.
            rules.sort();
            let expected = self.reference.evaluate(packet);
            assert_eq!(MatchResult { rules, dropped }, expected, "{packet:?}");
        }
        self.touched.clear();
    }
}

/// Returns a packet whose fields are at or next to the values that `flow` tests.
fn packet_near(flow: &Flow, rng: &mut Rng) -> Packet {
    let is_ipv4 = flow.version == IpVersion::V4;
    let mut address = |prefix: Option<Prefix>| {
        let (bits, mask) = prefix.map_or((0, 0), |prefix| (prefix.bits(), prefix.mask()));
        let flipped = 1u128.checked_shl(rng.u32(..1000)).unwrap_or(0);
        let bits = (bits | rng.u128(..) & !mask) ^ flipped;
        match is_ipv4 {
            true => IpAddr::from(((bits >> 96) as u32).to_be_bytes()),
            false => IpAddr::from(bits.to_be_bytes()),
        }
    };
    let (source, destination) = (address(flow.source), address(flow.destination));
    let (kind, part, dont_fragment) = (rng.u8(..4), rng.usize(..8), is_ipv4 && rng.bool());
    let mut field = |components: &[Component]| {
        let max = components[0].max_value(flow.version);
        let lists = components.iter().filter_map(|of| flow.components.get(of));
        match rng.choice(Vec::from_iter(lists.flatten())) {
            Some(term) => {
                (term.value.saturating_add_signed(rng.i64(-1..=1))).min(max.into()) as u32
            }
            None => rng.u32(..=max),
        }
    };
    let source_port = field(&[Component::SourcePort, Component::Port]) as u16;
    let destination_port = field(&[Component::DestinationPort, Component::Port]) as u16;
    let icmp = Transport::icmp_protocol(flow.version);
    let named = field(&[Component::Protocol]) as u8;
    let protocol = [named, Transport::TCP, Transport::UDP, icmp][usize::from(kind)];
    let transport = match protocol {
        Transport::TCP => Some(Transport::Tcp {
            source_port,
            destination_port,
            flags: field(&[Component::TcpFlags]) as u16,
        }),
        Transport::UDP => Some(Transport::Udp {
            source_port,
            destination_port,
        }),
        _ => (protocol == icmp).then(|| Transport::Icmp {
            kind: field(&[Component::IcmpType]) as u8,
            code: field(&[Component::IcmpCode]) as u8,
        }),
    };
    let fragment = Fragment::ALL[part.saturating_sub(4)];
    Packet {
        source,
        destination,
        protocol: Some(protocol),
        length: field(&[Component::Length]),
        dscp: field(&[Component::Dscp]) as u8,
        fragment,
        dont_fragment,
        flow_label: field(&[Component::FlowLabel]) * u32::from(!is_ipv4),
        transport: transport.filter(|_| !fragment.is_later()),
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    use step::{CHANGE_ACTIONS, COMMIT, INSERT_RUN, RECLAIM, REMOVE_RUN};
    let churn = [
        INSERT_RUN,
        INSERT_RUN,
        COMMIT,
        REMOVE_RUN,
        CHANGE_ACTIONS,
        COMMIT,
        RECLAIM,
    ];
    let mut seeds = Vec::new();
    for (shape, rules) in (0..10).cycle().zip(examples::rules().chunks(8)) {
        let mut seed = vec![shape];
        for rule in rules.iter().filter(|rule| !rule.nlri.family().is_vpn()) {
            seed.extend([rule.nlri.family() as u8, shape]);
            seed.extend(rule.nlri.as_bytes());
        }
        let mut rng = Rng::with_seed(seeds.len() as u64);
        seed.extend(churn.iter().flat_map(|&step| [step, rng.u8(..)]));
        seeds.push(seed);
    }
    seeds
}
