//! The maps that outlast a program, which is loaded anew whenever the index grows.

use std::collections::HashSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use floodwall_classifier::{Scope, TIME_PER_SECOND};
use floodwall_flowspec::Prefix;
use libbpf_rs::{ErrorKind, MapCore, MapFlags, MapHandle, MapType};
use rustix::time::{ClockId, clock_getres};

use super::create::{create_map, create_single_value_map};
use crate::error::{Context, Error};
use crate::sys::MappedArray;

const TIME_PER_NANOSECOND: u64 = TIME_PER_SECOND / 1_000_000_000;

// The words of index.h's `control`.
const DEADLINE: usize = 0;
const TC_MARKS: usize = 1;
const TIME: usize = 2;
const ENFORCES_IPV6: usize = 3;
const WORDS: usize = ENFORCES_IPV6 + 31;

const MAX_INTERFACES: u32 = 16_384;
const MAX_OWN_NETWORKS: u32 = 1 << 20;
/// steer.h's `struct own_network`.
const NETWORK_KEY_SIZE: u32 = 24;
/// Some 3,000 samples. A ring must be a power of two of pages, which may be 64 KiB each.
const RING_BYTES: u32 = 512 << 10;

/// How far the program's clock moves at each tick of the kernel, which is what the coarse clock does.
pub fn time_per_jiffy() -> u32 {
    (clock_getres(ClockId::MonotonicCoarse).tv_nsec as u64 * TIME_PER_NANOSECOND) as u32
}

#[derive(Clone)]
pub struct Control(Arc<Maps>);

struct Maps {
    control: MapHandle,
    words: MappedArray<AtomicU64>,
    interfaces: MapHandle,
    own_networks: MapHandle,
    samples: MapHandle,
    /// One moment by our clock and by the program's. They keep step.
    epoch: OnceLock<(Instant, u64)>,
}

impl Control {
    pub fn new() -> Result<Self, Error> {
        let flagged =
            |flags| move |options: &mut libbpf_sys::bpf_map_create_opts| options.map_flags = flags;
        let growing = flagged(libbpf_sys::BPF_F_NO_PREALLOC);
        let control = create_single_value_map(
            MapType::Array,
            "floodwall_ctl",
            8 * WORDS as u32,
            flagged(libbpf_sys::BPF_F_MMAPABLE),
        )?;
        let words: MappedArray<AtomicU64> =
            MappedArray::map(&control, WORDS).context("map the controls")?;
        words.cells()[DEADLINE].store(u64::MAX, Release);
        Ok(Self(Arc::new(Maps {
            control,
            words,
            interfaces: create_map(
                MapType::Hash,
                "floodwall_links",
                [4, 8, MAX_INTERFACES],
                growing,
            )?,
            own_networks: create_map(
                MapType::LpmTrie,
                "floodwall_own",
                [NETWORK_KEY_SIZE, 1, MAX_OWN_NETWORKS],
                growing,
            )?,
            samples: create_map(
                MapType::RingBuf,
                "floodwall_ring",
                [0, 0, RING_BYTES],
                |_| {},
            )?,
            epoch: OnceLock::new(),
        })))
    }

    /// By their names in the program's source.
    pub fn maps(&self) -> Result<Vec<(&'static str, MapHandle)>, Error> {
        let Maps {
            control,
            interfaces,
            own_networks,
            samples,
            ..
        } = &*self.0;
        [
            (".bss.control", control),
            ("interfaces", interfaces),
            ("own_networks", own_networks),
            ("samples", samples),
        ]
        .into_iter()
        .map(|(name, map)| Ok((name, MapHandle::try_from(map).context("keep a map")?)))
        .collect()
    }

    pub fn samples(&self) -> &MapHandle {
        &self.0.samples
    }

    /// Takes in the time that the program `tell_time` has just told.
    pub fn set_clock(&self) {
        self.0
            .epoch
            .get_or_init(|| (Instant::now(), self.0.words.cells()[TIME].load(Acquire)));
    }

    /// Makes every packet pass from this long after now.
    pub fn expire_in(&self, time: Duration) {
        if let Some((instant, clock)) = self.0.epoch.get() {
            let ahead =
                instant.elapsed().saturating_add(time).as_nanos() * u128::from(TIME_PER_NANOSECOND);
            let deadline = clock.saturating_add(ahead.try_into().unwrap_or(u64::MAX));
            self.0.words.cells()[DEADLINE].store(deadline, Release);
        }
    }

    /// While tc walks again behind XDP, it must see a packet's DSCP as it came, and so sets it itself.
    pub fn leave_marks_to_tc(&self, leave: bool) {
        self.0.words.cells()[TC_MARKS].store(leave.into(), Release);
    }

    /// Says whether a scope has an IPv6 rule that is enforced, and so drops opaque packets.
    pub fn set_enforces_ipv6(&self, scope: Scope, enforces: bool) {
        let word = &self.0.words.cells()[ENFORCES_IPV6 + scope.number() as usize / 64];
        let bit = 1 << (scope.number() % 64);
        match enforces {
            true => word.fetch_or(bit, Release),
            false => word.fetch_and(!bit, Release),
        };
    }

    /// Describes an interface that is in a VRF, observes or has the tc program. A `bare` one has no Ethernet header.
    pub fn set_interface(
        &self,
        index: u32,
        scope: Scope,
        observes: bool,
        bare: bool,
        behind_xdp: bool,
    ) -> Result<(), Error> {
        let value = [
            scope.number(),
            u32::from(bare) | u32::from(observes) << 8 | u32::from(behind_xdp) << 16,
        ]
        .map(u32::to_ne_bytes);
        let (map, key, value) = (
            &self.0.interfaces,
            index.to_ne_bytes(),
            value.as_flattened(),
        );
        // An update frees the old element with no grace period, so a packet that is reading it could
        // come to see another interface's. Most calls change nothing, and must not run that risk.
        match map.lookup(&key, MapFlags::ANY) {
            Ok(Some(old)) if old == value => Ok(()),
            _ => (map.update(&key, value, MapFlags::ANY)).context("describe an interface"),
        }
    }

    pub fn remove_interface(&self, index: u32) -> Result<(), Error> {
        match self.0.interfaces.delete(&index.to_ne_bytes()) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.context("forget an interface"),
        }
    }

    /// Adds the new before it removes the old, so that a network which stays is never missing.
    pub fn set_own_networks(&self, networks: &[(Scope, Prefix)]) -> Result<(), Error> {
        let map = &self.0.own_networks;
        let key = |&(scope, prefix): &(Scope, Prefix)| {
            let head = [
                32 + u32::from(prefix.length()),
                2 * scope.number() + prefix.version() as u32,
            ];
            [
                head.map(u32::to_ne_bytes).as_flattened(),
                &prefix.bits().to_be_bytes(),
            ]
            .concat()
        };
        let (old, new): (HashSet<_>, HashSet<_>) =
            (map.keys().collect(), networks.iter().map(key).collect());
        (new.difference(&old)
            .try_for_each(|key| map.update(key, &[0], MapFlags::ANY)))
        .and_then(|()| old.difference(&new).try_for_each(|key| map.delete(key)))
        .context("note this host's addresses")
    }
}
