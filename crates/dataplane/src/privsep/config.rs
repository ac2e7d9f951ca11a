//! What the privileged helper may do. It never takes its client's word for this.

use std::collections::HashSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::maps::settings::FilterSettings;
use crate::routes::{RouteSettings, RoutingTable};

/// The settings that are fixed for the life of a privileged helper.
#[derive(Clone, Debug, Default)]
pub struct HelperConfig {
    /// The settings of every program that it loads. Each load names its own variant.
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
    pub tables: HashSet<RoutingTable>,
}

/// Checks requests against the allowed resources, and rereads the configuration to allow more.
pub struct AccessPolicy {
    allowed: AllowedResources,
    reread: Box<dyn Fn() -> Result<AllowedResources, String> + Send>,
}

impl AccessPolicy {
    pub fn new(
        allowed: AllowedResources,
        reread: impl Fn() -> Result<AllowedResources, String> + Send + 'static,
    ) -> Self {
        let reread = Box::new(reread);
        Self { allowed, reread }
    }

    pub fn extend(&mut self, requested: &AllowedResources) -> Result<()> {
        if self.check(requested).is_err() {
            let read = (self.reread)().map_err(Error::HelperRefused)?;
            self.allowed.interfaces.extend(read.interfaces);
            self.allowed.tables.extend(read.tables);
        }
        self.check(requested)
    }

    pub fn check_interface(&self, name: &str) -> Result<()> {
        match self.allowed.interfaces.contains(name) {
            true => Ok(()),
            false => Err(not_allowed(format!("interface {name:?}"))),
        }
    }

    pub fn check_table(&self, table: &RoutingTable) -> Result<()> {
        match table {
            RoutingTable::Main => Ok(()),
            _ if self.allowed.tables.contains(table) => Ok(()),
            RoutingTable::Number(number) => Err(not_allowed(format!("table {number}"))),
            RoutingTable::Device(name) => Err(not_allowed(format!("VRF device {name:?}"))),
        }
    }

    fn check(&self, requested: &AllowedResources) -> Result<()> {
        (requested.interfaces.iter()).try_for_each(|name| self.check_interface(name))?;
        (requested.tables.iter()).try_for_each(|table| self.check_table(table))
    }
}

fn not_allowed(what: String) -> Error {
    Error::HelperRefused(format!("the configuration does not name {what}"))
}
