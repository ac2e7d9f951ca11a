//! The names that ExaBGP has for ports.

use std::collections::HashMap;
use std::sync::LazyLock;

use floodwall_flowspec::{Component, IpVersion};
use floodwall_syntax::parsing::ValueNames;

/// The service names of IANA's registry that ExaBGP 4.2 accepts, with the ports that it gives them.
/// Each line has a port, and then the names of that port and of the ports that follow it.
const SERVICES: &str = include_str!("ports.txt");

static PORTS: LazyLock<HashMap<&str, u32>> = LazyLock::new(|| {
    let runs = SERVICES.lines().filter_map(|line| {
        let (first, names) = line.split_once(' ')?;
        Some(names.split(' ').zip(first.parse().ok()?..))
    });
    runs.flatten().collect()
});

/// Returns the port that `name` stands for in rule text, or else in ExaBGP.
pub(super) fn port_number(name: &str) -> Option<u32> {
    let own = ValueNames::of(Component::Port, IpVersion::V4).number(name);
    own.or_else(|| {
        PORTS
            .get(&*name.to_ascii_lowercase().replace('_', "-"))
            .copied()
    })
}
