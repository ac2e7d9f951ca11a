//! The maps that are kept when the program is reloaded with a larger index.

use std::collections::HashSet;
use std::mem::offset_of;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use floodwall_classifier::VrfScope;
use floodwall_flowspec::{IpVersion, Prefix};
use floodwall_layout::index::{SCOPES, TIME_PER_NS};
use floodwall_layout::maps::{ControlBlock, InterfaceEntry, InterfaceInfo, OwnNetwork};
use libbpf_rs::{ErrorKind, MapCore, MapFlags, MapHandle, MapType};
use rustix::time::{ClockId, clock_getres};

use super::create::{create_map, create_single_value_map};
use crate::error::{Context, Error};
use crate::sys::MappedArray;

// Positions in the control block, in 64-bit words.
const DEADLINE: usize = offset_of!(ControlBlock, deadline) / 8;
const DETECTOR_DEADLINE: usize = offset_of!(ControlBlock, detector_deadline) / 8;
const TC_MARKS: usize = offset_of!(ControlBlock, tc_marks) / 8;
const TIME: usize = offset_of!(ControlBlock, time) / 8;
const ENFORCES_IPV6: usize = offset_of!(ControlBlock, enforces_ipv6) / 8;
const WORDS: usize = size_of::<ControlBlock>() / 8;

const MAX_INTERFACES: u32 = 16_384;
const MAX_OWN_NETWORKS: u32 = 1 << 20;
/// Room for some 3,000 samples. It must be a power of two of pages, which may be 64 KiB each.
const RING_BYTES: u32 = 512 << 10;

/// A shorter hold could end between two renewals.
const MIN_DETECTOR_HOLD: Duration = Duration::from_secs(1);
const MAX_DETECTOR_HOLD: Duration = Duration::from_secs(24 * 3600);

/// Returns how far the program's clock moves in a jiffy, which is the coarse clock's resolution.
pub fn time_per_jiffy() -> u32 {
    clock_getres(ClockId::MonotonicCoarse).tv_nsec as u32 * TIME_PER_NS
}

#[derive(Clone)]
pub struct Control(Arc<Maps>);

struct Maps {
    control: MapHandle,
    words: MappedArray<AtomicU64>,
    interfaces: MapHandle,
    own_networks: MapHandle,
    samples: MapHandle,
    /// One moment by the daemon's clock and by the program's. The two run at the same rate.
    epoch: OnceLock<(Instant, u64)>,
    /// How long the detector's rules outlast a renewal, in milliseconds.
    detector_hold: AtomicU64,
}

impl Control {
    pub fn new() -> Result<Self, Error> {
        let with_flags =
            |flags| move |options: &mut libbpf_sys::bpf_map_create_opts| options.map_flags = flags;
        let no_prealloc = with_flags(libbpf_sys::BPF_F_NO_PREALLOC);
        let control = create_single_value_map(
            MapType::Array,
            "floodwall_ctl",
            8 * WORDS as u32,
            with_flags(libbpf_sys::BPF_F_MMAPABLE),
        )?;
        let words: MappedArray<AtomicU64> =
            MappedArray::map(&control, WORDS).context("map the controls")?;
        words.cells()[DEADLINE].store(u64::MAX, Release);
        words.cells()[DETECTOR_DEADLINE].store(u64::MAX, Release);
        Ok(Self(Arc::new(Maps {
            control,
            words,
            interfaces: create_map(
                MapType::Hash,
                "floodwall_links",
                [4, size_of::<InterfaceEntry>() as u32, MAX_INTERFACES],
                no_prealloc,
            )?,
            own_networks: create_map(
                MapType::LpmTrie,
                "floodwall_own",
                [size_of::<OwnNetwork>() as u32, 1, MAX_OWN_NETWORKS],
                no_prealloc,
            )?,
            samples: create_map(
                MapType::RingBuf,
                "floodwall_ring",
                [0, 0, RING_BYTES],
                |_| {},
            )?,
            epoch: OnceLock::new(),
            detector_hold: AtomicU64::new(0),
        })))
    }

    /// Returns the maps, with their names in the program's source.
    pub fn maps(&self) -> Result<Vec<(&'static str, MapHandle)>, Error> {
        [
            (".bss.control", &self.0.control),
            ("interfaces", &self.0.interfaces),
            ("own_networks", &self.0.own_networks),
            ("samples", &self.0.samples),
        ]
        .into_iter()
        .map(|(name, map)| Ok((name, MapHandle::try_from(map).context("keep a map")?)))
        .collect()
    }

