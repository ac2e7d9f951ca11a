//! What the privileged helper may do. It never takes its client's word for this.

use std::collections::HashSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::maps::settings::FilterSettings;
use crate::routes::{RouteSettings, Table};

/// The settings that are fixed for the life of a privileged helper.
#[derive(Clone, Debug, Default)]
pub struct HelperConfig {
    /// The settings of every program that it loads. Only `has_observers` can change.
    pub settings: FilterSettings,
    /// How long the filter keeps working after the daemon has exited.
    pub linger: Duration,
    /// The marks, tables and priorities that redirects may use.
    pub routes: RouteSettings,
}

/// The interfaces and tables that a privileged helper may use. A reload can add to them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct AllowedResources {
    /// The names of the interfaces to filter.
    pub interfaces: HashSet<String>,
    /// The tables that packets may be steered into, besides the main one.
    pub tables: HashSet<Table>,
}

/// Checks requests against the allowed resources, and rereads the configuration to allow more.
pub struct Limits {
    grant: AllowedResources,
    reread: Box<dyn Fn() -> Result<AllowedResources, String> + Send>,
}

impl Limits {
    pub fn new(
        grant: AllowedResources,
        reread: impl Fn() -> Result<AllowedResources, String> + Send + 'static,
    ) -> Self {
        let reread = Box::new(reread);
        Self { grant, reread }
    }

    pub fn widen_to(&mut self, asked: &AllowedResources) -> Result<(), Error> {
        if self.check(asked).is_err() {
            let read = (self.reread)().map_err(Error::Refused)?;
            self.grant.interfaces.extend(read.interfaces);
            self.grant.tables.extend(read.tables);
        }
        self.check(asked)
    }

    pub fn check_interface(&self, name: &str) -> Result<(), Error> {
        match self.grant.interfaces.contains(name) {
            true => Ok(()),
            false => Err(unnamed(format!("interface {name:?}"))),
        }
    }

    pub fn check_table(&self, table: &Table) -> Result<(), Error> {
        match table {
            Table::Main => Ok(()),
            _ if self.grant.tables.contains(table) => Ok(()),
            Table::Number(number) => Err(unnamed(format!("table {number}"))),
            Table::Device(name) => Err(unnamed(format!("VRF device {name:?}"))),
        }
    }

    fn check(&self, asked: &AllowedResources) -> Result<(), Error> {
        (asked.interfaces.iter()).try_for_each(|name| self.check_interface(name))?;
        (asked.tables.iter()).try_for_each(|table| self.check_table(table))
    }
}

fn unnamed(what: String) -> Error {
    Error::Refused(format!("the configuration does not name {what}"))
}
