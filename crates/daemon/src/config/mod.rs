//! The configuration file.

mod api;
mod blackhole;
mod cautious;
mod check;
mod components;
mod customer;
mod detect;
mod error;
mod experimental;
mod file;
mod filter;
mod flow_export;
mod flows;
mod grpc;
mod guard;
mod interface;
mod list;
mod locate;
mod member;
mod neighbor;
mod notify;
mod password;
mod policy;
mod settings;
#[cfg(test)]
mod tests;
mod values;
mod vrf;

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::anyhow;
use floodwall_rib::{Policy, RibSettings};
use serde::Deserialize;

use api::Api;
use customer::Customer;
pub(crate) use detect::escalation::EscalatingGroups;
use error::KeyError;
use experimental::Experimental;
use filter::Filter;
pub use flow_export::FlowExport;
pub use flows::Exporter;
pub use grpc::{Grpc, is_loopback};
use guard::Guard;
use interface::Interface;
use locate::SourceMap;
pub use member::Member;
use member::MemberTable;
pub use neighbor::Neighbor;
use notify::NotifyTable;
pub use notify::{NotifyTarget, Transport, Webhook};
use policy::TermTable;
pub use vrf::Vrf;

/// Where the daemon listens for commands unless told otherwise.
pub const DEFAULT_SOCKET: &str = "/run/floodwall/floodwall.sock";
/// Where local rules, tokens and the audit log are stored by default.
const DEFAULT_STATE_DIR: &str = "/var/lib/floodwall";

/// A whole configuration, checked. `docs/reference/configuration.md` describes each key.
///
/// Configurations compare by meaning, so a reload can tell which keys have changed.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
#[expect(missing_docs, reason = "docs/reference describes each key")]
pub struct Config {
    #[serde(deserialize_with = "values::asn")]
    pub asn: u32,
    #[serde(deserialize_with = "values::router_id")]
    pub router_id: Ipv4Addr,
    /// `None` means the BGP port on every address.
    #[serde(default, deserialize_with = "values::listen")]
    pub listen: Option<Vec<SocketAddr>>,
    /// `None` means `DEFAULT_STATE_DIR`, if that can be created.
    #[serde(default, deserialize_with = "values::optional_text")]
    pub state_dir: Option<PathBuf>,
    #[serde(default = "default_socket", deserialize_with = "values::text")]
    pub socket: PathBuf,
    /// `None` means the user who started the daemon.
    #[serde(default, deserialize_with = "values::optional_text")]
    pub user: Option<String>,
    #[serde(default, rename = "interface")]
    pub interfaces: Vec<Interface>,
    #[serde(default, rename = "neighbor")]
    pub neighbors: Vec<Neighbor>,
    #[serde(default, rename = "customer")]
    pub customers: Vec<Customer>,
    #[serde(default)]
    pub guard: Guard,
    #[serde(default)]
    pub blackhole: blackhole::Blackhole,
    #[serde(default)]
    pub detect: Vec<detect::Detect>,
    #[serde(default)]
    pub flows: flows::Flows,
    #[serde(default)]
    pub filter: Filter,
    #[serde(default)]
    pub limits: Limits,
    #[serde(default)]
    pub api: Api,
    #[serde(default)]
    pub grpc: Grpc,
    #[serde(default, rename = "vrf")]
    pub vrfs: Vec<Vrf>,
    #[serde(default)]
    pub experimental: Experimental,
    /// Emptied into `notify` once the whole file is read.
    #[serde(default, rename = "notify")]
    notify_tables: Vec<NotifyTable>,
    #[serde(skip)]
    pub notify: Vec<NotifyTarget>,
    /// Emptied into `members` once the whole file is read.
    #[serde(default, rename = "member")]
    member_tables: Vec<MemberTable>,
    #[serde(skip)]
    pub members: Vec<Member>,
    /// Emptied into `policies` once the whole file is read.
    #[serde(default, rename = "policy")]
    terms: BTreeMap<String, Vec<TermTable>>,
    #[serde(skip)]
    policies: BTreeMap<String, Arc<Policy>>,
    /// Not a key. Whether filtering went on through the restart, or there is nothing to filter.
    #[serde(skip)]
    pub kept_forwarding: bool,
}

