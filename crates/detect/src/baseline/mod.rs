//! What is usual for every watched host, in bounded memory.

mod host;
mod saved;
mod service;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use fastrand::Rng;
use floodwall_flowspec::Prefix;
use serde::{Deserialize, Serialize};

use crate::sample::{Generation, Record, prefix_of};
use crate::shape::Shape;
use crate::watched::Watched;
pub use host::{FIRST_HIGH_PORT, Host};
pub use saved::LoadError;
pub use service::{MAX_EXACT_LENGTH, STRAY_SAMPLES, Service, ServiceKey};

/// Until a prefix has been watched for this long, only unmistakable floods count as attacks.
pub const LEARNING_TIME: Duration = Duration::from_secs(60);

/// The seconds that a sample waits before it is learned, so that a flood is noticed first.
pub const LEARNING_DELAY: f64 = 5.0;
/// The bytes that all hosts may take. Past that, the hosts with the least traffic are forgotten.
const MAX_SIZE: usize = 80 << 20;
/// Hosts that are added in a second, so that a scan of a large prefix costs little.
const NEW_HOSTS: f64 = 5000.0;
/// A generation lasts a quarter of the time watched so far, within these bounds in seconds.
const GENERATION: (f64, f64) = (2.0, 1800.0);
/// A longer silence does not count as time watched: the samples may simply not be reaching us.
const MAX_SILENCE: f64 = 10.0;
/// The seconds after which a service that has not been seen is forgotten.
const MAX_IDLE: f64 = 7.0 * 86_400.0;

/// How long one prefix has been watched, in seconds.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Progress {
    watched: f64,
    fresh: f64,
    waiting: f64,
    /// When it last had a sample, on the baseline's clock.
    last_sample: f64,
}

pub struct Baseline {
    /// The seconds of learning so far. Unlike the detector's clock, it goes on after a restart.
    clock: f64,
    /// The detector's time when `clock` last moved.
    last_time: Option<f64>,
    /// For each watched prefix, at its index.
    progress: Vec<(Prefix, Progress)>,
    hosts: BTreeMap<IpAddr, Host>,
    size: usize,
    new_hosts_allowed: f64,
    random: Rng,
}

impl Baseline {
    pub fn new(prefixes: impl IntoIterator<Item = Prefix>, seed: u64) -> Self {
        let unwatched = |prefix| (prefix, Progress::default());
        Self {
            clock: 0.0,
            last_time: None,
            progress: prefixes.into_iter().map(unwatched).collect(),
            hosts: BTreeMap::new(),
            size: 0,
            new_hosts_allowed: NEW_HOSTS,
            random: Rng::with_seed(seed),
        }
    }

    /// Returns a baseline in which all of these samples to a prefix are usual.
    pub fn settled(records: &[Record], prefix: Prefix) -> Self {
        let mut baseline = Self::new([prefix], 1);
        for record in records {
            baseline.learn(record, Generation::Fresh, 0);
        }
        for host in baseline.hosts.values_mut() {
            let samples = host.samples();
            for service in &mut host.services {
                service.next_generation(0.0, &mut baseline.random);
                service.next_generation(baseline.clock, &mut baseline.random);
                service.is_trusted = 100.0 * service.samples() >= samples;
            }
        }
        baseline
    }

    /// Changes the watched prefixes. One that lies in an earlier prefix keeps its progress.
    pub fn watch(&mut self, watched: &Watched) {
        let inherited = |prefix: Prefix| {
            let around = (self.progress.iter()).filter(|(old, _)| old.encloses(&prefix));
            let closest = around.max_by_key(|(old, _)| old.length());
            (prefix, closest.map(|it| it.1).unwrap_or_default())
        };
        self.progress = watched.prefixes().map(inherited).collect();
        (self.hosts).retain(|address, _| watched.index_of(*address).is_some());
        self.make_room();
    }

    /// Learns a sample to the watched prefix at `index`.
    pub fn learn(&mut self, record: &Record, generation: Generation, index: usize) {
        let since = self.last_time.unwrap_or(record.time);
        let elapsed = (record.time - since).clamp(0.0, MAX_SILENCE);
        self.last_time = Some(since.max(record.time));
        self.clock += elapsed;
        self.new_hosts_allowed = (self.new_hosts_allowed + elapsed * NEW_HOSTS).min(NEW_HOSTS);
        let progress = &mut self.progress[index].1;
        let last_sample = std::mem::replace(&mut progress.last_sample, self.clock);
        let silence = (self.clock - last_sample).clamp(0.0, MAX_SILENCE);
        progress.watched += silence;
        progress.fresh += silence;

        let (host, before) = match self.hosts.get_mut(&record.host()) {
            Some(host) => {
                let size = host.size();
                (host, size)
            }
            None if self.new_hosts_allowed < 1.0 => return,
            None => {
                self.new_hosts_allowed -= 1.0;
                (self.hosts.entry(record.host()).or_default(), 0)
            }
        };
        host.learn(record, generation, self.clock, &mut self.random);
        self.size = (self.size + host.size()).saturating_sub(before);
        if self.size > MAX_SIZE {
            self.make_room();
        }
    }

