//! Creates and locks the state-dir, and manages the files in it.

use std::fs::{self, DirBuilder, File, Metadata, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, bail};

use crate::model::Time;

/// The database's file name. The names of all other files in the folder begin with it.
pub(super) const FILE_NAME: &str = "floodwall.db";
/// What SQLite adds to a database's name for its journal.
pub(super) const JOURNAL: &str = "-wal";
/// The suffix of a finished new database, until it has replaced the old one.
const NEXT: &str = ".next";
const STATE_DIR_HINT: &str = "the key `state-dir` names another place";

/// A state-dir that exists.
pub struct Folder(PathBuf);

/// A state-dir that is locked against other daemons until this is dropped or the process dies.
pub(super) struct LockedFolder {
    path: PathBuf,
    lock: File,
}

/// The file metadata of a database and its journal. Any write to either file changes it.
#[derive(PartialEq, Eq)]
pub(super) struct FileStates([Option<FileState>; 2]);

#[derive(PartialEq, Eq)]
struct FileState {
    identity: (u64, u64),
    length: u64,
    modified: Option<SystemTime>,
}

impl Folder {
    /// Creates the folder if it is missing, accessible only to its owner and group.
    ///
    /// After an error it is certain that nothing is stored at `path`.
    pub fn make(path: &Path) -> anyhow::Result<Self> {
        let make = || {
            let path = std::path::absolute(path)?;
            let is_absent = |folder: &&Path| {
                fs::symlink_metadata(folder).is_err_and(|error| {
                    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
                })
            };
            let absent = Vec::from_iter(path.ancestors().take_while(is_absent));
            for &folder in absent.iter().rev() {
                let mode = if folder == path { 0o750 } else { 0o755 };
                DirBuilder::new()
                    .recursive(true)
                    .mode(mode)
                    .create(folder)?;
                File::open(folder.join(".."))?.sync_all()?;
            }
            io::Result::Ok(Self(path.clone()))
        };
        make().with_context(|| format!("cannot make {} ({STATE_DIR_HINT})", path.display()))
    }

    pub(super) fn lock(self) -> anyhow::Result<LockedFolder> {
        let lock = File::open(&self.0).with_context(|| cannot_use(&self.0))?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => bail!(
                "another daemon keeps its state in {}: stop it, or set `state-dir` to another path",
                self.0.display()
            ),
            locked => locked.with_context(|| cannot_use(&self.0))?,
        }
        Ok(LockedFolder { path: self.0, lock })
    }
}

impl LockedFolder {
    /// Returns the database's path with `suffix` appended.
    pub fn file(&self, suffix: &str) -> PathBuf {
        self.path.join(format!("{FILE_NAME}{suffix}"))
    }

    /// Opens or creates a file, and removes other users' access, which a restored copy may allow.
    ///
    /// SQLite would create a world-readable database. A new journal gets the database's mode.
    /// SQLite must not have the file open, as closing this handle would release SQLite's lock.
    pub fn private_file(&self, suffix: &str) -> anyhow::Result<File> {
        let open = || {
            let mut options = File::options();
            let options = options.read(true).write(true).create(true).truncate(false);
            let file = options.mode(0o640).open(self.file(suffix))?;
            if !file.metadata()?.is_file() {
                let cause = format!("{FILE_NAME}{suffix} is not a regular file");
                return Err(io::Error::other(cause));
            }
            deny_other_users(&self.file(suffix));
            deny_other_users(&self.file(&format!("{suffix}{JOURNAL}")));
            self.lock.sync_all().map(|()| file)
        };
        open().with_context(|| cannot_use(&self.path))
    }

    pub fn file_states(&self) -> FileStates {
        FileStates(["", JOURNAL].map(|suffix| {
            let file = fs::metadata(self.file(suffix)).ok()?;
            Some(FileState {
                identity: identity(&file),
                length: file.len(),
                modified: file.modified().ok(),
            })
        }))
    }

    /// Returns the folder's path if that now leads elsewhere. Landlock allows only the original.
    pub fn lost_path(&self) -> Option<&Path> {
        let [ours, found] = [self.lock.metadata(), fs::metadata(&self.path)]
            .map(|folder| folder.ok().as_ref().map(identity));
        (ours != found).then_some(&self.path)
    }

    /// Deletes the database with this suffix, and its journals.
    pub fn discard(&self, suffix: &str) {
        for part in ["", JOURNAL, "-journal"] {
            // If a draft cannot be deleted, writing the next draft fails and reports the cause.
            let _ = fs::remove_file(self.file(&format!("{suffix}{part}")));
        }
    }

    /// Makes `draft` the database. Returns the suffix under which the old database is kept.
    pub fn replace_with(&self, draft: &str) -> io::Result<Option<String>> {
        fs::rename(self.file(draft), self.file(NEXT))?;
        self.lock.sync_all()?;
        self.finish_replacing()
    }

    /// Completes a [`replace_with`](Self::replace_with), which a crash may have interrupted.
    pub fn finish_replacing(&self) -> io::Result<Option<String>> {
        if !self.file(NEXT).exists() {
            return Ok(None);
        }
        let old_suffix = format!(".damaged-{}", Time::now()).replace(':', "");
        let mut is_kept = false;
        for part in [JOURNAL, ""] {
            match fs::rename(self.file(part), self.file(&format!("{old_suffix}{part}"))) {
                Ok(()) => is_kept = true,
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        // The old journal's rename must be durable, or SQLite would replay it into the new file.
        self.lock.sync_all()?;
        fs::rename(self.file(NEXT), self.file(""))?;
        self.lock.sync_all().map(|()| is_kept.then_some(old_suffix))
    }
}

impl FileStates {
    /// Whether the database is the same file as in `earlier`, whatever it holds.
    pub fn is_same_file_as(&self, earlier: &Self) -> bool {
        let identity = |Self([database, _]): &Self| database.as_ref().map(|file| file.identity);
        identity(self) == identity(earlier)
    }

    /// Returns the lengths of the database and of its journal, in octets.
    pub fn lengths(&self) -> [u64; 2] {
        (self.0.each_ref()).map(|file| file.as_ref().map_or(0, |file| file.length))
    }
}

/// Whether the disk caused `error`, rather than the configuration or another daemon.
pub fn is_disk_error(error: &anyhow::Error) -> bool {
    use rustix::io::Errno;
    let errno = error.downcast_ref().and_then(Errno::from_io_error);
    matches!(
        errno,
        Some(Errno::NOSPC | Errno::DQUOT | Errno::ROFS | Errno::IO | Errno::UCLEAN)
    )
}

fn deny_other_users(path: &Path) {
    if let Ok(file) = fs::metadata(path)
        && file.mode() & 0o007 != 0
        && let Err(error) = fs::set_permissions(path, Permissions::from_mode(file.mode() & 0o660))
    {
        tracing::warn!("{} stays open to all users: {error}", path.display());
    }
}

fn cannot_use(folder: &Path) -> String {
    format!(
        "cannot keep state in {} ({STATE_DIR_HINT})",
        folder.display()
    )
}

fn identity(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}
