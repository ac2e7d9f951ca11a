//! All that a warden can be asked, and what it answers.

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
    /// Answered with the earlier daemon's journal, if there is one.
    Claim,
    Permit(AllowedResources),
    /// Answered with the ring of samples, and the two maps of a [`Grace`](crate::maps::grace::Grace).
    Open,
    /// Answered with the maps of [`Program::shared_maps`](crate::maps::program::Program::shared_maps).
    LoadProgram {
        capacity: Capacity,
        has_observers: bool,
    },
    /// Puts the program that was loaded last on every hook.
    Advance,
    /// Puts the one before it back, after that has failed.
    Retreat,
    EnforceIpv6(Scoped<bool>),
    /// Answered with an array of this many words.
    MakeJournal(usize),
    /// Pins the array that was made last.
    PinJournal,
    UnpinJournal,
    /// Takes charge of the hooks that are there, and changes none yet.
    TakeCharge(Vec<InterfaceConfig>),
    Start(Steering),
    Arrange(Vec<InterfaceConfig>, Steering),
    Statuses,
    /// Fails if some interface cannot steer.
    CheckSteering,
    /// Removes every hook and pin.
    Detach,
    /// Gives up the claim, and leaves the filter to linger if it can.
    Release,
    AcquireWay(Course),
    ReleaseWay(Course),
    RefreshWays,
    /// Tells the program what each scope's table delivers to this host.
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
    /// Whether what outlives the process is pinned.
    InCharge(bool),
    Statuses(Vec<InterfaceStatus>),
    Mark(Result<u32, Unroutable>),
    Refreshed {
        changed: Vec<(Course, Result<u32, Unroutable>)>,
        is_idle: bool,
    },
}

/// Something that holds in one scope.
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
