//! Loads the BPF program, with maps of a given capacity.

use std::cell::OnceCell;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use bytemuck::Zeroable;
use floodwall_flowspec::Anchor;
use floodwall_layout::index::MAX_DECLARED;
use floodwall_layout::maps::{DeclaredField, OffsetBase, ProgramSettings, TRAFFIC_RING_PARTS};
use libbpf_rs::{MapCore, MapHandle, MapType, Object, ObjectBuilder, OpenObject, PrintLevel};
use serde::{Deserialize, Serialize};

use super::control::{Control, time_per_jiffy};
use super::create::create_single_value_map;
use super::settings::FilterSettings;
use super::traffic::{self, TRAFFIC_MAPS};
use crate::error::{Context, Error};
use crate::sys;

const XDP_OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/xdp.bpf.o"));
const TC_OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/tc.bpf.o"));

/// The maps that the XDP and tc programs share, and that are replaced along with the index.
const OWN_MAPS: [&str; 5] = ["counters", "tallies", "roles", "accounts", "closed_until"];

const INDEX_MAP: &str = ".bss.index";

/// Room for a whole record at the highest link that the program's mask lets through.
const INDEX_SLACK: usize = 4096;

/// The size of a program's maps. Both fields are powers of two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Capacity {
    pub index_bytes: usize,
    pub counter_slots: usize,
}

impl Capacity {
    pub const SMALLEST: Self = Self {
        index_bytes: 2 << 20,
        counter_slots: 1 << 16,
    };

    /// No verifier allows a larger offset. It also keeps a walk within tree.h's `MAX_ITERATIONS`.
    pub const MAX_INDEX_BYTES: usize = 512 << 20;
    const MAX_COUNTER_SLOTS: usize = 1 << 27;
    const LARGE_OVER_SMALLEST: usize = 16;

    /// The index that one typical rule needs, with its share of the half that is kept free.
    const INDEX_BYTES_PER_RULE: usize = 256;
    /// A rule takes one counter slot, and others are kept free or wait for a grace period.
    const SLOTS_PER_RULE: usize = 3;

    /// Returns the capacity at which this many typical rules cause no growth.
    pub fn for_rules(rules: usize) -> Self {
        // Not every verifier takes the largest index.
        let rules = rules.min(Self::MAX_INDEX_BYTES / 2 / Self::INDEX_BYTES_PER_RULE);
        let at_least = |least: usize, needed: usize| least.max(needed.next_power_of_two());
        let least = Self::SMALLEST;
        Self {
            index_bytes: at_least(least.index_bytes, rules * Self::INDEX_BYTES_PER_RULE),
            counter_slots: at_least(least.counter_slots, rules * Self::SLOTS_PER_RULE),
        }
    }

    /// Returns a capacity with room for this much. Small maps double ahead of need, since each swap
    /// costs a run of the verifier. Large ones do not, since clearing them costs more than that.
    pub fn grown_for(self, index_bytes: usize, counter_slots: usize) -> Self {
        let grown = |now: usize, needed: usize, smallest: usize| {
            let is_large = now >= Self::LARGE_OVER_SMALLEST * smallest;
            let wanted = if is_large { needed } else { needed * 2 };
            now.max(wanted.next_power_of_two())
        };
        let least = Self::SMALLEST;
        Self {
            index_bytes: grown(self.index_bytes, index_bytes, least.index_bytes),
            counter_slots: grown(self.counter_slots, counter_slots, least.counter_slots),
        }
    }

    pub fn is_possible(self) -> bool {
        let fits =
            |size: usize, least, most| size.is_power_of_two() && (least..=most).contains(&size);
        let (least, most_slots) = (Self::SMALLEST, Self::MAX_COUNTER_SLOTS);
        fits(self.index_bytes, least.index_bytes, Self::MAX_INDEX_BYTES)
            && fits(self.counter_slots, least.counter_slots, most_slots)
    }
}

