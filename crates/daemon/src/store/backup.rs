//! Writes and reads a backup: a database with no audit log and no attacks, compressed with gzip.
//!
//! A backup from an earlier release is migrated as a store is, and gzip's checksum covers it all.

use std::io::{Read, Write as _};

use flate2::read::MultiGzDecoder;
use flate2::{Compression, GzBuilder};
use floodwall_api_types::BACKUP_NAME;
use rusqlite::{Connection, MAIN_DB};

use super::schema::{self, OpenError};
use super::{Contents, Write, transact};

/// The largest database that SQLite lets grow in memory, as a migration needs.
const MAX_OCTETS: u64 = 1 << 30;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
const SQLITE_MAGIC: &[u8] = b"SQLite format 3\0";

impl Contents {
    /// Returns the bytes of a backup.
    pub fn into_backup(mut self) -> anyhow::Result<Vec<u8>> {
        // Rows that come in the order of the table's key fill its pages.
        (self.rules).sort_unstable_by(|(one, _), (other, _)| {
            (one.family(), one.as_bytes()).cmp(&(other.family(), other.as_bytes()))
        });
        let all = (self
            .rules
            .iter()
            .map(|(nlri, hold)| Write::PutRule(nlri, hold)))
        .chain(self.tokens.iter().map(Write::PutToken))
        .chain(self.blackholes.iter().map(Write::PutBlackhole));
        let mut connection = schema::in_memory()?;
        transact(&mut connection, all, None, |_| Ok(()))?;
        let image = connection.serialize(MAIN_DB)?;
        anyhow::ensure!(
            image.len() as u64 <= MAX_OCTETS,
            "it would be larger than 1 GiB"
        );
        let header = GzBuilder::new().filename(BACKUP_NAME);
        let mut backup = header.write(Vec::new(), Compression::fast());
        backup.write_all(&image)?;
        Ok(backup.finish()?)
    }

    /// Reads a whole backup. The error follows `the file` in a message.
    pub fn from_backup(backup: &[u8]) -> Result<Self, String> {
        const FOREIGN: &str = "is not a backup that `floodwall backup` wrote";
        if !backup.starts_with(GZIP_MAGIC) {
            return Err(FOREIGN.into());
        }
        let mut image = Vec::new();
        (MultiGzDecoder::new(backup)
            .take(MAX_OCTETS + 1)
            .read_to_end(&mut image))
        .map_err(schema::damage)?;
        if !image.starts_with(SQLITE_MAGIC) || image.len() as u64 > MAX_OCTETS {
            return Err(FOREIGN.into());
        }
        let mut connection = Connection::open_in_memory().map_err(cannot_read)?;
        (connection.deserialize_read_exact(MAIN_DB, &image[..], image.len(), false))
            .map_err(cannot_read)?;
        drop(image);
        match schema::version(&connection) {
            Ok(1..) => {}
            Err(OpenError::Refused(_)) => {
                return Err("is from a newer floodwall: restore it with that release".into());
            }
            _ => return Err(FOREIGN.into()),
        }
        schema::check(&connection, "1")?;
        schema::migrate(&mut connection, schema::MIGRATIONS).map_err(cannot_read)?;
        schema::load(&connection).map_err(cannot_read)
    }
}

fn cannot_read(error: rusqlite::Error) -> String {
    format!(
        "cannot be read: {}",
        crate::model::text::printable(&error.to_string())
    )
}
