//! The `[[member]]` tables: the daemons whose rules this one follows.

use std::path::{Path, PathBuf};

use floodwall_api_types::MemberChanges;
use floodwall_client::{DaemonUrl, Roots, Token};
use serde::{Deserialize, Deserializer};

use super::error::{KeyError, distinct, suggest};
use super::notify::read_roots;
use super::{Config, file, values};

/// A `[[member]]` table as it is written.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(
    deny_unknown_fields,
    rename_all = "kebab-case",
    expecting = "a [[member]] table"
)]
pub struct MemberTable {
    #[serde(deserialize_with = "values::label")]
    name: String,
    #[serde(deserialize_with = "url")]
    url: DaemonUrl,
    #[serde(deserialize_with = "token_file")]
    token_file: PathBuf,
    #[serde(default, deserialize_with = "values::optional_text")]
    ca_file: Option<PathBuf>,
}

/// A daemon to follow.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub name: String,
    pub url: DaemonUrl,
    pub token: Token,
    /// The certificates to trust in place of the system's.
    pub roots: Option<Roots>,
}

/// Checks the tables, and reads the files that they name. `folder` holds the configuration file.
pub fn resolve(tables: Vec<MemberTable>, folder: &Path) -> Result<Vec<Member>, KeyError> {
    let names = tables.iter().map(|table| Some(&table.name));
    distinct("member", "name", "a member", names)?;
    // One daemon under two names would count twice in the sums.
    let urls = tables.iter().map(|table| Some(table.url.to_string()));
    distinct("member", "url", "a member", urls)?;
    let resolve = |(index, table): (usize, MemberTable)| {
        (table.resolve(folder)).map_err(|error| error.under(&format!("member[{index}]")))
    };
    tables.into_iter().enumerate().map(resolve).collect()
}

impl MemberTable {
    fn resolve(self, folder: &Path) -> Result<Member, KeyError> {
        let token = file::decode_secret(&folder.join(&self.token_file))
            .and_then(|text| Ok(Token::parse(&text)?))
            .map_err(|cause| KeyError::new("token-file", cause))?;
        Ok(Member {
            roots: read_roots(self.ca_file.as_deref(), self.url.is_https(), folder)?,
            name: self.name,
            url: self.url,
            token,
        })
    }
}

impl Config {
    /// Returns how the members of `new` differ from these.
    pub(crate) fn member_changes(&self, new: &Self) -> MemberChanges {
        let mut changes = MemberChanges::default();
        for member in &new.members {
            match self.members.iter().find(|old| old.name == member.name) {
                None => changes.added.push(member.name.clone()),
                Some(old) if old != member => changes.changed.push(member.name.clone()),
                Some(_) => {}
            }
        }
        let names = self.members.iter().map(|old| old.name.clone());
        changes.removed =
            Vec::from_iter(names.filter(|name| new.members.iter().all(|it| it.name != *name)));
        changes
    }

    /// Checks that some member has this name.
    pub(crate) fn check_member(&self, name: &str) -> Result<(), String> {
        let advice = match Vec::from_iter(self.members.iter().map(|it| it.name.as_str()))[..] {
            ref known if known.contains(&name) => return Ok(()),
            [] => "describe it under [[member]]".into(),
            ref known => suggest(name, known),
        };
        Err(format!("there is no member {name:?}; {advice}"))
    }
}

fn url<'de, D: Deserializer<'de>>(input: D) -> Result<DaemonUrl, D::Error> {
    values::parsed(input, |text| {
        DaemonUrl::parse(text).map_err(|error| error.to_string())
    })
}

fn token_file<'de, D: Deserializer<'de>>(input: D) -> Result<PathBuf, D::Error> {
    values::secret_path(input).map(Option::unwrap_or_default)
}
