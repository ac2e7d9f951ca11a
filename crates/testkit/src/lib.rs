//! Rules, frames and test hosts for floodwall's own tests and benchmarks.

#[cfg(feature = "e2e")]
pub mod e2e;
mod frames;
pub mod host;
pub mod nasty;
mod tangle;
pub mod workloads;

pub use fastrand::Rng;
pub use frames::{Wrapping, frame};
pub use tangle::{Mix, Tangle};

/// The seed of every random test: `FLOODWALL_SEED`, or else always the same.
pub fn seed() -> u64 {
    std::env::var("FLOODWALL_SEED")
        .map_or(1, |seed| seed.parse().expect("FLOODWALL_SEED is a number"))
}
