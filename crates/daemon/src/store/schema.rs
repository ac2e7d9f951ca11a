//! Opens a database, checks its header and its integrity, and migrates its schema.

use std::fmt::Display;
use std::path::Path;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, Error, ErrorCode, OpenFlags};

use super::{Contents, blackholes, neighbors, rules, tokens};

/// `flwl`, in the file's header.
const APPLICATION_ID: i32 = 0x666c_776c;
/// Each migration raises the schema's version by one. A released migration is never changed.
pub(super) const MIGRATIONS: &[&str] = &[
    include_str!("1.sql"),
    include_str!("2.sql"),
    include_str!("3.sql"),
];
/// The size that the journal shrinks to after a large change.
const JOURNAL_OCTETS: i64 = 8 << 20;

/// An open database whose rules and tokens are intact.
pub(super) struct OpenDatabase {
    /// Closing this connection does not checkpoint the journal.
    pub connection: Connection,
    pub contents: Contents,
    pub changes: i64,
    /// Describes any damage outside the rules and tokens.
    pub damage: Option<String>,
}

/// Why a database was not opened. Each text follows the file's name in a message.
pub(super) enum OpenError {
    /// The disk has no room to create the database.
    NotCreated(Error),
    /// The disk has no room to migrate the database.
    NoRoom(Error),
    /// The database has only this many changes, which is fewer than were acknowledged.
    MissingChanges(i64),
    Damaged(String),
    /// The database is in use, inaccessible, or from a newer release.
    Refused(String),
}

impl OpenError {
    pub fn damaged(cause: impl Display) -> Self {
        Self::Damaged(damage(cause))
    }
}

impl From<Error> for OpenError {
    fn from(error: Error) -> Self {
        match (error.sqlite_error_code(), &error) {
            (Some(ErrorCode::DiskFull), _) => Self::NoRoom(error),
            (Some(ErrorCode::DatabaseBusy), _) => {
                Self::Refused("is open in another program: close that first".into())
            }
            (Some(ErrorCode::CannotOpen | ErrorCode::PermissionDenied), _) => {
                Self::Refused(format!("cannot be opened: {error}"))
            }
            (Some(ErrorCode::SystemIoFailure), _) => {
                Self::Damaged(format!("cannot be read: {error}"))
            }
            (_, Error::FromSqlConversionFailure(_, _, cause)) => Self::damaged(cause),
            _ => Self::damaged(error),
        }
    }
}

/// Opens a file that has had at least `acknowledged` changes, and reads it.
pub(super) fn open(path: &Path, acknowledged: i64) -> Result<OpenDatabase, OpenError> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let mut connection = Connection::open_with_flags(path, flags)?;
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    // In exclusive mode the journal needs no index file, so the daemon can start on a full disk.
    connection.pragma_update(None, "locking_mode", "EXCLUSIVE")?;
    connection.pragma_update(None, "cell_size_check", true)?;
    let version = version(&connection)?;
    let changes = match version {
        0 | 1 => 0,
        _ => connection.query_row("SELECT changes FROM progress", [], |row| row.get(0))?,
    };
    if changes < acknowledged {
        return Err(OpenError::MissingChanges(changes));
    }
    let damage = check(&connection, "1").err();
    if damage.is_some() {
        // Most of the file is the audit log, and damage there must not cost the rules.
        let tables = match version {
            ..3 => &["rule", "token"][..],
            _ => &["rule", "token", "blackhole", "disabled_neighbor"],
        };
        (tables.iter())
            .try_for_each(|table| check(&connection, table))
            .map_err(OpenError::Damaged)?;
    }
    configure_and_migrate(&mut connection).map_err(|error| match error.into() {
        OpenError::NoRoom(error) if version == 0 => OpenError::NotCreated(error),
        other => other,
    })?;
    Ok(OpenDatabase {
        contents: load(&connection)?,
        connection,
        changes,
        damage,
    })
}

/// Reads everything but the audit log and the attacks.
pub(super) fn load(connection: &Connection) -> rusqlite::Result<Contents> {
    Ok(Contents {
        rules: rules::load(connection)?,
        tokens: tokens::load(connection)?,
        disabled: neighbors::load(connection)?,
        blackholes: blackholes::load(connection)?,
    })
}

fn configure_and_migrate(connection: &mut Connection) -> rusqlite::Result<()> {
    connection.pragma_update(None, "journal_mode", "WAL")?;
    connection.pragma_update(None, "synchronous", "FULL")?;
    connection.pragma_update(None, "journal_size_limit", JOURNAL_OCTETS)?;
    connection.pragma_update(None, "temp_store", "MEMORY")?;
    migrate(connection, MIGRATIONS)
}

pub(super) fn in_memory() -> rusqlite::Result<Connection> {
    let mut connection = Connection::open_in_memory()?;
    migrate(&mut connection, MIGRATIONS).map(|()| connection)
}

/// Runs those of `migrations` that the database has not had, all or none.
pub(super) fn migrate(connection: &mut Connection, migrations: &[&str]) -> rusqlite::Result<()> {
    let transaction = connection.transaction()?;
    let version: u32 = transaction.pragma_query_value(None, "user_version", |row| row.get(0))?;
    for (next, migration) in (1..).zip(migrations).skip(version as usize) {
        transaction.execute_batch(migration)?;
        transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
        transaction.pragma_update(None, "user_version", next)?;
    }
    transaction.commit()
}

/// Returns the text that follows a damaged file's name in a message.
pub(super) fn damage(cause: impl Display) -> String {
    let cause = crate::model::text::printable(&cause.to_string().replace('\n', " "));
    format!("is damaged ({cause})")
}

/// Returns the schema's version, or 0 for a blank database. Fails if the header is not floodwall's.
pub(super) fn version(connection: &Connection) -> Result<usize, OpenError> {
    let header: (i32, i32, i64) = connection.query_row(
        "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
         FROM pragma_application_id, pragma_user_version",
        [],
        |row| row.try_into(),
    )?;
    match (header, MIGRATIONS.len()) {
        ((0, 0, 0), _) => Ok(0),
        ((APPLICATION_ID, version @ 1.., _), known) if version as usize <= known => {
            Ok(version as usize)
        }
        ((APPLICATION_ID, version @ 1.., _), known) => Err(OpenError::Refused(format!(
            "is from a newer floodwall (its schema is version {version}, and this one knows {known}), \
             and was left as it is: run that release, or set `state-dir` to another path"
        ))),
        _ => Err(OpenError::damaged("its header is not floodwall's")),
    }
}

/// Runs SQLite's integrity check. `scope` is a table, or the most errors to find in the whole file.
pub(super) fn check(connection: &Connection, scope: &str) -> Result<(), String> {
    let sql = format!("PRAGMA quick_check({scope})");
    match connection.query_row(&sql, [], |row| row.get::<_, String>(0)) {
        Ok(result) if result == "ok" => Ok(()),
        Ok(result) => Err(damage(result.lines().last().unwrap_or_default())),
        Err(error) => Err(damage(error)),
    }
}
