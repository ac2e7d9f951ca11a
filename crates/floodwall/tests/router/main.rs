//! Tests every action on real packets, through a router of namespaces that runs the real binary.
//!
//! Tests run on both XDP and tc, and send both IPv4 and IPv6, with the notation of `addresses`.

mod addresses;
mod bulk;
mod cleanup;
mod continuity;
mod devices;
mod groups;
mod guard;
mod interfaces;
mod limits;
mod marks;
mod network;
mod observe;
mod privilege;
mod probe;
mod redirects;
mod rules;
mod samples;
mod soak;
mod targets;
