//! Writes and reads the `token` table.

use floodwall_flowspec::Prefix;
use rusqlite::{Connection, Result};

use super::{Write, unreadable};
use crate::model::Time;

/// A token, without its secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Token {
    pub name: String,
    /// The destinations that the token is confined to, or `None` for all.
    pub prefixes: Option<Vec<Prefix>>,
    /// The customer that the token acts for, which then gives it its prefixes.
    pub customer: Option<String>,
    pub read_only: bool,
    pub expires: Option<Time>,
    pub created: Time,
    /// The SHA-256 of the secret.
    pub hash: [u8; 32],
}

pub(super) fn write<'a>(
    connection: &Connection,
    writes: impl Iterator<Item = Write<'a>>,
) -> Result<()> {
    for write in writes {
        match write {
            Write::PutToken(token) => {
                let join =
                    |all: &Vec<_>| Vec::from_iter(all.iter().map(Prefix::to_string)).join(" ");
                let (prefixes, created) = (token.prefixes.as_ref().map(join), token.created.0);
                let row = (
                    &token.name,
                    token.hash,
                    prefixes,
                    token.read_only,
                    created,
                    &token.customer,
                    token.expires.map(|time| time.0),
                );
                connection.execute("INSERT INTO token VALUES (?, ?, ?, ?, ?, ?, ?)", row)?
            }
            Write::DeleteToken(name) => {
                connection.execute("DELETE FROM token WHERE name = ?", [name])?
            }
            _ => continue,
        };
    }
    Ok(())
}

pub(super) fn load(connection: &Connection) -> Result<Vec<Token>> {
    let mut select = connection.prepare("SELECT * FROM token ORDER BY name")?;
    let tokens = select.query_map([], |row| {
        let prefixes: Option<String> = row.get("prefixes")?;
        Ok(Token {
            name: row.get("name")?,
            prefixes: (prefixes.map(|text| text.split(' ').map(read_prefix).collect()))
                .transpose()?,
            customer: row.get("customer")?,
            expires: row.get::<_, Option<_>>("expires")?.map(Time),
            read_only: row.get("read_only")?,
            created: Time(row.get("created")?),
            hash: row.get("hash")?,
        })
    })?;
    tokens.collect()
}

/// Reads a stored prefix, which is `ADDRESS/LENGTH` and never has an offset.
pub(super) fn read_prefix(text: &str) -> Result<Prefix> {
    let prefix = text.split_once('/').and_then(|(address, length)| {
        Prefix::new(address.parse().ok()?, 0, length.parse().ok()?).ok()
    });
    prefix.ok_or_else(|| unreadable(format!("{text:?} is no prefix")))
}
