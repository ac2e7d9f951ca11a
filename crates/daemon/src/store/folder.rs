//! The state-dir: making it, keeping other daemons out of it, and the files in it.

use std::fs::{self, DirBuilder, File, Metadata, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, bail};

use crate::model::Time;

/// The database's name in the folder. Every other file's begins with it.
pub(super) const FILE_NAME: &str = "floodwall.db";
/// What SQLite adds to a database's name for its journal.
const JOURNAL: &str = "-wal";
/// What a new database's name ends with once it is whole, until it has taken the old one's place.
const SUCCESSOR: &str = ".next";
const ELSEWHERE: &str = "the key `state-dir` names another place";

/// A state-dir that is there.
pub struct Folder(PathBuf);

/// A state-dir that is ours until this is dropped or we are killed.
pub(super) struct OwnFolder {
    path: PathBuf,
    lock: File,
}

/// How a database and its journal stand on disk. It differs once anybody has written to either.
#[derive(PartialEq, Eq)]
pub(super) struct Footprint([Option<Stamp>; 2]);

#[derive(PartialEq, Eq)]
struct Stamp {
    identity: (u64, u64),
    length: u64,
    modified: Option<SystemTime>,
}

impl Folder {
    /// Makes the folder, for its owner and group alone, unless it is there.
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
        make().with_context(|| format!("cannot make {} ({ELSEWHERE})", path.display()))
    }

    pub(super) fn claim(self) -> anyhow::Result<OwnFolder> {
        let lock = File::open(&self.0).with_context(|| cannot_use(&self.0))?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => bail!(
                "another daemon keeps its state in {}: stop it, or set `state-dir` to another path",
                self.0.display()
            ),
            locked => locked.with_context(|| cannot_use(&self.0))?,
        }
        Ok(OwnFolder { path: self.0, lock })
    }
}

impl OwnFolder {
    /// The database's path, with `suffix` after it.
    pub fn file(&self, suffix: &str) -> PathBuf {
        self.path.join(format!("{FILE_NAME}{suffix}"))
    }

    /// Opens or makes that file, and closes it to others, as a restored copy may not be.
    ///
    /// SQLite would make a database readable by all. It gives a new journal the database's mode.
    /// SQLite must not have the file open, as closing ours would release its lock too.
    pub fn private_file(&self, suffix: &str) -> anyhow::Result<File> {
        let open = || {
            let mut options = File::options();
            let options = options.read(true).write(true).create(true).truncate(false);
            let file = options.mode(0o640).open(self.file(suffix))?;
            if !file.metadata()?.is_file() {
                let cause = format!("{FILE_NAME}{suffix} is not a regular file");
                return Err(io::Error::other(cause));
            }
            close_to_others(&self.file(suffix));
            close_to_others(&self.file(&format!("{suffix}{JOURNAL}")));
            self.lock.sync_all().map(|()| file)
        };
        open().with_context(|| cannot_use(&self.path))
    }

    pub fn footprint(&self) -> Footprint {
        Footprint(["", JOURNAL].map(|suffix| {
            let file = fs::metadata(self.file(suffix)).ok()?;
            Some(Stamp {
                identity: identity(&file),
                length: file.len(),
                modified: file.modified().ok(),
            })
        }))
    }

    /// Its path, if that no longer leads to it. The daemon is confined to this very folder.
    pub fn lost_path(&self) -> Option<&Path> {
        let [ours, found] = [self.lock.metadata(), fs::metadata(&self.path)]
            .map(|folder| folder.ok().as_ref().map(identity));
        (ours != found).then_some(&self.path)
    }

    /// Removes the database with this suffix, which must hold nothing that is not elsewhere.
    pub fn discard(&self, suffix: &str) {
        for part in ["", JOURNAL, "-journal"] {
            // A draft that stays makes the next one fail, which says why.
            let _ = fs::remove_file(self.file(&format!("{suffix}{part}")));
        }
    }

    /// Makes `draft` the database. What was there gets a new suffix, which this gives.
    pub fn replace_with(&self, draft: &str) -> io::Result<Option<String>> {
        fs::rename(self.file(draft), self.file(SUCCESSOR))?;
        self.lock.sync_all()?;
        self.finish_replacing()
    }

    /// Does the rest of [`replace_with`](Self::replace_with), which a crash may have left undone.
    pub fn finish_replacing(&self) -> io::Result<Option<String>> {
        if !self.file(SUCCESSOR).exists() {
            return Ok(None);
        }
        let aside = format!(".damaged-{}", Time::now()).replace(':', "");
        let mut is_kept = false;
        for part in [JOURNAL, ""] {
            match fs::rename(self.file(part), self.file(&format!("{aside}{part}"))) {
                Ok(()) => is_kept = true,
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        // The old journal must be gone for good, or SQLite would play it into the new database.
        self.lock.sync_all()?;
        fs::rename(self.file(SUCCESSOR), self.file(""))?;
        self.lock.sync_all().map(|()| is_kept.then_some(aside))
    }
}

impl Footprint {
    /// Whether the database is the same file as in `earlier`, whatever it holds.
    pub fn is_same_file_as(&self, earlier: &Self) -> bool {
        let identity = |Self([database, _]): &Self| database.as_ref().map(|file| file.identity);
        identity(self) == identity(earlier)
    }

    /// The octets in the database, and in its journal.
    pub fn lengths(&self) -> [u64; 2] {
        (self.0.each_ref()).map(|file| file.as_ref().map_or(0, |file| file.length))
    }
}

/// Whether it is the disk that is at fault, rather than the configuration or another daemon.
pub fn is_disk_fault(error: &anyhow::Error) -> bool {
    use rustix::io::Errno;
    let errno = error.downcast_ref().and_then(Errno::from_io_error);
    matches!(
        errno,
        Some(Errno::NOSPC | Errno::DQUOT | Errno::ROFS | Errno::IO | Errno::UCLEAN)
    )
}

fn close_to_others(path: &Path) {
    if let Ok(file) = fs::metadata(path)
        && file.mode() & 0o007 != 0
        && let Err(error) = fs::set_permissions(path, Permissions::from_mode(file.mode() & 0o660))
    {
        tracing::warn!("{} stays open to all users: {error}", path.display());
    }
}

fn cannot_use(folder: &Path) -> String {
    format!("cannot keep state in {} ({ELSEWHERE})", folder.display())
}

fn identity(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}
