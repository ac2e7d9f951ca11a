//! What is usual for one host: its services, and the sources that it hears from most.

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use super::service::{Service, ServiceKey};
use crate::sample::{DESTINATION, Generation, Record, SOURCE};

const MAX_SERVICES: usize = 48;
const MAX_SOURCES: usize = 512;
/// Lower ports are services at first sight. A higher one must be seen three times.
pub const FIRST_HIGH_PORT: u16 = 1024;
/// What the allocator and the table of hosts add to a host's or a service's own size.
const OVERHEAD: usize = 96;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Host {
    pub services: Vec<Service>,
    /// Sources with the time when each was first seen. Frequent ones move to the front.
    sources: Vec<(u64, f64)>,
}

impl Host {
    pub fn learn(&mut self, record: &Record, generation: Generation, now: f64, random: &mut Rng) {
        let at = self.service_for(record, now);
        self.services[at].learn(record, generation, now, random);
        let since = match generation {
            Generation::Settled => f64::MIN,
            _ => now,
        };
        let count = self.sources.len();
        match self.sources.iter().position(|it| it.0 == record.source) {
            Some(at) => {
                self.sources[at].1 = self.sources[at].1.min(since);
                self.sources.swap(at, at / 2);
            }
            None if count < MAX_SOURCES => self.sources.push((record.source, since)),
            None => self.sources[random.usize(count / 2..count)] = (record.source, since),
        }
    }

    /// Returns the index of a sample's service, which is made if need be.
    fn service_for(&mut self, record: &Record, now: f64) -> usize {
        let key = |side: Option<usize>| ServiceKey {
            kind: record.kind,
            has_signature: record.has_signature,
            ports: [SOURCE, DESTINATION].map(|it| (side == Some(it)).then_some(record.ports[it])),
        };
        let find = |key: ServiceKey| self.services.iter().position(|it| it.key == key);
        // Of two ports, the lower is more often the service's.
        let sides: &[usize] = match record.ports {
            _ if !record.kind.has_ports() => &[SOURCE],
            [source, destination] if source < destination => &[SOURCE, DESTINATION],
            _ => &[DESTINATION, SOURCE],
        };
        let is_well_known = record.ports[sides[0]] < FIRST_HIGH_PORT;
        let sides = if is_well_known { &sides[..1] } else { sides };
        if let Some(at) = sides.iter().find_map(|&side| find(key(Some(side)))) {
            return at;
        }
        if is_well_known {
            return self.add(key(Some(sides[0])), now);
        }
        let Some(rest) = find(key(None)) else {
            return self.add(key(None), now);
        };
        let seen = &mut self.services[rest].ports;
        for &side in sides {
            let is_same = |ports: &[u16; 2]| ports[side] == record.ports[side];
            if seen.iter().filter(|it| is_same(it)).count() >= 2 {
                seen.retain(|it| !is_same(it));
                return self.add(key(Some(side)), now);
            }
        }
        rest
    }

    /// Adds a service, in place of the one with the fewest samples if there is no room.
    fn add(&mut self, key: ServiceKey, now: f64) -> usize {
        if self.services.len() >= MAX_SERVICES {
            let samples = |at: &usize| self.services[*at].samples();
            let least = (0..self.services.len()).min_by(|a, b| samples(a).total_cmp(&samples(b)));
            self.services.swap_remove(least.unwrap_or_default());
        }
        self.services.reserve_exact(1);
        self.services.push(Service::new(key, now));
        self.services.len() - 1
    }

    /// Returns the sources that were first seen before `time`.
    pub fn sources_before(&self, time: f64) -> impl Iterator<Item = u64> {
        (self.sources.iter().filter(move |it| it.1 <= time)).map(|it| it.0)
    }

    pub fn forget_sources(&mut self, is_attacker: impl Fn(u64) -> bool) {
        self.sources.retain(|it| !is_attacker(it.0));
    }

    pub fn samples(&self) -> f64 {
        self.services.iter().map(Service::samples).sum()
    }

    /// Returns about how many bytes of memory the host takes.
    pub fn size(&self) -> usize {
        let lists: usize = self.services.iter().map(Service::heap_size).sum();
        let services = self.services.capacity() * (size_of::<Service>() + OVERHEAD / 2);
        size_of::<Self>() + OVERHEAD + services + lists + 16 * self.sources.capacity()
    }
}
