//! The `[[neighbor]]` tables.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use floodwall_api_types::Cautious;
use floodwall_bgp::{AddressFamily, FamilySet, NeighborConfig};
use floodwall_flowspec::{ComponentSet, Family};
use floodwall_rib::{BlackholeTerms, NeighborSettings, ValidationMode};
use floodwall_syntax::Vocabulary;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use toml::Value;

use super::components::ComponentNames;
use super::error::KeyError;
use super::list::one_or_more;
use super::password;
use super::values::{self, number, unexpected, word};
use crate::model::{BGP_PORT, Password};

const DEFAULT_RESTART_TIME: u16 = 120;
/// The field has twelve bits (RFC 4724 3).
const MAX_RESTART_TIME: u16 = 4095;

/// A BGP neighbour.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(
    deny_unknown_fields,
    rename_all = "kebab-case",
    expecting = "a [[neighbor]] table"
)]
pub struct Neighbor {
    #[serde(deserialize_with = "values::host")]
    pub address: IpAddr,
    #[serde(deserialize_with = "values::asn")]
    pub asn: u32,
    #[serde(default, deserialize_with = "values::optional_text")]
    pub description: Option<String>,
    #[serde(default, deserialize_with = "groups")]
    pub groups: Vec<String>,
    #[serde(default, deserialize_with = "values::optional_text")]
    pub customer: Option<String>,
    #[serde(default = "default_families", deserialize_with = "families")]
    pub families: FamilySet,
    #[serde(default)]
    pub passive: bool,
    #[serde(default = "default_port", deserialize_with = "port")]
    pub port: u16,
    #[serde(default, deserialize_with = "values::host")]
    pub local_address: Option<IpAddr>,
    #[serde(default = "default_hold_time", deserialize_with = "hold_time")]
    pub hold_time: u16,
    /// From `password` or from `password-file`.
    #[serde(default, deserialize_with = "password::inline")]
    pub password: Option<Password>,
    #[serde(default, deserialize_with = "values::secret_path")]
    password_file: Option<PathBuf>,
    /// In hops.
    #[serde(default, deserialize_with = "ttl_security")]
    pub ttl_security: Option<u8>,
    /// In seconds.
    #[serde(default, deserialize_with = "graceful_restart")]
    pub graceful_restart: Option<u16>,
    #[serde(default, rename = "on-malformed", deserialize_with = "on_malformed")]
    pub reset_on_malformed: bool,
    #[serde(
        default,
        rename = "unknown-components",
        deserialize_with = "unknown_components"
    )]
    pub relay_unknown: bool,

    #[serde(default, rename = "mode", deserialize_with = "values::is_observe")]
    pub observed: bool,
    #[serde(default)]
    pub reflector_client: bool,
    #[serde(default, deserialize_with = "validation")]
    pub validation: ValidationMode,
    #[serde(default = "default_true")]
    pub enforce_first_as: bool,
    #[serde(default = "default_true")]
    pub redirect_origin_check: bool,
    #[serde(default, deserialize_with = "values::optional_text")]
    pub import: Option<String>,
    #[serde(default, deserialize_with = "values::optional_text")]
    pub export: Option<String>,
    #[serde(default, deserialize_with = "values::rule_count")]
    pub max_rules: Option<usize>,
    #[serde(default, deserialize_with = "values::rule_count")]
    pub max_rules_out: Option<usize>,
    #[serde(default = "default_max_routes", deserialize_with = "max_routes")]
    pub max_routes: usize,
    #[serde(default, rename = "on-conflict", deserialize_with = "on_conflict")]
    pub pick_on_conflict: bool,
    #[serde(default, rename = "accepts", deserialize_with = "ComponentNames::read")]
    accepted_names: Option<ComponentNames>,
    #[serde(skip)]
    pub accepts: Option<ComponentSet>,
    #[serde(default, deserialize_with = "super::cautious::read")]
    pub cautious: Cautious,
    #[serde(default = "default_true")]
    pub relay_unmatchable: bool,
    #[serde(default, deserialize_with = "super::blackhole::terms")]
    pub blackhole: Option<Arc<BlackholeTerms>>,
}

impl Neighbor {
    /// The word by which a rule names every neighbour.
    pub const ALL: &str = "all";

