//! Local rules, tokens and the audit log, in SQLite.

mod disk;
mod folder;
mod log;
mod receipt;
mod rules;
mod schema;
#[cfg(test)]
mod tests;
mod tokens;

use std::sync::Arc;

use anyhow::{anyhow, bail};
use floodwall_flowspec::Nlri;
use rusqlite::types::Type;
use rusqlite::{Connection, Error};

use crate::model::{AuditEntry, RuleMetadata};
use disk::{Disk, Found};
pub use disk::{Flaw, Remains};
use folder::OwnFolder;
pub use folder::{Folder, is_disk_fault};
pub use log::LogExtent;
pub use tokens::Token;

/// One change to what is stored.
#[derive(Clone, Copy)]
pub enum Write<'a> {
    PutRule(&'a Nlri, &'a RuleMetadata),
    DeleteRule(&'a Nlri),
    PutToken(&'a Token),
    DeleteToken(&'a str),
}

/// Every rule, and every token in order of name.
#[derive(Default)]
pub struct Contents {
    pub rules: Vec<(Nlri, Arc<RuleMetadata>)>,
    pub tokens: Vec<Token>,
}

/// An open database.
pub struct Store {
    // It must be closed before the folder is let go.
    connection: Connection,
    place: Place,
}

enum Place {
    Disk(Box<Disk>),
    Memory {
        cause: String,
        _folder: Option<OwnFolder>,
    },
}

impl Store {
    /// Takes the folder, and reads or makes the database in it.
    ///
    /// If any rule or token cannot be trusted there are no contents, and the store is
    /// [`in_memory`](Self::in_memory): a part could hold a `drop` without the `accept` before it.
    pub fn open(folder: Folder) -> anyhow::Result<(Self, Option<Contents>)> {
        let folder = match folder.claim() {
            Ok(folder) => folder,
            Err(error) => return Ok((Self::in_memory(disk::blame_disk(error)?)?, None)),
        };
        let (connection, place, contents) = match Disk::open(folder)? {
            Found::Read(disk, connection, contents) => {
                (connection, Place::Disk(disk), Some(contents))
            }
            Found::Unread(folder, cause) => {
                let _folder = Some(folder);
                (schema::in_memory()?, Place::Memory { cause, _folder }, None)
            }
        };
        Ok((Self { connection, place }, contents))
    }

    /// A store that keeps a log for as long as it lasts, and refuses all else for this cause.
    pub fn in_memory(cause: String) -> anyhow::Result<Self> {
        let _folder = None;
        Ok(Self {
            connection: schema::in_memory()?,
            place: Place::Memory { cause, _folder },
        })
    }

    /// Why it is only in memory, if it is.
    pub fn why_in_memory(&self) -> Option<&str> {
        match &self.place {
            Place::Disk(_) => None,
            Place::Memory { cause, .. } => Some(cause),
        }
    }

    /// What keeps the database on disk from taking any change, and that in words.
    pub fn flaw(&self) -> Option<(Flaw, String)> {
        match &self.place {
            Place::Disk(disk) => disk.flaw(),
            Place::Memory { .. } => None,
        }
    }

    /// Ends a flaw with a new database that holds `all`.
    pub fn mend<'a>(
        &mut self,
        all: impl Iterator<Item = Write<'a>> + Clone,
    ) -> anyhow::Result<Remains> {
        match &mut self.place {
            Place::Disk(disk) => disk.mend(&mut self.connection, all),
            Place::Memory { cause, .. } => bail!("{cause}"),
        }
    }

    /// Makes all of the changes and entries durable, or none, and gives the entries their ids.
    ///
    /// Each shelf of the log that grows is cut to its newest `kept`.
    pub fn write<'a>(
        &mut self,
        writes: impl Iterator<Item = Write<'a>> + Clone,
        entries: &mut [&mut AuditEntry],
        kept: usize,
    ) -> anyhow::Result<()> {
        let is_change = writes.clone().next().is_some();
        let mut attempt = |connection: &mut Connection, changes| {
            transact(connection, writes.clone(), changes, |transaction| {
                log::append(transaction, entries, kept)
            })
        };
        let disk = match &mut self.place {
            Place::Disk(disk) => disk,
            Place::Memory { cause, .. } if is_change => bail!("{cause}"),
            Place::Memory { .. } => return Ok(attempt(&mut self.connection, None)?),
        };
        if let Some((_, words)) = disk.flaw() {
            bail!("{words}");
        }
        let changes = is_change.then_some(disk.changes + 1);
        let outcome = attempt(&mut self.connection, changes).or_else(|first| {
            if first.sqlite_error_code() != Some(rusqlite::ErrorCode::DiskFull) {
                return Err(first);
            }
            // The journal's own space can be used again, which lets a rule be deleted.
            (self.connection).pragma_update(None, "wal_checkpoint", "RESTART")?;
            attempt(&mut self.connection, changes)
        });
        disk.wrote(changes.filter(|_| outcome.is_ok()).unwrap_or(disk.changes));
        outcome.map_err(|error| {
            disk.judge(&error);
            anyhow!("cannot write {}: {error}", disk.path().display())
        })
    }

    /// Runs a query, whose failure may show a flaw.
    fn read<T>(&mut self, query: impl FnOnce(&Connection) -> Result<T, Error>) -> Result<T, Error> {
        query(&self.connection).inspect_err(|error| {
            if let Place::Disk(disk) = &mut self.place {
                disk.judge(error);
            }
        })
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if self.flaw().is_none() {
            // Without that the journal stays, and the next start reads it.
            let _ = disk::tidy_on_close(&self.connection);
        }
    }
}

/// Commits `writes`, the new count of `changes` and what `more` does. An error undoes them all.
fn transact<'a>(
    connection: &mut Connection,
    writes: impl Iterator<Item = Write<'a>> + Clone,
    changes: Option<i64>,
    more: impl FnOnce(&Connection) -> Result<(), Error>,
) -> Result<(), Error> {
    let transaction = connection.transaction()?;
    rules::write(&transaction, writes.clone())?;
    tokens::write(&transaction, writes)?;
    if let Some(changes) = changes {
        (transaction.prepare_cached("UPDATE progress SET changes = ?")?).execute([changes])?;
    }
    more(&transaction)?;
    transaction.commit()
}

/// The error for a value that we cannot have written.
fn unreadable(what: impl Into<String>) -> Error {
    Error::FromSqlConversionFailure(0, Type::Blob, what.into().into())
}
