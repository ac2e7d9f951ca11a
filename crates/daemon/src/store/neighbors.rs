//! Writes and reads the `disabled_neighbor` table.

use rusqlite::{Connection, Result};

use super::{Write, unreadable};
use crate::model::{DisabledNeighbor, Time};

pub(super) fn write<'a>(
    connection: &Connection,
    writes: impl Iterator<Item = Write<'a>>,
) -> Result<()> {
    for write in writes {
        match write {
            Write::DisableNeighbor(it) => {
                let row = (it.address.to_string(), it.since.0, &it.actor, &it.message);
                connection.execute("REPLACE INTO disabled_neighbor VALUES (?, ?, ?, ?)", row)?
            }
            Write::EnableNeighbor(address) => {
                let delete = "DELETE FROM disabled_neighbor WHERE address = ?";
                connection.execute(delete, [address.to_string()])?
            }
            _ => continue,
        };
    }
    Ok(())
}

pub(super) fn load(connection: &Connection) -> Result<Vec<DisabledNeighbor>> {
    let mut select = connection.prepare("SELECT * FROM disabled_neighbor")?;
    let rows = select.query_map([], |row| {
        let text: String = row.get("address")?;
        Ok(DisabledNeighbor {
            address: (text.parse()).map_err(|_| unreadable(format!("{text:?} is no address")))?,
            since: Time(row.get("since")?),
            actor: row.get("actor")?,
            message: row.get("message")?,
        })
    })?;
    rows.collect()
}
