//! The RIB: stores Flowspec rules, selects the best path of each, and exports it. It does no I/O.
//!
//! A [`Rib`] takes session events and local rules. It reports each [`RibChange`] for the filter,
//! and writes UPDATEs to the neighbours' [`SendQueues`]. It keeps a [`Path`] from each source of a
//! rule (the Adj-RIBs-In), and validates that on arrival and whenever its unicast routes change.
//! The best valid paths form the Loc-RIB. The text of a [`PathStatus`] is built only on request.

mod decision;
mod entry;
mod export;
mod guard;
mod id;
mod import;
mod path;
mod paths;
mod peer;
pub mod policy;
mod rules;
mod settings;
mod standing;
mod table;
mod unicast;
mod validation;

pub use entry::Entry;
pub use export::{Outlet, Withheld};
pub use id::{IdPrefix, NotAnId, RuleId};
pub use path::{Neighbor, Path};
pub use policy::{Policy, Prepared, Refusal};
pub use settings::{NeighborSettings, Settings, Validation, Vrf};
pub use standing::{Standing, State};
pub use table::{
    Census, Change, Delivery, Emit, Glimpse, LocalRule, NeighborCensus, News, NotOriginated, Rib,
};
pub use unicast::{Claim, Clause, Unicast};
