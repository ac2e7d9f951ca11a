//! Keeps a change that is too large for the disk from using up the disk.

use std::fs::File;
use std::path::Path;

use rusqlite::{Connection, Error, ffi};

/// More than SQLite's cache, and so more than a commit can still add to the journal.
const MAX_UNWRITTEN_OCTETS: u64 = 4 << 20;
/// The room for the commit's last page, and for the log entries of later deletions.
const SPARE_OCTETS: u64 = 32 << 10;

/// Fails unless the disk has room to move the open transaction from the journal into the database.
///
/// Without that room the journal could never be emptied, and every later change would fail.
pub(super) fn check_checkpoint_fits(connection: &Connection, file: &Path) -> Result<(), Error> {
    let sql = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size";
    let size: i64 = (connection.prepare_cached(sql)?).query_row([], |row| row.get(0))?;
    let on_disk = file.metadata().map_or(u64::MAX, |file| file.len());
    let growth = size.unsigned_abs().saturating_sub(on_disk);
    let lacks = |more| growth > 0 && free_octets(file).is_some_and(|free| free < growth + more);
    if lacks(MAX_UNWRITTEN_OCTETS) {
        connection.cache_flush()?;
        if lacks(SPARE_OCTETS) {
            let message = Some("database or disk is full".into());
            let error = ffi::Error::new(ffi::SQLITE_FULL);
            return Err(Error::SqliteFailure(error, message));
        }
    }
    Ok(())
}

/// Cuts what a transaction that was rolled back has added to the journal. SQLite would keep it.
pub(super) fn cut_journal(journal: &Path, length: u64) {
    // If this fails, the next checkpoint shrinks the journal.
    if let Ok(file) = File::options().write(true).open(journal)
        && file.metadata().is_ok_and(|file| file.len() > length)
    {
        let _ = file.set_len(length);
    }
}

/// Returns the room that this user has on the disk, if the file system knows it.
fn free_octets(file: &Path) -> Option<u64> {
    let disk = rustix::fs::statvfs(file).ok()?;
    let blocks = match rustix::process::geteuid().is_root() {
        true => disk.f_bfree,
        false => disk.f_bavail,
    };
    (disk.f_blocks > 0).then(|| blocks.saturating_mul(disk.f_frsize))
}
