//! What operators do, and what goes wrong.

use std::time::Duration;

use floodwall_bgp::StopReason;
use floodwall_testkit::Rng;

use super::design::{Deed, Id, KEYS, Peering};
use super::world::World;

/// No stall lasts longer. It is longer than any hold time here.
pub const LONGEST_STALL: Duration = Duration::from_secs(100);

impl World {
    /// Does one thing at random, and says what.
    pub fn disturb(&mut self, rng: &mut Rng) -> String {
        let id = rng.usize(self.ids());
        let other = *rng.choice(self.design.0[id].peerings.keys()).unwrap();
        let (key, time) = (
            rng.usize(..KEYS),
            LONGEST_STALL / rng.choice([1, 3, 20]).unwrap(),
        );
        if self.daemons[id].is_none() && rng.u8(..3) > 0 {
            let kept_forwarding = rng.u8(..4) > 0;
            self.start(id, kept_forwarding);
            return format!("{id} starts, with its forwarding kept: {kept_forwarding}");
        }
        match rng.u8(..40) {
            0..12 => {
                let deed = Deed::random(rng);
                self.set_rule(id, key, Some(deed));
                format!("{id} originates rule {key} with {deed:?}")
            }
            12..17 => {
                let held = rng.choice(self.design.0[id].rules.keys());
                let key = held.copied().unwrap_or(key);
                self.set_rule(id, key, None);
                format!("{id} withdraws rule {key}")
            }
            17..24 => self.reconfigure(rng, id, other),
            24..29 => {
                let is_told = [rng.bool(), rng.bool()];
                self.network.cut([id, other], is_told);
                format!("{id} is cut from {other}, and they are told: {is_told:?}")
            }
            29..32 => {
                self.network.stall(id, other, time);
                format!("nothing passes from {id} to {other} for {time:?}")
            }
            32..34 => {
                let until = self.network.now + time;
                self.daemons[id]
                    .iter_mut()
                    .for_each(|it| it.busy_until = until);
                format!("the engine of {id} is busy for {time:?}")
            }
            34 => self.flood(rng, id, key),
            _ => self.stop(rng, id),
        }
    }

    pub fn set_rule(&mut self, id: Id, key: usize, deed: Option<Deed>) {
        let rules = &mut self.design.0[id].rules;
        rules.remove(&key);
        rules.extend(deed.map(|deed| (key, deed)));
        if let Some(daemon) = &mut self.daemons[id] {
            daemon.set_rule(&mut self.network, key, deed);
        }
    }

    /// Reloads a speaker and its neighbours, with graceful restart on both sides of its sessions.
    pub fn allow_graceful_restart(&mut self, id: Id) {
        for (own, site) in self.design.0.iter_mut().enumerate() {
            for (_, peering) in (site.peerings.iter_mut()).filter(|it| own == id || *it.0 == id) {
                peering.restart_time = Some(120);
            }
        }
        for daemon in self.daemons.iter_mut().flatten() {
            daemon.reload(&mut self.network, &self.design);
        }
    }

    /// Changes a rule faster than any neighbour reads.
    fn flood(&mut self, rng: &mut Rng, id: Id, key: usize) -> String {
        for _ in 0..80 {
            let mut deed = Deed::random(rng);
            deed.bulky = true;
            self.set_rule(id, key, Some(deed));
        }
        format!("{id} floods its neighbours with rule {key}")
    }

    fn reconfigure(&mut self, rng: &mut Rng, id: Id, other: Id) -> String {
        let is_internal = self.design.0[id].asn == self.design.0[other].asn;
        let new = Peering::random(rng, id < other, is_internal);
        let peering = self.design.0[id].peerings.get_mut(&other).unwrap();
        match rng.u8(..8) {
            _ if !peering.is_configured => *peering = new,
            0 | 1 => peering.import = new.import,
            2 | 3 => peering.export = new.export,
            4 => peering.is_client = new.is_client,
            5 => peering.is_configured = false,
            _ => *peering = new,
        }
        let words = format!("{id} reloads, with {other} as {peering:?}");
        if let Some(daemon) = &mut self.daemons[id] {
            daemon.reload(&mut self.network, &self.design);
        }
        words
    }

    fn stop(&mut self, rng: &mut Rng, id: Id) -> String {
        let endings = [
            None,
            Some(StopReason::Restart),
            Some(StopReason::Shutdown(None)),
        ];
        let (ending, is_heard) = (rng.choice(endings).unwrap(), rng.u8(..4) > 0);
        for other in self.ids().filter(|_| !is_heard) {
            self.network.cut([id, other], [false; 2]);
        }
        if let Some(daemon) = self.daemons[id].take() {
            daemon.stop(&mut self.network, ending.as_ref());
        }
        if rng.bool() {
            self.start(id, true);
        }
        let is_back = self.daemons[id].is_some();
        format!("{id} ends with {ending:?}, is heard: {is_heard}, and is back at once: {is_back}")
    }
}
