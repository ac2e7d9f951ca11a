//! The random events of a simulation: operators' changes, and faults of links and daemons.

use std::time::Duration;

use floodwall_bgp::StopReason;
use floodwall_testkit::Rng;

use super::topology::{Id, KEYS, Peering, RuleSpec};
use super::world::World;

/// The longest that a link or an engine stalls. It is longer than any hold time here.
pub const LONGEST_STALL: Duration = Duration::from_secs(100);

impl World {
    /// Applies one random event, and returns its description.
    pub fn apply_random_event(&mut self, rng: &mut Rng) -> String {
        let id = rng.usize(self.ids());
        let other = *rng.choice(self.topology.0[id].peerings.keys()).unwrap();
        let key = rng.usize(..KEYS);
        let time = LONGEST_STALL / rng.choice([1, 3, 20]).unwrap();
        if self.daemons[id].is_none() && rng.u8(..3) > 0 {
            let kept_forwarding = rng.u8(..4) > 0;
            self.start(id, kept_forwarding);
            return format!("{id} starts, with its forwarding kept: {kept_forwarding}");
        }
        match rng.u8(..40) {
            0..12 => {
                let spec = RuleSpec::random(rng);
                self.set_rule(id, key, Some(spec));
                format!("{id} originates rule {key} with {spec:?}")
            }
            12..17 => {
                let existing = rng.choice(self.topology.0[id].rules.keys());
                let key = existing.copied().unwrap_or(key);
                self.set_rule(id, key, None);
                format!("{id} withdraws rule {key}")
            }
            17..24 => self.reconfigure(rng, id, other),
            24..29 => {
                let gets_reset = [rng.bool(), rng.bool()];
                self.network.cut([id, other], gets_reset);
                format!("{id} is cut from {other}, and resets reach: {gets_reset:?}")
            }
            29..32 => {
                self.network.stall(id, other, time);
                format!("nothing passes from {id} to {other} for {time:?}")
            }
            32..34 => {
                let until = self.network.now + time;
                (self.daemons[id].iter_mut()).for_each(|it| it.busy_until = until);
                format!("the engine of {id} is busy for {time:?}")
            }
            34 => self.flood(rng, id, key),
            _ => self.stop(rng, id),
        }
    }

    pub fn set_rule(&mut self, id: Id, key: usize, spec: Option<RuleSpec>) {
        let rules = &mut self.topology.0[id].rules;
        rules.remove(&key);
        rules.extend(spec.map(|spec| (key, spec)));
        if let Some(daemon) = &mut self.daemons[id] {
            daemon.set_rule(&mut self.network, key, spec);
        }
    }

    /// Reloads a speaker and its neighbours, with graceful restart on both sides of its sessions.
    pub fn allow_graceful_restart(&mut self, id: Id) {
        for (own, speaker) in self.topology.0.iter_mut().enumerate() {
            for (_, peering) in (speaker.peerings.iter_mut()).filter(|it| own == id || *it.0 == id)
            {
                peering.restart_time = Some(120);
            }
        }
        for daemon in self.daemons.iter_mut().flatten() {
            daemon.reload(&mut self.network, &self.topology);
        }
    }

    /// Changes a rule faster than any neighbour reads.
    fn flood(&mut self, rng: &mut Rng, id: Id, key: usize) -> String {
        for _ in 0..80 {
            let mut spec = RuleSpec::random(rng);
            spec.bulky = true;
            self.set_rule(id, key, Some(spec));
        }
        format!("{id} floods its neighbours with rule {key}")
    }

    fn reconfigure(&mut self, rng: &mut Rng, id: Id, other: Id) -> String {
        let is_internal = self.topology.0[id].asn == self.topology.0[other].asn;
        let new = Peering::random(rng, id < other, is_internal);
        let peering = self.topology.0[id].peerings.get_mut(&other).unwrap();
        match rng.u8(..8) {
            _ if !peering.is_configured => *peering = new,
            0 | 1 => peering.import = new.import,
            2 | 3 => peering.export = new.export,
            4 => peering.is_client = new.is_client,
            5 => peering.is_configured = false,
            _ => *peering = new,
        }
        let description = format!("{id} reloads, with {other} as {peering:?}");
        if let Some(daemon) = &mut self.daemons[id] {
            daemon.reload(&mut self.network, &self.topology);
        }
        description
    }

    fn stop(&mut self, rng: &mut Rng, id: Id) -> String {
        use StopReason::{Restart, Shutdown};
        let reasons = [None, Some(Restart), Some(Shutdown(None))];
        let (reason, is_connected) = (rng.choice(reasons).unwrap(), rng.u8(..4) > 0);
        for other in self.ids().filter(|_| !is_connected) {
            self.network.cut([id, other], [false; 2]);
        }
        if let Some(daemon) = self.daemons[id].take() {
            daemon.stop(&mut self.network, reason.as_ref());
        }
        if rng.bool() {
            self.start(id, true);
        }
        let is_back = self.daemons[id].is_some();
        format!("{id} ends with {reason:?}, connected: {is_connected}, back at once: {is_back}")
    }
}
