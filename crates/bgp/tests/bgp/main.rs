//! Tests the crate through its public interface, in virtual time.

mod administration;
mod attributes;
mod collisions;
mod corruption;
mod damping;
mod drafts;
mod encoding;
mod framing;
mod handshake;
mod pair;
mod relaying;
mod restart;
mod routes;
mod sending;
mod timers;
