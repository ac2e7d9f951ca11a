//! Opens the database on disk, detects damage to it, and rebuilds it.

use std::path::PathBuf;

use anyhow::{Context, anyhow, bail};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, Error, ErrorCode, ffi};
use tracing::warn;

use super::ack_file::{self, AckFile};
use super::folder::{FILE_NAME, FileStates, JOURNAL, LockedFolder, is_disk_error};
use super::schema::{self, OpenDatabase, OpenError};
use super::{Contents, Write, attacks, log, room, transact};

/// The suffix of a new database while it is being written.
const DRAFT: &str = ".new";

/// Why the database on disk accepts no change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DatabaseProblem {
    /// The disk had no room to create the database.
    NotCreated,
    /// The contents differ from what the daemon wrote, or may differ.
    Damaged,
    /// The file has been moved or deleted.
    Missing,
    /// The state-dir has been moved or deleted, so the database cannot be rebuilt either.
    FolderMissing,
}

/// What happened to the old database in a rebuild.
pub enum OldDatabase {
    Absent,
    /// The file may be damaged, and is kept at this path.
    Kept(PathBuf),
    /// Only the file's modification time had changed, so it was deleted.
    Intact,
}

/// The files of a database that was loaded successfully.
pub(super) struct Disk {
    folder: LockedFolder,
    ack_file: AckFile,
    /// The number of commits that have changed a rule or a token.
    pub changes: i64,
    /// The state of the files after the daemon's last write.
    file_states: FileStates,
    /// A problem that lasts until a rebuild. The text follows the file's name in a message.
    problem: Option<(DatabaseProblem, String)>,
}

pub(super) enum OpenOutcome {
    Loaded(Box<Disk>, Connection, Contents),
    /// The database cannot be loaded. The text tells the operator what to do. The lock is kept.
    Unreadable(LockedFolder, String),
}

impl Disk {
    /// Loads or creates the database. An error stops the daemon from starting.
    pub fn open(folder: LockedFolder) -> anyhow::Result<OpenOutcome> {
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
            .and_then(|_| folder.private_file(ack_file::SUFFIX));
        let ack_file = match files {
            Ok(file) => AckFile(file),
            Err(error) => {
                return Ok(OpenOutcome::Unreadable(
                    folder,
                    advice_if_disk_error(error)?,
                ));
            }
        };
        let (path, acknowledged) = (folder.file(""), ack_file.changes());
        let (name, [data, journal]) = (path.display(), folder.file_states().lengths());
        let opened = match data == 0 && (journal > 0 || acknowledged > 0) {
            // SQLite would delete the journal.
            true => Err(OpenError::damaged("it is empty or missing")),
            false => schema::open(&path, acknowledged),
        };
        let (connection, contents, changes, problem) = match opened {
            Ok(opened) => {
                let problem = opened
                    .damage
                    .map(|description| (DatabaseProblem::Damaged, description));
                (opened.connection, opened.contents, opened.changes, problem)
            }
            Err(OpenError::NotCreated(error)) => {
                let problem = Some((
                    DatabaseProblem::NotCreated,
                    format!("cannot be made: {error}"),
                ));
                (schema::in_memory()?, Contents::default(), 0, problem)
            }
            Err(error) => {
                let advice = match error {
                    OpenError::NotCreated(error) | OpenError::NoRoom(error) => format!(
                        "cannot be brought up to date ({error}): make room, and restart the daemon"
                    ),
                    OpenError::MissingChanges(changes) => format!(
                        "has only {changes} of the {acknowledged} changes that were acknowledged, \
                         and was left as it is: stop the daemon, and either move {FILE_NAME}* away, start \
                         it and run `floodwall restore`, or delete {FILE_NAME}{} to go on without those changes",
                        ack_file::SUFFIX
                    ),
                    OpenError::Damaged(description) => format!(
                        "{description}, and was left as it is: stop the daemon, move {FILE_NAME}* away, \
                         start it again, and run `floodwall restore` if there is a backup"
                    ),
                    OpenError::Refused(description) => bail!("{name} {description}"),
                };
                return Ok(OpenOutcome::Unreadable(folder, format!("{name} {advice}")));
            }
        };
        // Writing now also allocates the file's block, while the disk has room.
        ack_file.record(changes);
        let disk = Self {
            file_states: folder.file_states(),
            folder,
            ack_file,
            changes,
            problem,
        };
        Ok(OpenOutcome::Loaded(Box::new(disk), connection, contents))
    }

    pub fn path(&self) -> PathBuf {
        self.folder.file("")
    }

    /// Returns the database's problem and a description of it, if there is one.
    ///
    /// The files are compared with their last known state, because SQLite reads from its cache and
    /// would go on committing to a database that could never be opened again.
    pub fn problem(&self) -> Option<(DatabaseProblem, String)> {
        if let Some(path) = self.folder.lost_path() {
            let description = format!("{} has been moved or deleted", path.display());
            return Some((DatabaseProblem::FolderMissing, description));
        }
        let now = self.folder.file_states();
        let (problem, description) = match &self.problem {
            Some((problem, description)) => (*problem, &**description),
            None if now == self.file_states => return None,
            None if now.is_same_file_as(&self.file_states) => {
                (DatabaseProblem::Damaged, "was altered by another program")
            }
            None => (DatabaseProblem::Missing, "has been moved or deleted"),
        };
        Some((problem, format!("{} {description}", self.path().display())))
    }