    pub fn samples(&self) -> &MapHandle {
        &self.0.samples
    }

    /// Records the time that the program `tell_time` has just written, on the first call only.
    pub fn set_clock(&self) {
        let now = || (Instant::now(), self.0.words.cells()[TIME].load(Acquire));
        self.0.epoch.get_or_init(now);
    }

    /// Sets the deadline, after which every packet passes, to `time` from now.
    pub fn expire_in(&self, time: Duration) {
        self.set_deadline(DEADLINE, time);
    }

    /// Sets how long the detector's rules outlast each later renewal.
    pub fn set_detector_hold(&self, hold: Duration) {
        let millis = hold.min(MAX_DETECTOR_HOLD).as_millis() as u64;
        self.0.detector_hold.store(millis, Release);
    }

    /// Lets the detector's rules match for their hold from now, and returns that hold.
    pub fn renew_detector_rules(&self) -> Duration {
        let hold = Duration::from_millis(self.0.detector_hold.load(Acquire)).max(MIN_DETECTOR_HOLD);
        self.set_deadline(DETECTOR_DEADLINE, hold);
        hold
    }

    fn set_deadline(&self, word: usize, time: Duration) {
        if let Some((instant, clock)) = self.0.epoch.get() {
            let ahead = instant.elapsed().saturating_add(time).as_nanos() * u128::from(TIME_PER_NS);
            let deadline = clock.saturating_add(ahead.try_into().unwrap_or(u64::MAX));
            self.0.words.cells()[word].store(deadline, Release);
        }
    }

    /// Has tc set the DSCP in place of XDP, so that tc's own lookup sees the original value.
    pub fn leave_marks_to_tc(&self, leave: bool) {
        self.0.words.cells()[TC_MARKS].store(leave.into(), Release);
    }

    /// Sets whether a scope has an IPv6 rule that is enforced, and so drops opaque packets.
    pub fn set_enforces_ipv6(&self, scope: VrfScope, enforces: bool) {
        self.set_ipv6_bit(scope.number() as usize, enforces);
    }

    /// Sets the same for the rules with an interface set that apply on one member of a group.
    pub fn set_member_enforces_ipv6(&self, member: u16, enforces: bool) {
        self.set_ipv6_bit(SCOPES + usize::from(member), enforces);
    }

    fn set_ipv6_bit(&self, position: usize, enforces: bool) {
        let word = &self.0.words.cells()[ENFORCES_IPV6 + position / 64];
        let bit = 1 << (position % 64);
        match enforces {
            true => word.fetch_or(bit, Release),
            false => word.fetch_and(!bit, Release),
        };
    }

    /// Describes an interface that is in a VRF or a group, observes (only counts) or has the tc program.
    pub fn set_interface(
        &self,
        index: u32,
        scope: VrfScope,
        member: u16,
        observes: bool,
        no_ethernet: bool,
        behind_xdp: bool,
    ) -> Result<(), Error> {
        let info = InterfaceInfo {
            scope: scope.number(),
            no_ethernet: no_ethernet.into(),
            observes: observes.into(),
            behind_xdp: behind_xdp.into(),
        };
        let (map, key) = (&self.0.interfaces, index.to_ne_bytes());
        let member = member.into();
        let entry = InterfaceEntry { info, member };
        let value = bytemuck::bytes_of(&entry);
        // An update frees the old element with no grace period, so a packet that is reading it
        // could see another interface's. Most calls change nothing, and must not run that risk.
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

    /// Replaces this host's networks. Adding comes first, so a network that stays is never missing.
    pub fn set_own_networks(&self, networks: &[(VrfScope, Prefix)]) -> Result<(), Error> {
        let map = &self.0.own_networks;
        let key = |&(scope, prefix): &(VrfScope, Prefix)| {
            let network = OwnNetwork {
                bits: u32::BITS + u32::from(prefix.length()),
                table: 2 * scope.number() + u32::from(prefix.version() == IpVersion::V6),
                address: bytemuck::cast(prefix.bits().to_be_bytes()),
            };
            bytemuck::bytes_of(&network).to_vec()
        };
        let (old, new): (HashSet<_>, HashSet<_>) =
            (map.keys().collect(), networks.iter().map(key).collect());
        (new.difference(&old)
            .try_for_each(|key| map.update(key, &[0], MapFlags::ANY)))
        .and_then(|()| old.difference(&new).try_for_each(|key| map.delete(key)))
        .context("note this host's addresses")
    }
}
