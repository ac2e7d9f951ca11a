//! The program, loaded with maps of one size.

use std::cell::OnceCell;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use floodwall_classifier::MAX_DECLARED;
use floodwall_flowspec::Anchor;
use libbpf_rs::{MapCore, MapHandle, MapType, Object, ObjectBuilder, OpenObject, PrintLevel};
use serde::{Deserialize, Serialize};

use super::control::{Control, time_per_jiffy};
use super::create::create_single_value_map;
use super::settings::FilterSettings;
use crate::error::{Context, Error};
use crate::sys;

const XDP_OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/xdp.bpf.o"));
const TC_OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/tc.bpf.o"));

/// The maps that both hooks' programs have, and that go with them when the index grows.
const OWN_MAPS: [&str; 5] = ["counters", "tallies", "roles", "accounts", "closed_until"];

const INDEX_MAP: &str = ".bss.index";

/// Room for a whole record at the highest link that the program's mask lets through.
const INDEX_SLACK: usize = 4096;

/// The size of a program's maps. Both are powers of two.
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

    /// No verifier allows a larger offset. It also keeps a walk within `MAX_ROUNDS` of tree.h.
    pub const MAX_INDEX_BYTES: usize = 512 << 20;
    const MAX_COUNTER_SLOTS: usize = 1 << 27;
    const LARGE_OVER_SMALLEST: usize = 16;

    /// One with room for this much. Small maps double ahead of need, since each swap costs a run of
    /// the verifier. Large ones do not, since clearing them costs more than that.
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
        let least = Self::SMALLEST;
        fits(self.index_bytes, least.index_bytes, Self::MAX_INDEX_BYTES)
            && fits(
                self.counter_slots,
                least.counter_slots,
                Self::MAX_COUNTER_SLOTS,
            )
    }
}

pub struct Program {
    xdp: OwnedFd,
    tc: OnceCell<OwnedFd>,
    constants: Vec<u8>,
    /// By their names in the source.
    maps: Vec<(&'static str, MapHandle)>,
}

impl Program {
    pub fn load(
        settings: &FilterSettings,
        control: &Control,
        capacity: Capacity,
    ) -> Result<Self, Error> {
        let cpus = possible_cpus()?;
        // Made here, since libbpf would fill a global's map by copying it whole.
        let index = create_single_value_map(
            MapType::Array,
            "floodwall_index",
            narrow(capacity.index_bytes + INDEX_SLACK)?,
            |options| options.map_flags = libbpf_sys::BPF_F_MMAPABLE,
        )?;
        let mut maps = control.maps()?;
        maps.push((INDEX_MAP, index));
        let constants = constants(settings, capacity)?;
        let mut object = prepare(XDP_OBJECT, &constants, &maps)?;
        for mut map in object.maps_mut() {
            let entries = match map.name().to_str().unwrap_or_default() {
                "counters" => capacity.counter_slots * cpus,
                "accounts" => capacity.counter_slots * stretches(settings.has_observers),
                "tallies" => cpus,
                name if OWN_MAPS.contains(&name) => capacity.counter_slots,
                _ => continue,
            };
            map.set_max_entries(narrow(entries)?)
                .context("size the filter's maps")?;
        }
        let object = sys::with_signals_blocked(|| object.load()).context("load the filter")?;
        sys::test_run(
            program_named(&object, "tell_time")?.as_fd(),
            &[0; 64],
            false,
        )
        .context("read its clock")?;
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

    /// The index and then [`OWN_MAPS`], which are all that rules and counters take.
    pub fn shared_maps(&self) -> Result<Vec<OwnedFd>, Error> {
        (self.maps.iter())
            .filter(|(name, _)| *name == INDEX_MAP || OWN_MAPS.contains(name))
            .map(|(_, map)| sys::duplicate(map))
            .collect()
    }

    pub fn xdp(&self) -> BorrowedFd<'_> {
        self.xdp.as_fd()
    }

    /// Loaded on first use, since most filters never need it and the verifier takes its time.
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

/// How many budgets a counter has: the interfaces that observe spend one of their own.
pub fn stretches(has_observers: bool) -> usize {
    1 + usize::from(has_observers)
}

fn narrow(size: usize) -> Result<u32, Error> {
    u32::try_from(size)
        .map_err(io::Error::other)
        .context("make maps this large")
}

/// The `settings` of index.h.
fn constants(settings: &FilterSettings, capacity: Capacity) -> Result<Vec<u8>, Error> {
    let declared = &settings.declared[..settings.declared.len().min(MAX_DECLARED)];
    let mut words = vec![
        narrow(capacity.index_bytes - 4)?,
        narrow(capacity.counter_slots)?,
        settings.pass_opaque.into(),
        time_per_jiffy(),
        (settings.has_vrfs || settings.has_observers).into(),
        settings.has_observers.into(),
        settings.mark_mask,
        narrow(declared.len())?,
    ];
    let length = words.len() + MAX_DECLARED;
    words.extend(declared.iter().map(|declared| {
        let anchor = match declared.anchor {
            Anchor::Ip => 0,
            Anchor::Transport => 1,
            Anchor::Payload => 2,
        };
        u32::from(declared.offset) | anchor << 16 | u32::from(declared.size) << 24
    }));
    words.resize(length, 0);
    Ok(words.into_iter().flat_map(u32::to_ne_bytes).collect())
}

/// An object that has these constants, and uses these maps in place of new ones.
fn prepare(
    object: &[u8],
    constants: &[u8],
    maps: &[(&str, MapHandle)],
) -> Result<OpenObject, Error> {
    let mut object = open(object)?;
    for mut map in object.maps_mut() {
        let name = map.name().to_str().unwrap_or_default();
        match maps.iter().find(|(known, _)| *known == name) {
            Some((INDEX_MAP, made)) => map
                .set_value_size(made.value_size())
                .and_then(|()| map.reuse_fd(made.as_fd())),
            Some((_, made)) => map.reuse_fd(made.as_fd()),
            None if name.ends_with(".rodata") => map.set_initial_value(constants),
            None => Ok(()),
        }
        .context("share the filter's maps")?;
    }
    Ok(object)
}

fn open(object: &[u8]) -> Result<OpenObject, Error> {
    // A refusal comes with the verifier's whole log, which would bury the sentence that matters.
    libbpf_rs::set_print(Some((PrintLevel::Warn, |_, message| {
        tracing::debug!("{}", message.trim_end())
    })));
    ObjectBuilder::default()
        .open_memory(object)
        .context("read the BPF object")
}

fn program_named(object: &Object, name: &str) -> Result<OwnedFd, Error> {
    let program = object
        .progs()
        .find(|program| program.name() == name)
        .ok_or(io::ErrorKind::NotFound.into());
    program
        .and_then(|program| program.as_fd().try_clone_to_owned())
        .context("keep a program")
}

fn map_named(object: &Object, name: &str) -> Result<MapHandle, Error> {
    let map = object
        .maps()
        .find(|map| map.name() == name)
        .ok_or(io::Error::from(io::ErrorKind::NotFound));
    MapHandle::try_from(&map.context("keep a map")?).context("keep a map")
}
