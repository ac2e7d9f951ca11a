//! Every request to the privileged helper, and its replies.

use std::time::Duration;

use floodwall_classifier::Scope;
use floodwall_flowspec::IpVersion;
use serde::{Deserialize, Serialize};

use super::config::AllowedResources;
use crate::attach::{InterfaceConfig, InterfaceStatus, Steering};
use crate::maps::program::Capacity;
use crate::restart::Bequest;
use crate::routes::{Table, Unroutable, Way};

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Takes the namespace lock. The reply carries the earlier daemon's journal, if there is one.
    Claim,
    Permit(AllowedResources),
    /// The reply carries the samples' ring buffer, and the two maps for grace periods.
    Open,
    /// The reply carries the program's maps of rules and counters.
    LoadProgram {
        capacity: Capacity,
        has_observers: bool,
    },
    /// Puts the program that was loaded last on every hook.
    Advance,
    /// Puts the previous program back, after `ActivateProgram` has failed.
    Retreat,
    EnforceIpv6(Scoped<bool>),
    /// The reply carries an array of this many words.
    MakeJournal(usize),
    /// Pins the array that was created last.
    PinJournal,
    UnpinJournal,
    /// Adopts an earlier daemon's hooks, and changes none yet.
    TakeCharge(Vec<InterfaceConfig>),
    Start(Steering),
    Arrange(Vec<InterfaceConfig>, Steering),
    Statuses,
    /// Fails if some interface cannot steer.
    CheckSteering,
    /// Removes every hook and pin.
    Detach,
    /// Releases the lock, and leaves the filter to linger if it can.
    Release,
    AcquireWay(Course),
    ReleaseWay(Course),
    RefreshWays,
    /// Tells the program which addresses each scope's table delivers to this host.
    NoteOwnNetworks(Vec<Scoped<Table>>),
    RemoveLeftoverRoutes,
    RemoveAllRoutes,
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    Done,
    Claimed {
        linger: Duration,
        bequest: Option<Bequest>,
    },
    /// Whether the filter's state is pinned, and so outlives the process.
    InCharge(bool),
    Statuses(Vec<InterfaceStatus>),
    Mark(Result<u32, Unroutable>),
    Refreshed {
        changed: Vec<(Course, Result<u32, Unroutable>)>,
        is_idle: bool,
    },
}

/// A value that applies to one scope.
#[derive(Serialize, Deserialize)]
pub struct Scoped<T>(
    #[serde(with = "crate::attach::scope_number")] pub Scope,
    pub T,
);

/// A way, for the traffic of one IP version.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Course(#[serde(with = "Version")] pub IpVersion, pub Way);

#[derive(Serialize, Deserialize)]
#[serde(remote = "IpVersion")]
enum Version {
    V4,
    V6,
}
