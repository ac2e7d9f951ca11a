//! The database on disk: reading it at a start, noticing harm to it, and writing it anew.

use std::path::PathBuf;

use anyhow::{Context, anyhow, bail};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, Error, ErrorCode, ffi};
use tracing::warn;

use super::folder::{FILE_NAME, Footprint, OwnFolder, is_disk_fault};
use super::receipt::{self, Receipt};
use super::schema::{self, Opened, Unopened};
use super::{Contents, Write, log, transact};

/// What a database's name ends with until it is whole.
const DRAFT: &str = ".new";

/// Why the database takes no change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// There was no room to make it.
    Unmade,
    /// It no longer holds what we wrote, or may not.
    Damaged,
    /// Somebody has moved or deleted it.
    Gone,
    /// Somebody has moved or deleted its folder, and there is nowhere to write it anew.
    FolderGone,
}

/// What has become of a database that was written anew.
pub enum Remains {
    /// There was none.
    Nothing,
    /// It is kept under this name.
    Kept(PathBuf),
    /// It had only been touched, and held what the new one does.
    Unharmed,
}

/// The files of a store whose contents are known.
pub(super) struct Disk {
    folder: OwnFolder,
    receipt: Receipt,
    /// The commits that have changed a rule or a token.
    pub changes: i64,
    /// How we last left the files.
    footprint: Footprint,
    /// A flaw that only [`mend`](Self::mend) ends, with the words that follow the file's name.
    flaw: Option<(Flaw, String)>,
}

/// What a start found in the folder.
pub(super) enum Found {
    Read(Box<Disk>, Connection, Contents),
    /// Why it is not known what was stored, and what to do. The folder stays ours meanwhile.
    Unread(OwnFolder, String),
}

impl Disk {
    /// An error is one that the operator has to put right before this daemon can run.
    pub fn open(folder: OwnFolder) -> anyhow::Result<Found> {
        let files = (folder.finish_replacing())
            .with_context(|| format!("cannot replace {}", folder.file("").display()))
            .and_then(|old| {
                if let Some(old) = old {
                    let old = folder.file(&old);
                    warn!(
                        "the last run wrote its database anew; the old one is {}",
                        old.display()
                    );
                }
                folder.private_file("")
            })
            .and_then(|_| folder.private_file(receipt::SUFFIX));
        let receipt = match files {
            Ok(file) => Receipt(file),
            Err(error) => return Ok(Found::Unread(folder, blame_disk(error)?)),
        };
        let (path, acknowledged) = (folder.file(""), receipt.changes());
        let (name, [data, journal]) = (path.display(), folder.footprint().lengths());
        let opened = match data == 0 && (journal > 0 || acknowledged > 0) {
            // SQLite would delete the journal.
            true => Err(Unopened::damaged("it is empty or missing")),
            false => schema::open(&path, acknowledged),
        };
        let (connection, contents, changes, flaw) = match opened {
            Ok(opened) => {
                let flaw = opened.damage.map(|words| (Flaw::Damaged, words));
                (opened.connection, opened.contents, opened.changes, flaw)
            }
            Err(Unopened::Unmade(error)) => {
                let flaw = Some((Flaw::Unmade, format!("cannot be made: {error}")));
                (schema::in_memory()?, Contents::default(), 0, flaw)
            }
            Err(Unopened::NoRoom(error)) => {
                let problem = format!(
                    "{name} cannot be brought up to date ({error}): make room, and restart the daemon"
                );
                return Ok(Found::Unread(folder, problem));
            }
            Err(Unopened::Behind(changes)) => {
                let problem = format!(
                    "{name} has only {changes} of the {acknowledged} changes that were acknowledged, \
                     and was left as it is: stop the daemon, and either move {FILE_NAME}* away and put \
                     a backup in their place, or delete {FILE_NAME}{} to go on without those changes",
                    receipt::SUFFIX
                );
                return Ok(Found::Unread(folder, problem));
            }
            Err(Unopened::Damaged(words)) => {
                let problem = format!(
                    "{name} {words}, and was left as it is: stop the daemon, move {FILE_NAME}* away, \
                     put a backup in their place if there is one, and start it again"
                );
                return Ok(Found::Unread(folder, problem));
            }
            Err(Unopened::Refused(words)) => bail!("{name} {words}"),
        };
        // This also takes the receipt's room on the disk while there is some.
        receipt.note(changes);
        let disk = Self {
            footprint: folder.footprint(),
            folder,
            receipt,
            changes,
            flaw,
        };
        Ok(Found::Read(Box::new(disk), connection, contents))
    }

    pub fn path(&self) -> PathBuf {
        self.folder.file("")
    }