pub struct Program {
    xdp: OwnedFd,
    tc: OnceCell<OwnedFd>,
    constants: Vec<u8>,
    /// The maps, with their names in the program's source.
    maps: Vec<(&'static str, MapHandle)>,
}

impl Program {
    /// Loads the program. If it samples traffic, it keeps the ring buffer that `previous` has.
    pub fn load(
        settings: &FilterSettings,
        control: &Control,
        capacity: Capacity,
        previous: Option<&Self>,
    ) -> Result<Self, Error> {
        let cpus = possible_cpus()?;
        // The index is created here, since libbpf would fill a global's map by copying it whole.
        let index = create_single_value_map(
            MapType::Array,
            "floodwall_index",
            to_u32(capacity.index_bytes + INDEX_SLACK)?,
            |options| options.map_flags = libbpf_sys::BPF_F_MMAPABLE,
        )?;
        let mut maps = control.maps()?;
        maps.push((INDEX_MAP, index));
        if settings.samples_traffic {
            let kept = Vec::from_iter(previous.into_iter().flat_map(Self::traffic_handles));
            if kept.is_empty() {
                let created = traffic::create_maps(settings.samples_per_second)?;
                maps.extend(TRAFFIC_MAPS.into_iter().zip(created));
            }
            for (name, map) in kept {
                maps.push((name, MapHandle::try_from(map).context("keep a map")?));
            }
        }
        let constants = constants(settings, capacity)?;
        let mut object = prepare(XDP_OBJECT, &constants, &maps)?;
        for mut map in object.maps_mut() {
            let entries = match map.name().to_str().unwrap_or_default() {
                "counters" => capacity.counter_slots * cpus,
                "accounts" => capacity.counter_slots * policer_banks(settings.has_observers),
                "tallies" => cpus,
                name if OWN_MAPS.contains(&name) => capacity.counter_slots,
                _ => continue,
            };
            map.set_max_entries(to_u32(entries)?)
                .context("size the filter's maps")?;
        }
        let object = sys::with_signals_blocked(|| object.load()).context("load the filter")?;
        let tell_time = program_named(&object, "tell_time")?;
        sys::test_run(tell_time.as_fd(), &[0; 64], false, 1).context("read its clock")?;
        control.set_clock();
        for name in OWN_MAPS {
            maps.push((name, map_named(&object, name)?));
        }
        Ok(Self {
            xdp: program_named(&object, "floodwall")?,
            tc: OnceCell::new(),
            constants,
            maps,
        })
    }

    /// Returns the index and then [`OWN_MAPS`]: all that is needed to write rules and read
    /// counters.
    pub fn shared_maps(&self) -> Result<Vec<OwnedFd>, Error> {
        (self.maps.iter())
            .filter(|(name, _)| *name == INDEX_MAP || OWN_MAPS.contains(name))
            .map(|(_, map)| sys::duplicate(map))
            .collect()
    }

    /// Returns the [`TRAFFIC_MAPS`], or none if the program does not sample traffic.
    pub fn traffic_maps(&self) -> Result<Vec<OwnedFd>, Error> {
        (self.traffic_handles().map(|(_, map)| sys::duplicate(map))).collect()
    }

    fn traffic_handles(&self) -> impl Iterator<Item = &(&'static str, MapHandle)> {
        (self.maps.iter()).filter(|(name, _)| TRAFFIC_MAPS.contains(name))
    }

    pub fn xdp(&self) -> BorrowedFd<'_> {
        self.xdp.as_fd()
    }

    /// Returns the tc program. It is loaded on first use, since few need it and verifying is slow.
    pub fn tc(&self) -> Result<BorrowedFd<'_>, Error> {
        if let Some(loaded) = self.tc.get() {
            return Ok(loaded.as_fd());
        }
        let object = prepare(TC_OBJECT, &self.constants, &self.maps)?;
        let object =
            sys::with_signals_blocked(|| object.load()).context("load the filter for tc")?;
        let loaded = program_named(&object, "floodwall")?;
        Ok(self.tc.get_or_init(|| loaded).as_fd())
    }
}

