//! Tests every action on real packets, through a router of namespaces that runs the real binary.
//!
//! Tests run on both XDP and tc, and send both IPv4 and IPv6, with the notation of `addresses`.

mod bulk;
mod continuity;
mod devices;
mod guard;
mod interfaces;
mod leaving;
mod limits;
mod marks;
mod names;
mod network;
mod observe;
#[path = "../traffic/packets.rs"]
pub mod packets;
mod privilege;
mod probe;
mod redirects;
mod rules;
mod samples;
#[path = "../traffic/script.rs"]
pub mod script;
mod soak;
#[path = "../support/mod.rs"]
pub mod support;
mod targets;
#[path = "../traffic/wire.rs"]
pub mod wire;