    /// What is wrong, if anything, and that in words.
    ///
    /// SQLite answers from its cache and appends to its journal, so it would go on committing to a
    /// database that could never be opened again.
    pub fn flaw(&self) -> Option<(Flaw, String)> {
        if let Some(path) = self.folder.lost_path() {
            let words = format!("{} has been moved or deleted", path.display());
            return Some((Flaw::FolderGone, words));
        }
        let now = self.folder.footprint();
        let (flaw, words) = match &self.flaw {
            Some((flaw, words)) => (*flaw, &**words),
            None if now == self.footprint => return None,
            None if now.is_same_file_as(&self.footprint) => {
                (Flaw::Damaged, "was altered by another program")
            }
            None => (Flaw::Gone, "has been moved or deleted"),
        };
        Some((flaw, format!("{} {words}", self.path().display())))
    }

    /// Takes note of our own writing, which has left the database with so many `changes`.
    pub fn wrote(&mut self, changes: i64) {
        self.footprint = self.folder.footprint();
        if std::mem::replace(&mut self.changes, changes) != changes {
            self.receipt.note(changes);
        }
    }

    /// Takes note of an error, if it casts doubt on what the disk holds.
    pub fn judge(&mut self, error: &Error) {
        let is_damage = error.sqlite_error().is_some_and(|error| {
            matches!(
                error.code,
                ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase
            ) || matches!(
                error.extended_code.get(),
                // After a failed sync, a commit that was refused may yet be in the journal.
                ffi::SQLITE_IOERR_READ | ffi::SQLITE_IOERR_SHORT_READ | ffi::SQLITE_IOERR_FSYNC
            )
        });
        if is_damage || matches!(error, Error::FromSqlConversionFailure(..)) {
            self.flaw = Some((Flaw::Damaged, schema::damage(error)));
        }
    }

    /// Writes a new database with `all` and what is left of the log, and connects to it.
    pub fn mend<'a>(
        &mut self,
        connection: &mut Connection,
        all: impl Iterator<Item = Write<'a>> + Clone,
    ) -> anyhow::Result<Remains> {
        self.folder.discard(DRAFT);
        let receipt = (self.draft(connection, all))
            .and_then(|()| self.folder.private_file(receipt::SUFFIX))
            .inspect_err(|_| self.folder.discard(DRAFT))?;
        let found = self.folder.footprint();
        let may_be_touched = self.flaw.is_none()
            && found.is_same_file_as(&self.footprint)
            && found.lengths() == self.footprint.lengths();
        if matches!(self.flaw, Some((Flaw::Unmade, _))) && found == self.footprint {
            self.folder.discard("");
        }
        // From here the old connection is of no use, whatever fails.
        self.flaw = Some((Flaw::Damaged, "could not be replaced".into()));
        *connection = schema::in_memory()?;
        let kept = (self.folder.replace_with(DRAFT)).context("cannot rename it")?;
        *connection = self.connect("")?;
        self.receipt = Receipt(receipt);
        self.receipt.note(self.changes);
        (self.footprint, self.flaw) = (self.folder.footprint(), None);
        Ok(match kept {
            Some(old) if may_be_touched && self.is_unharmed(&old, connection) => {
                self.folder.discard(&old);
                Remains::Unharmed
            }
            Some(old) => Remains::Kept(self.folder.file(&old)),
            None => Remains::Nothing,
        })
    }

    /// Whether a start would find no fault with the `old` database, and all that is in the `new`.
    fn is_unharmed(&self, old: &str, new: &Connection) -> bool {
        schema::open(&self.folder.file(old), 0).is_ok_and(|old| {
            let newest = |connection| log::last_id(connection).ok();
            old.damage.is_none()
                && old.changes == self.changes
                && newest(&old.connection) == newest(new)
        })
    }

    fn draft<'a>(
        &self,
        old: &Connection,
        all: impl Iterator<Item = Write<'a>> + Clone,
    ) -> anyhow::Result<()> {
        self.folder.private_file(DRAFT)?;
        let mut draft = self.connect(DRAFT)?;
        let fill = |draft: &mut Connection| {
            transact(draft, all, Some(self.changes), |new| log::salvage(old, new))?;
            // Closing would do this too, but tells of no failure.
            draft.pragma_update(None, "wal_checkpoint", "TRUNCATE")?;
            tidy_on_close(draft)
        };
        fill(&mut draft).map_err(|error| anyhow!("{error}"))
    }

    fn connect(&self, suffix: &str) -> anyhow::Result<Connection> {
        match schema::open(&self.folder.file(suffix), 0) {
            Ok(Opened { connection, .. }) => Ok(connection),
            Err(Unopened::Unmade(error) | Unopened::NoRoom(error)) => bail!("{error}"),
            Err(Unopened::Behind(_)) => bail!("the copy lacks changes"),
            Err(Unopened::Damaged(words) | Unopened::Refused(words)) => bail!("the copy {words}"),
        }
    }
}

/// What to tell the operator, if it is the disk that is at fault. Any other error ends the start.
pub(super) fn blame_disk(error: anyhow::Error) -> anyhow::Result<String> {
    match is_disk_fault(&error) {
        true => Ok(format!("{error:#}: mend the disk, and restart the daemon")),
        false => Err(error),
    }
}

/// Has closing move the journal into the database, and delete it.
pub(super) fn tidy_on_close(connection: &Connection) -> rusqlite::Result<()> {
    (connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)).map(drop)
}