pub fn possible_cpus() -> Result<usize, Error> {
    libbpf_rs::num_possible_cpus().context("count the CPUs")
}

/// Returns how many sets of policers there are: observing (count-only) interfaces have their own.
pub fn policer_banks(has_observers: bool) -> usize {
    1 + usize::from(has_observers)
}

fn to_u32(size: usize) -> Result<u32, Error> {
    u32::try_from(size)
        .map_err(io::Error::other)
        .context("make maps this large")
}

/// Returns the contents of the program's `.rodata`.
fn constants(settings: &FilterSettings, capacity: Capacity) -> Result<Vec<u8>, Error> {
    let mut fields = [DeclaredField::zeroed(); MAX_DECLARED];
    for (field, declared) in fields.iter_mut().zip(&settings.declared) {
        (field.offset, field.size) = (declared.offset, declared.size);
        field.base = match declared.anchor {
            Anchor::Ip => OffsetBase::Ip,
            Anchor::Transport => OffsetBase::Transport,
            Anchor::Payload => OffsetBase::Payload,
        } as u8;
    }
    let constants = ProgramSettings {
        index_mask: to_u32(capacity.index_bytes - 4)?,
        counters_per_cpu: to_u32(capacity.counter_slots)?,
        pass_opaque: settings.pass_opaque.into(),
        time_per_jiffy: time_per_jiffy(),
        interfaces_differ: (settings.has_vrfs || settings.has_observers || settings.has_groups)
            .into(),
        has_observers: settings.has_observers.into(),
        samples_traffic: settings.samples_traffic.into(),
        traffic_part_bytes: traffic::ring_bytes(settings.samples_per_second) / TRAFFIC_RING_PARTS,
        mark_mask: settings.mark_mask,
        declared_count: to_u32(settings.declared.len().min(MAX_DECLARED))?,
        declared: fields,
    };
    Ok(bytemuck::bytes_of(&constants).to_vec())
}

/// Opens an object that has these constants, and uses these maps in place of new ones.
fn prepare(
    object: &[u8],
    constants: &[u8],
    maps: &[(&str, MapHandle)],
) -> Result<OpenObject, Error> {
    let mut object = open(object)?;
    for mut map in object.maps_mut() {
        let name = map.name().to_str().unwrap_or_default();
        match maps.iter().find(|(known, _)| *known == name) {
            Some((INDEX_MAP, existing)) => map
                .set_value_size(existing.value_size())
                .and_then(|()| map.reuse_fd(existing.as_fd())),
            Some((_, existing)) => map.reuse_fd(existing.as_fd()),
            None if name.ends_with(".rodata") => map.set_initial_value(constants),
            None if TRAFFIC_MAPS.contains(&name) => map.set_autocreate(false),
            None => Ok(()),
        }
        .context("share the filter's maps")?;
    }
    Ok(object)
}

fn open(object: &[u8]) -> Result<OpenObject, Error> {
    // A failed load prints the verifier's whole log, which would bury the error that matters.
    libbpf_rs::set_print(Some((PrintLevel::Warn, |_, message| {
        tracing::debug!("{}", message.trim_end())
    })));
    ObjectBuilder::default()
        .open_memory(object)
        .context("read the BPF object")
}

fn program_named(object: &Object, name: &str) -> Result<OwnedFd, Error> {
    let program = object.progs().find(|program| program.name() == name);
    (program.ok_or(io::ErrorKind::NotFound.into()))
        .and_then(|program| program.as_fd().try_clone_to_owned())
        .context("keep a program")
}

fn map_named(object: &Object, name: &str) -> Result<MapHandle, Error> {
    let map = object.maps().find(|map| map.name() == name);
    let map = map.ok_or(io::Error::from(io::ErrorKind::NotFound));
    MapHandle::try_from(&map.context("keep a map")?).context("keep a map")
}
