//! The `[[interface]]` tables.

use std::collections::BTreeSet;

use anyhow::{anyhow, ensure};
use floodwall_analysis::Ingress;
use floodwall_dataplane::Hook;
use floodwall_flowspec::{InterfaceGroups, InterfaceSet};
use serde::{Deserialize, Deserializer};

use super::error::KeyError;
use super::{Config, values};

/// Under half of the filter's member numbers, as a reload may need the old ones and as many new.
const MAX_IN_GROUPS: usize = 2000;
const _: () = assert!(2 * MAX_IN_GROUPS < floodwall_dataplane::MEMBERS);

/// An interface whose incoming packets are filtered.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an [[interface]] table")]
pub struct Interface {
    #[serde(deserialize_with = "values::text")]
    pub name: String,
    #[serde(default, deserialize_with = "values::hook")]
    pub hook: Hook,
    #[serde(default, rename = "mode", deserialize_with = "values::is_observe")]
    pub observes: bool,
    #[serde(default, deserialize_with = "values::optional_text")]
    pub vrf: Option<String>,
    #[serde(default, deserialize_with = "groups")]
    pub groups: BTreeSet<u16>,
}

impl Config {
    /// Returns the groups that any interface is in.
    pub fn interface_groups(&self) -> InterfaceGroups {
        let all = self.interfaces.iter().flat_map(|each| &each.groups);
        InterfaceGroups {
            asn: self.asn,
            groups: all.copied().collect(),
        }
    }

    /// Describes where a packet arrives: on the named interface, in the named VRF, or in neither.
    pub fn ingress(&self, interface: Option<&str>, vrf: Option<&str>) -> anyhow::Result<Ingress> {
        ensure!(
            interface.is_none() || vrf.is_none(),
            "name an interface or a VRF, not both: an interface has its own VRF"
        );
        let interface = interface.map(|name| self.interface(name)).transpose()?;
        let vrf = vrf.or(interface.and_then(|it| it.vrf.as_deref()));
        Ok(Ingress {
            import: vrf.map(|name| self.imports_of(name)).transpose()?,
            host: self.interface_groups(),
            interface: interface.map(|it| it.groups_in(self.asn)),
            observes: interface.is_some_and(|it| it.observes),
        })
    }

    fn interface(&self, name: &str) -> anyhow::Result<&Interface> {
        let found = self.interfaces.iter().find(|each| each.name == name);
        found.ok_or_else(|| {
            let known = Vec::from_iter(self.interfaces.iter().map(|each| &each.name));
            anyhow!("no [[interface]] is named {name:?}; the configuration has {known:?}")
        })
    }
}

impl Interface {
    /// Returns the interface's groups, given the host's AS.
    pub fn groups_in(&self, asn: u32) -> InterfaceGroups {
        let groups = self.groups.clone();
        InterfaceGroups { asn, groups }
    }
}

/// Refuses more interfaces in groups than the filter can tell apart.
pub fn check_groups(interfaces: &[Interface]) -> Result<(), KeyError> {
    let mut in_groups = (0..interfaces.len()).filter(|&at| !interfaces[at].groups.is_empty());
    in_groups.nth(MAX_IN_GROUPS).map_or(Ok(()), |index| {
        let message = format!("at most {MAX_IN_GROUPS} interfaces can be in groups");
        Err(KeyError::new(format!("interface[{index}].groups"), message))
    })
}

fn groups<'de, D: Deserializer<'de>>(input: D) -> Result<BTreeSet<u16>, D::Error> {
    let value = toml::Value::deserialize(input)?;
    let items = (value.as_array()).map_or(std::slice::from_ref(&value), Vec::as_slice);
    let group = |item| {
        (values::integer(item).filter(|&group| group <= InterfaceSet::MAX_GROUP))
            .ok_or_else(|| values::unexpected(item, "the number of a group, from 0 to 16383"))
    };
    items.iter().map(group).collect()
}
