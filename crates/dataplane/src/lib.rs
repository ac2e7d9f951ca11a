//! Enforces Flowspec rules in XDP.
//!
//! A [`Filter`] keeps a [classifier](floodwall_classifier)'s index in kernel memory, where one
//! fixed BPF program walks it for each packet. A [`PrivilegedHelper`] does everything that needs
//! capabilities. Linux 6.1 or later is required.

mod attach;
#[cfg(feature = "testing")]
pub mod decoders;
mod error;
mod filter;
mod host;
mod maps;
mod netlink;
mod privsep;
mod restart;
mod routes;
mod sys;

pub use attach::{Hook, InterfaceConfig, InterfaceStatus, detach_leftovers, interface_indexes};
pub use error::Error;
pub use filter::Filter;
pub use floodwall_classifier::{MEMBERS, NO_MEMBER, Placement, Unenforced, Verdict, VrfScope};
pub use host::missing_capabilities;
pub use maps::counters::{Counter, Totals};
pub use maps::samples::{FilterVerdict, Sample};
pub use maps::settings::FilterSettings;
pub use maps::traffic::{TrafficBatch, TrafficSample, TrafficSampler};
pub use netlink::{NetlinkChanges, NetlinkWatcher};
pub use privsep::{
    AllowedResources, CommandFailure, CommandRequest, CommandRunner, HelperConfig, PortBinder,
    PrivilegedHelper, RedirectClient, privilege,
};
pub use restart::journal::{Author, InheritedRule};
pub use restart::{InheritedState, NamespaceLock};
pub use routes::{RedirectTarget, RouteSettings, RoutingTable, Unroutable, remove_all_routes};
pub use sys::{dropped_datagrams, heap, release_code_pages, tcp};
#[cfg(feature = "testing")]
pub use {attach::tcx_program_ids, filter::test_run::*, routes::RouteManager};

#[cfg(target_endian = "big")]
compile_error!("the index is laid out for little-endian hosts");
