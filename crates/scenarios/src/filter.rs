//! Enforces rules on simulated packets, with the reference matcher.

use std::collections::BTreeMap;

use floodwall_flowspec::reference::matches;
use floodwall_flowspec::{Actions, Flow, Nlri, Packet, Prefix, Rule};

use crate::stream::overlap;

/// A packet that stands for a part of one stream during one step.
pub struct Probe {
    pub stream: usize,
    pub packet: Packet,
    /// The packets a second that it stands for, and that no rule has dropped yet.
    pub rate: f64,
}

struct Entry {
    flow: Flow,
    actions: Actions,
    /// The share of the matching packets that passed in the last step.
    passing: f64,
}

/// The rules in force, in their order of precedence.
#[derive(Default)]
pub struct Filter(BTreeMap<Nlri, Entry>);

impl Filter {
    pub fn add(&mut self, rule: &Rule) {
        let actions = rule.attributes.actions().unwrap_or_default();
        let entry = Entry {
            flow: rule.nlri.to_flow(),
            passing: if actions.drop { 0.0 } else { 1.0 },
            actions,
        };
        self.0.insert(rule.nlri.clone(), entry);
    }

    pub fn remove(&mut self, nlri: &Nlri) {
        self.0.remove(nlri);
    }

    /// Returns whether a rule might match a packet to `prefix`.
    pub fn concerns(&self, prefix: Prefix) -> bool {
        let mut destinations = self.0.values().map(|entry| entry.flow.destination);
        destinations.any(|destination| destination.is_none_or(|it| overlap(it, prefix)))
    }

    /// Lowers each probe's rate to what passes. A limit takes the same share of all that it matches.
    /// Every rule of a detector drops or continues, so each sees what the earlier ones left.
    pub fn enforce(&mut self, probes: &mut [Probe]) {
        for entry in self.0.values_mut() {
            let is_matched = |it: &&mut Probe| it.rate > 0.0 && matches(&entry.flow, &it.packet);
            let matched = Vec::from_iter(probes.iter_mut().filter(is_matched));
            if !entry.actions.drop {
                let packets = matched.iter().map(|it| it.rate).sum();
                let lengths = matched.iter().map(|it| (it.rate, it.packet.length));
                let bytes = lengths.map(|(rate, length)| rate * f64::from(length)).sum();
                let share = |limit: Option<f32>, offered: f64| {
                    let exceeded = limit.map(f64::from).filter(|&limit| limit < offered);
                    exceeded.map_or(1.0, |limit| limit / offered)
                };
                entry.passing = share(entry.actions.packet_rate, packets)
                    .min(share(entry.actions.byte_rate, bytes));
            }
            matched.into_iter().for_each(|it| it.rate *= entry.passing);
        }
    }

    /// Returns the chance that `packet` passes, with the limits as full as in the last step.
    pub fn chance_of_passing(&self, packet: &Packet) -> f64 {
        let matching = self.0.values().filter(|it| matches(&it.flow, packet));
        matching.map(|entry| entry.passing).product()
    }
}
