//! Every request to the privileged helper, and its replies.

use std::time::Duration;

use floodwall_classifier::VrfScope;
use floodwall_flowspec::IpVersion;
use serde::{Deserialize, Serialize};

use super::config::AllowedResources;
use crate::attach::{InterfaceConfig, InterfaceStatus, SteeringNeeds};
use crate::maps::program::Capacity;
use crate::maps::settings::Variant;
use crate::restart::PinnedState;
use crate::routes::{RedirectTarget, RoutingTable, Unroutable};

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Takes the namespace lock. The reply carries the earlier daemon's journal, if there is one.
    Lock,
    Permit(AllowedResources),
    /// Does nothing. The reply shows that the helper is not stuck.
    Ping,
    /// The reply carries the samples' ring buffer, and the two maps for grace periods.
    CreateMaps,
    /// The reply carries the program's maps of rules and counters.
    LoadProgram {
        capacity: Capacity,
        variant: Variant,
    },
    /// Puts the program that was loaded last on every hook.
    ActivateProgram,
    /// Puts the previous program back, after `ActivateProgram` has failed.
    RestoreProgram,
    /// The reply carries the active program's ring buffer of traffic samples, and their rate.
    TrafficMaps,
    EnforceIpv6(Scoped<bool>),
    /// As `EnforceIpv6`, for the interface with this member number.
    EnforceIpv6OnMember(u16, bool),
    /// Sets how long the detector's rules outlive the daemon.
    SetDetectorHold(Duration),
    /// The reply carries an array of this many words.
    CreateJournal(usize),
    /// Pins the array that was created last.
    PinJournal,
    UnpinJournal,
    /// Adopts an earlier daemon's hooks, and changes none yet.
    AdoptHooks(Vec<InterfaceConfig>),
    StartHooks(SteeringNeeds),
    SyncHooks(Vec<InterfaceConfig>, SteeringNeeds),
    Statuses,
    /// Fails if some interface cannot steer.
    CheckSteering,
    /// Removes every hook and pin.
    Detach,
    /// Releases the lock, and leaves the filter to linger if it can.
    Unlock,
    AcquireRoute(RedirectRoute),
    ReleaseRoute(RedirectRoute),
    RefreshRoutes,
    /// Tells the program which addresses each scope's table delivers to this host.
    FindOwnNetworks(Vec<Scoped<RoutingTable>>),
    RemoveLeftoverRoutes,
    RemoveAllRoutes,
}

#[derive(Serialize, Deserialize)]
pub enum Response {
    Done,
    Locked {
        linger: Duration,
        pinned: Option<PinnedState>,
    },
    /// Whether the filter's state is pinned, and so outlives the process.
    HooksAdopted(bool),
    Statuses(Vec<InterfaceStatus>),
    /// The bits and length of each prefix.
    OwnNetworks(Vec<(u128, u8)>),
    Mark(Result<u32, Unroutable>),
    Refreshed {
        changed: Vec<(RedirectRoute, Result<u32, Unroutable>)>,
        is_idle: bool,
    },
}

/// A value that applies to one scope.
#[derive(Serialize, Deserialize)]
pub struct Scoped<T>(
    #[serde(with = "crate::attach::scope_number")] pub VrfScope,
    pub T,
);

/// The route to a redirect target, for the traffic of one IP version.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RedirectRoute(#[serde(with = "Version")] pub IpVersion, pub RedirectTarget);

#[derive(Serialize, Deserialize)]
#[serde(remote = "IpVersion")]
enum Version {
    V4,
    V6,
}