    /// Looks up the names and files that keys refer to. `folder` holds the configuration file.
    pub(super) fn resolve(
        &mut self,
        vocabulary: &Vocabulary,
        folder: &Path,
    ) -> Result<(), KeyError> {
        if let Some(names) = self.accepted_names.take() {
            self.accepts = Some(names.resolve("accepts", vocabulary)?);
        }
        if let Some(path) = self.password_file.take() {
            let error = |message| KeyError::new("password-file", message);
            if self.password.is_some() {
                return Err(error("give this or `password`, not both".into()));
            }
            self.password = Some(password::from_file(&folder.join(path)).map_err(error)?);
        }
        Ok(())
    }
}

fn groups<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    let groups = one_or_more(input, |name| match name.parse::<IpAddr>() {
        // Commands take an address or a group in the same place.
        Ok(_) => Err(format!("{name} is an address, so it cannot name a group")),
        Err(_) if name == Neighbor::ALL => Err(format!(
            "`--to {name}` means every neighbour, so {name:?} cannot name a group"
        )),
        Err(_) => values::check_label(name),
    });
    groups.map(Option::unwrap_or_default)
}

fn families<'de, D: Deserializer<'de>>(input: D) -> Result<FamilySet, D::Error> {
    #[derive(Deserialize)]
    struct FamilyName(#[serde(deserialize_with = "family")] AddressFamily);

    let families: FamilySet = (Vec::deserialize(input)?.into_iter())
        .map(|FamilyName(family)| family)
        .collect();
    if families.is_empty() {
        return Err(Error::custom("a session needs at least one family"));
    }
    Ok(families)
}

fn family<'de, D: Deserializer<'de>>(input: D) -> Result<AddressFamily, D::Error> {
    let choices = AddressFamily::ALL.map(|family| (family.name(), family));
    word(input, choices)
}

fn port<'de, D: Deserializer<'de>>(input: D) -> Result<u16, D::Error> {
    number(input, "a port from 1 to 65535", |&port| port != 0)
}

fn hold_time<'de, D: Deserializer<'de>>(input: D) -> Result<u16, D::Error> {
    let expected = "a number of seconds from 3 to 65535, or 0 for no hold time";
    number(input, expected, |&seconds| seconds == 0 || seconds >= 3)
}

fn ttl_security<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u8>, D::Error> {
    let expected = "true, false, or a number of hops from 1 to 254";
    bool_or(input, 1, expected, |value| {
        values::integer(value).filter(|hops| (1..=254).contains(hops))
    })
}

fn graceful_restart<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u16>, D::Error> {
    let expected = r#"true, false, or a time such as "30s", in whole seconds from 1 to 4095"#;
    bool_or(input, DEFAULT_RESTART_TIME, expected, |value| {
        let time = values::duration(value).filter(|time| time.subsec_nanos() == 0)?;
        (time.as_secs().try_into().ok()).filter(|seconds| (1..=MAX_RESTART_TIME).contains(seconds))
    })
}

/// Reads `false` as `None`, `true` as `default`, and any other value with `read`.
fn bool_or<'de, D: Deserializer<'de>, T>(
    input: D,
    default: T,
    expected: &str,
    read: impl Fn(&Value) -> Option<T>,
) -> Result<Option<T>, D::Error> {
    match Value::deserialize(input)? {
        Value::Boolean(is_on) => Ok(is_on.then_some(default)),
        value => (read(&value).map(Some)).ok_or_else(|| unexpected(&value, expected)),
    }
}

fn on_malformed<'de, D: Deserializer<'de>>(input: D) -> Result<bool, D::Error> {
    word(input, [("skip", false), ("reset", true)])
}

fn unknown_components<'de, D: Deserializer<'de>>(input: D) -> Result<bool, D::Error> {
    word(input, [("malformed", false), ("relay", true)])
}

fn on_conflict<'de, D: Deserializer<'de>>(input: D) -> Result<bool, D::Error> {
    word(input, [("refuse", false), ("pick", true)])
}

fn validation<'de, D: Deserializer<'de>>(input: D) -> Result<ValidationMode, D::Error> {
    let choices = [
        ("strict", ValidationMode::Strict),
        ("relaxed", ValidationMode::Relaxed),
        ("off", ValidationMode::Off),
    ];
    word(input, choices)
}

fn max_routes<'de, D: Deserializer<'de>>(input: D) -> Result<usize, D::Error> {
    values::count(input, "routes")
}

fn default_max_routes() -> usize {
    NeighborSettings::DEFAULT_MAX_ROUTES
}

fn default_families() -> FamilySet {
    [Family::Flow4, Family::Flow6].into_iter().collect()
}

fn default_port() -> u16 {
    BGP_PORT
}

fn default_hold_time() -> u16 {
    NeighborConfig::DEFAULT_HOLD_TIME
}

fn default_true() -> bool {
    true
}