    /// Starts a new generation in each prefix whose time for that has come.
    pub fn age(&mut self, watched: &Watched) {
        for index in 0..self.progress.len() {
            let progress = self.progress[index].1;
            if progress.fresh >= (progress.watched / 4.0).clamp(GENERATION.0, GENERATION.1) {
                self.next_generation(index, watched);
            }
        }
    }

    fn next_generation(&mut self, index: usize, watched: &Watched) {
        let (prefix, progress) = &mut self.progress[index];
        let seconds = std::mem::replace(&mut progress.waiting, std::mem::take(&mut progress.fresh));
        let hosts = self.hosts.range_mut(addresses(prefix));
        for (_, host) in hosts.filter(|(address, _)| watched.index_of(**address) == Some(index)) {
            host.services.retain_mut(|service| {
                service.next_generation(seconds, &mut self.random);
                !service.is_empty() && self.clock - service.last_seen < MAX_IDLE
            });
        }
    }

    /// Counts the memory in use, and frees an eighth of it if it is too much.
    fn make_room(&mut self) {
        self.hosts.retain(|_, host| !host.services.is_empty());
        self.size = self.hosts.values().map(Host::size).sum();
        if self.size <= MAX_SIZE / 8 * 7 {
            return;
        }
        let each = self.hosts.iter();
        let mut ranked = Vec::from_iter(each.map(|(address, host)| (host.samples(), *address)));
        // The shuffle spreads the loss over all prefixes when many hosts have one sample each.
        self.random.shuffle(&mut ranked);
        ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
        while self.size > MAX_SIZE / 8 * 7
            && let Some((_, address)) = ranked.pop()
        {
            self.size -= self.hosts.remove(&address).map_or(0, |host| host.size());
        }
    }

    /// Takes out what was learned of a flood before it was noticed. Settled traffic stays, unless
    /// the flood `has_settled`.
    pub fn unlearn(&mut self, flood: &Shape, has_settled: bool) {
        for (_, host) in self.hosts.range_mut(addresses(&flood.destination)) {
            if let Some(attacker) = flood.source {
                let bits = |source: u64| u128::from(source) << 64 & attacker.mask();
                host.forget_sources(|source| bits(source) == attacker.bits());
                continue;
            }
            for service in host.services.iter_mut().filter(|it| it.has_ports_of(flood)) {
                service.unlearn(has_settled, |length| flood.lengths.contains(length.into()));
            }
        }
    }

    /// Learns earlier samples of traffic that an operator has called usual, and its peak.
    pub fn trust(&mut self, shape: &Shape, samples: &[Record], peak: f64, index: usize) {
        for sample in samples.iter().filter(|it| shape.matches(it)) {
            let time = self.last_time.unwrap_or(sample.time);
            self.learn(&Record { time, ..*sample }, Generation::Settled, index);
        }
        for (_, host) in self.hosts.range_mut(addresses(&shape.destination)) {
            let trusted = host
                .services
                .iter_mut()
                .filter(|it| it.is_trusted && it.has_ports_of(shape));
            trusted.for_each(|service| service.raise_peak(peak));
        }
    }

    pub fn clock(&self) -> f64 {
        self.clock
    }

    /// Returns for how many seconds the watched prefix at `index` has had samples, including those
    /// that still wait to be learned.
    pub fn watched(&self, index: usize) -> f64 {
        match self.progress[index].1.watched {
            0.0 => 0.0,
            learned => learned + LEARNING_DELAY,
        }
    }

    pub fn hosts_in(&self, prefix: &Prefix) -> impl Iterator<Item = (&IpAddr, &Host)> + use<'_> {
        self.hosts.range(addresses(prefix))
    }

    /// Returns up to `count` hosts on each side of `address`, within `prefix`.
    pub fn hosts_around(&self, address: IpAddr, prefix: &Prefix, count: usize) -> Vec<&Host> {
        let below = self.hosts.range(..address).rev().take(count);
        let above = self.hosts.range(address..).take(count);
        let near = (below.chain(above)).filter(|it| *it.0 != address && prefix.contains(*it.0));
        near.map(|(_, host)| host).collect()
    }

    pub fn host_count(&self) -> usize {
        self.hosts.len()
    }
}

fn addresses(prefix: &Prefix) -> std::ops::RangeInclusive<IpAddr> {
    let last = prefix_of(prefix.version(), prefix.bits() | !prefix.mask(), u8::MAX);
    prefix.address()..=last.address()
}