/// The `[limits]` table.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    rename_all = "kebab-case",
    expecting = "a [limits] table"
)]
pub struct Limits {
    #[serde(deserialize_with = "values::rule_count")]
    pub rules: usize,
    #[serde(deserialize_with = "values::rule_count")]
    pub token_rules: usize,
    /// How many requests one token may make in a minute.
    #[serde(deserialize_with = "values::request_count")]
    pub token_requests: usize,
    /// How many of those may be changes.
    #[serde(deserialize_with = "values::request_count")]
    pub token_changes: usize,
    #[serde(deserialize_with = "values::entry_count")]
    pub log_entries: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            rules: RibSettings::DEFAULT_MAX_RULES,
            token_rules: 1000,
            token_requests: 20_000,
            token_changes: 10_000,
            log_entries: 100_000,
        }
    }
}

impl Config {
    /// Reads and checks a file. Each error names the file, the line and the key.
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        Self::parse(path, &file::read(path)?)
    }

    /// Returns the state-dir, or its default.
    pub fn state_path(&self) -> &Path {
        (self.state_dir.as_deref()).unwrap_or(DEFAULT_STATE_DIR.as_ref())
    }

    /// Whether `path` is in the state-dir or leads through it, so that the daemon could replace
    /// the file.
    pub(crate) fn is_in_state_dir(&self, path: &Path) -> bool {
        file::leads_through(path, self.state_path())
    }

    /// Checks that some neighbour is in the group with this name.
    pub fn check_group(&self, name: &str) -> Result<(), String> {
        let all = self.neighbors.iter().flat_map(|each| &each.groups);
        let known = std::collections::BTreeSet::from_iter(all.map(String::as_str));
        let advice = match Vec::from_iter(known)[..] {
            ref known if known.contains(&name) => return Ok(()),
            [] => "give a neighbour's address, or set `groups` under [[neighbor]]".into(),
            ref known => error::suggest(name, known),
        };
        Err(format!(
            "there is no group of neighbours {name:?}; {advice}"
        ))
    }

    /// Finds the customer with this name, or says that there is none.
    pub fn customer(&self, name: &str) -> Result<&Customer, String> {
        (self.customers.iter().find(|each| each.name == name))
            .ok_or_else(|| customer::unknown(name, &self.customers))
    }

    /// Returns the words of each command under `[[notify]]`, even if only the file itself was read.
    pub(crate) fn commands(&self) -> impl Iterator<Item = &[String]> {
        let written = self.notify_tables.iter().flat_map(|table| &table.command);
        let resolved = self.notify.iter().filter_map(NotifyTarget::command);
        written.map(|words| &words.0[..]).chain(resolved)
    }

    /// Reads only the file itself, for a privileged process. No file of secrets is opened.
    pub(crate) fn read_unresolved(path: &Path) -> anyhow::Result<Self> {
        // The parser's own error may quote a password.
        (toml::from_str(&file::read(path)?).ok())
            .ok_or_else(|| anyhow!("{} has an error", path.display()))
    }

    /// Checks `text` as if it were the file at `path`.
    pub fn parse(path: impl AsRef<Path>, text: &str) -> anyhow::Result<Self> {
        let (path, name) = (path.as_ref(), path.as_ref().display().to_string());
        let source_map = || SourceMap::new(&name, text);
        let mut config: Self = toml::from_str(text)
            .map_err(|error| anyhow!(source_map().format_parse_error(&error)))?;
        (config.resolve(path.parent().unwrap_or(path)))
            .and_then(|()| check::consistency(&config))
            .map_err(|error| anyhow!(source_map().format_key_error(&error)))?;
        Ok(config)
    }

    /// Looks up the names and files that keys refer to.
    fn resolve(&mut self, folder: &Path) -> Result<(), KeyError> {
        self.experimental.check()?;
        (self.api.resolve(folder)).map_err(|error| error.under("api"))?;
        self.kept_forwarding = self.interfaces.is_empty();
        let vocabulary = self.vocabulary();
        self.guard.resolve(&vocabulary)?;
        for (index, neighbor) in self.neighbors.iter_mut().enumerate() {
            (neighbor.resolve(&vocabulary, folder))
                .map_err(|error| error.under(&format!("neighbor[{index}]")))?;
        }
        self.notify = notify::resolve(&std::mem::take(&mut self.notify_tables), folder)?;
        let is_exposed = |target: &NotifyTarget| {
            (target.command()).is_some_and(|words| self.is_in_state_dir(words[0].as_ref()))
        };
        if let Some(index) = self.notify.iter().position(is_exposed) {
            let message = "move the program out of `state-dir`, where the daemon could replace it";
            return Err(KeyError::new(format!("notify[{index}].command"), message));
        }
        self.members = member::resolve(std::mem::take(&mut self.member_tables), folder)?;
        self.policies = policy::resolve(std::mem::take(&mut self.terms), &self.experimental)?;
        Ok(())
    }
}

fn default_socket() -> PathBuf {
    DEFAULT_SOCKET.into()
}
