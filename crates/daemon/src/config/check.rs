//! The faults of a configuration that no single value shows.

use std::collections::HashSet;
use std::fmt::Display;
use std::hash::Hash;
use std::net::IpAddr;

use floodwall_dataplane::VrfScope;

use super::locate::{Fault, suggest};
use super::{Config, Neighbor, vrf};

/// Half of what the filter has, as a reload may need the old ones and as many new ones at once.
const MAX_FILTERED_VRFS: usize = VrfScope::MAX_VRFS / 2;

/// Finds the first key that is at odds with another.
pub fn consistency(config: &Config) -> Result<(), Fault> {
    if let Some((index, address)) = first_repeat(config.listen.iter().flatten().map(Some)) {
        let message = format!("{address} is listed twice");
        return Err(Fault::new(format!("listen[{index}]"), message));
    }
    let names = config.interfaces.iter().map(|each| Some(&each.name));
    distinct("interface", "name", "an interface", names)?;
    let addresses = config.neighbors.iter().map(|each| Some(each.address));
    distinct("neighbor", "address", "a neighbour", addresses)?;
    for (index, neighbor) in config.neighbors.iter().enumerate() {
        (neighbor_fits(config, neighbor))
            .and_then(|()| policy_exists(config, "import", neighbor.import.as_deref()))
            .and_then(|()| policy_exists(config, "export", neighbor.export.as_deref()))
            .map_err(|fault| fault.under(&format!("neighbor[{index}]")))?;
    }
    vrf::check(&config.vrfs)?;
    interface_vrfs(config)
}

fn interface_vrfs(config: &Config) -> Result<(), Fault> {
    let known = Vec::from_iter(config.vrfs.iter().map(|vrf| vrf.name.as_str()));
    let mut used = HashSet::new();
    for (index, interface) in config.interfaces.iter().enumerate() {
        let Some(name) = interface.vrf.as_deref() else {
            continue;
        };
        used.insert(name);
        let message = if known.is_empty() {
            format!("there is no VRF {name:?}; describe it under [[vrf]]")
        } else if !known.contains(&name) {
            format!("there is no VRF {name:?}; {}", suggest(name, &known))
        } else if used.len() > MAX_FILTERED_VRFS {
            format!("the interfaces can be in at most {MAX_FILTERED_VRFS} VRFs")
        } else {
            continue;
        };
        return Err(Fault::new(format!("interface[{index}].vrf"), message));
    }
    Ok(())
}

fn neighbor_fits(config: &Config, neighbor: &Neighbor) -> Result<(), Fault> {
    let is_other_version = |local: IpAddr| local.is_ipv4() != neighbor.address.is_ipv4();
    let (key, message) = if neighbor.local_address.is_some_and(is_other_version) {
        (
            "local-address",
            "it must be of the same IP version as the neighbour's address",
        )
    } else if neighbor.reflector_client && neighbor.asn != config.asn {
        (
            "reflector-client",
            "only a neighbour in our own AS can be a reflector client",
        )
    } else if neighbor.passive && config.listen.as_ref().is_some_and(Vec::is_empty) {
        (
            "passive",
            "a passive neighbour has to dial us, but `listen` is empty",
        )
    } else {
        return Ok(());
    };
    Err(Fault::new(key, message))
}

fn policy_exists(config: &Config, key: &str, name: Option<&str>) -> Result<(), Fault> {
    let Some(name) = name.filter(|&name| !config.policies.contains_key(name)) else {
        return Ok(());
    };
    let advice = match Vec::from_iter(config.policies.keys().map(String::as_str))[..] {
        [] => format!("write its terms under [[policy.{name}]]"),
        ref known => suggest(name, known),
    };
    Err(Fault::new(
        key,
        format!("there is no policy {name:?}; {advice}"),
    ))
}

/// Checks that no two of a list of tables have the same value for `key`.
pub fn distinct<T: Clone + Eq + Hash + Display>(
    table: &str,
    key: &str,
    what: &str,
    values: impl Iterator<Item = Option<T>>,
) -> Result<(), Fault> {
    first_repeat(values).map_or(Ok(()), |(index, value)| {
        let message = format!("there is already {what} {value}");
        Err(Fault::new(format!("{table}[{index}].{key}"), message))
    })
}

fn first_repeat<T: Clone + Eq + Hash>(
    items: impl Iterator<Item = Option<T>>,
) -> Option<(usize, T)> {
    let mut seen = HashSet::new();
    let mut present = items
        .enumerate()
        .filter_map(|(index, item)| Some((index, item?)));
    present.find(|(_, item)| !seen.insert(item.clone()))
}
