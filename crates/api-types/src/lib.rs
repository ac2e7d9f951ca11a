//! The requests and results of floodwall's API, shared by the daemon and its clients.
//!
//! Field names and schema names are an interface that later releases must keep. A result's `Option`
//! is sent as `null`, and has `#[schema(required)]` so that the OpenAPI document says so.
#![expect(missing_docs, reason = "docs/reference describes each field")]

mod analysis;
mod attacks;
mod backup;
mod blackholes;
mod customers;
mod delivery;
mod fleet;
mod flows;
mod local_rules;
mod log;
mod neighbor_control;
mod neighbors;
mod notify;
mod problem;
mod reload;
mod rule_changes;
mod rule_set;
mod rules;
mod sflow_export;
mod status;
mod tokens;
mod traffic;

pub use analysis::*;
pub use attacks::*;
pub use backup::*;
pub use blackholes::*;
pub use customers::*;
pub use delivery::*;
pub use fleet::*;
pub use flows::*;
pub use local_rules::*;
pub use log::*;
pub use neighbor_control::*;
pub use neighbors::*;
pub use notify::*;
pub use problem::*;
pub use reload::*;
pub use rule_changes::*;
pub use rule_set::*;
pub use rules::*;
pub use sflow_export::*;
pub use status::*;
pub use tokens::*;
pub use traffic::*;

/// The start of the path of every route but `/metrics`, `/healthz`, the console and [`EXABGP_ROUTE`].
pub const PREFIX: &str = "/api/v1";
/// The route for ExaBGP's commands. It is outside [`PREFIX`], as ExaBGP defines its format.
pub const EXABGP_ROUTE: &str = "/exabgp";
