//! Measures a daemon's memory, in user space and in the kernel. Sizes are in MB of 2^20 octets.

use std::collections::BTreeMap;
use std::fs;

use floodwall_testkit::host::children;
use libbpf_rs::{MapCore, MapHandle};

const MB: f64 = (1 << 20) as f64;
const INDEX: &str = "floodwall_index";

pub struct MemoryUsage {
    /// Resident memory without mapped BPF maps, plus the privileged helper's private memory.
    pub process: f64,
    /// All BPF maps, including the index and the journal.
    pub maps: f64,
    pub index: f64,
}

impl MemoryUsage {
    pub fn of(pid: u32) -> Self {
        let children = children(pid);
        let unshared = |&child: &u32| {
            smaps_total(child, "Private_Clean:") + smaps_total(child, "Private_Dirty:")
        };
        let process = smaps_total(pid, "Rss:") + children.iter().map(unshared).sum::<f64>();
        // Keyed by map id, since one map may be open twice.
        let maps: BTreeMap<u32, f64> = (children.iter().chain([&pid]))
            .flat_map(|pid| fs::read_dir(format!("/proc/{pid}/fdinfo")).expect("it is running"))
            .filter_map(|entry| {
                let text = fs::read_to_string(entry.ok()?.path()).ok()?;
                let (id, octets) = (field(&text, "map_id:")?, field(&text, "memlock:")?);
                Some((id as u32, octets / MB))
            })
            .collect();
        let is_index = |id| MapHandle::from_map_id(id).is_ok_and(|map| map.name() == INDEX);
        let index = maps.iter().rfind(|(id, _)| is_index(**id));
        Self {
            process,
            maps: maps.values().sum(),
            index: *index.expect("it has an index").1,
        }
    }

    pub fn total(&self) -> f64 {
        self.process + self.maps
    }
}

/// Sums one field of `smaps` over all mappings but those of BPF maps.
fn smaps_total(pid: u32, figure: &str) -> f64 {
    let (mut sum, mut is_map) = (0.0, false);
    for line in read(pid, "smaps").lines() {
        if line.starts_with(|first: char| !first.is_ascii_uppercase()) {
            is_map = line.ends_with("bpf-map");
        } else if !is_map {
            sum += field(line, figure).unwrap_or(0.0) * 1024.0 / MB;
        }
    }
    sum
}

fn read(pid: u32, file: &str) -> String {
    fs::read_to_string(format!("/proc/{pid}/{file}")).expect("it is running")
}

fn field(text: &str, name: &str) -> Option<f64> {
    let rest = text.lines().find_map(|line| line.strip_prefix(name))?;
    rest.split_whitespace().next()?.parse().ok()
}