    /// Records the state of the files after the daemon's own write, and the new count of `changes`.
    pub fn note_write(&mut self, changes: i64) {
        self.file_states = self.folder.file_states();
        if std::mem::replace(&mut self.changes, changes) != changes {
            self.ack_file.record(changes);
        }
    }

    /// Gives back the room that a failed transaction took.
    pub fn cut_journal(&self) {
        let [_, length] = self.file_states.lengths();
        room::cut_journal(&self.folder.file(JOURNAL), length);
    }

    /// Marks the database as damaged, if `error` suggests that it is.
    pub fn note_error(&mut self, error: &Error) {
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
            self.problem = Some((DatabaseProblem::Damaged, schema::damage(error)));
        }
    }

    /// Writes a new database with `all` and what is readable of the log and the attacks, and connects to it.
    pub fn rebuild<'a>(
        &mut self,
        connection: &mut Connection,
        all: impl Iterator<Item = Write<'a>> + Clone,
    ) -> anyhow::Result<OldDatabase> {
        self.folder.discard(DRAFT);
        let ack_file = (self.write_draft(connection, all))
            .and_then(|()| self.folder.private_file(ack_file::SUFFIX))
            .inspect_err(|_| self.folder.discard(DRAFT))?;
        let current = self.folder.file_states();
        let may_be_intact = self.problem.is_none()
            && current.is_same_file_as(&self.file_states)
            && current.lengths() == self.file_states.lengths();
        if matches!(self.problem, Some((DatabaseProblem::NotCreated, _)))
            && current == self.file_states
        {
            self.folder.discard("");
        }
        // From here on the old connection is unusable, even if a step fails.
        self.problem = Some((DatabaseProblem::Damaged, "could not be replaced".into()));
        *connection = schema::in_memory()?;
        let kept = (self.folder.replace_with(DRAFT)).context("cannot rename it")?;
        *connection = self.connect("")?;
        self.ack_file = AckFile(ack_file);
        self.ack_file.record(self.changes);
        (self.file_states, self.problem) = (self.folder.file_states(), None);
        Ok(match kept {
            Some(old) if may_be_intact && self.is_intact(&old, connection) => {
                self.folder.discard(&old);
                OldDatabase::Intact
            }
            Some(old) => OldDatabase::Kept(self.folder.file(&old)),
            None => OldDatabase::Absent,
        })
    }

    /// Whether the `old` database is undamaged, and has every change and log entry of the `new`.
    fn is_intact(&self, old: &str, new: &Connection) -> bool {
        schema::open(&self.folder.file(old), 0).is_ok_and(|old| {
            let newest = |connection| log::last_id(connection).ok();
            old.damage.is_none()
                && old.changes == self.changes
                && newest(&old.connection) == newest(new)
        })
    }

    fn write_draft<'a>(
        &self,
        old: &Connection,
        all: impl Iterator<Item = Write<'a>> + Clone,
    ) -> anyhow::Result<()> {
        self.folder.private_file(DRAFT)?;
        let mut draft = self.connect(DRAFT)?;
        let fill = |draft: &mut Connection| {
            transact(draft, all, Some(self.changes), |new| {
                log::salvage(old, new)?;
                attacks::salvage(old, new)
            })?;
            // Closing would checkpoint too, but would not report a failure.
            draft.pragma_update(None, "wal_checkpoint", "TRUNCATE")?;
            checkpoint_on_close(draft)
        };
        fill(&mut draft).map_err(|error| anyhow!("{error}"))
    }

    fn connect(&self, suffix: &str) -> anyhow::Result<Connection> {
        match schema::open(&self.folder.file(suffix), 0) {
            Ok(OpenDatabase { connection, .. }) => Ok(connection),
            Err(OpenError::NotCreated(error) | OpenError::NoRoom(error)) => bail!("{error}"),
            Err(OpenError::MissingChanges(_)) => bail!("the copy lacks changes"),
            Err(OpenError::Damaged(description) | OpenError::Refused(description)) => {
                bail!("the copy {description}")
            }
        }
    }
}

/// Returns advice for the operator if the disk caused `error`. Any other error is passed on.
pub(super) fn advice_if_disk_error(error: anyhow::Error) -> anyhow::Result<String> {
    match is_disk_error(&error) {
        true => Ok(format!("{error:#}: mend the disk, and restart the daemon")),
        false => Err(error),
    }
}

/// Makes SQLite move the journal into the database and delete it, when the connection closes.
pub(super) fn checkpoint_on_close(connection: &Connection) -> rusqlite::Result<()> {
    (connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)).map(drop)
}
