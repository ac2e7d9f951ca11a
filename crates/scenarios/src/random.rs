//! Random values that depend only on a key, so that the simulator need not remember its flows.

use std::net::IpAddr;

use fastrand::Rng;
use floodwall_flowspec::Prefix;

/// Derives a new key from a key and a number.
pub fn derive(key: u64, number: u64) -> u64 {
    Rng::with_seed(key ^ number.wrapping_mul(0x9e37_79b9_7f4a_7c15)).u64(..)
}

/// Returns the generator for a key and a number.
pub fn keyed(key: u64, number: u64) -> Rng {
    Rng::with_seed(derive(key, number))
}

/// Picks a number below `count`. A `skew` of 1 picks evenly; with 3, the first hundredth of the
/// numbers get a fifth of the picks.
pub fn skewed(rng: &mut Rng, count: u32, skew: i32) -> u64 {
    (rng.f64().powi(skew) * f64::from(count)) as u64
}

/// Returns a value from -1 to 1 that moves steadily to a new random value at each whole `position`.
pub fn drift(key: u64, position: f64) -> f64 {
    let at = |step: u64| keyed(key, step).f64() * 2.0 - 1.0;
    let (step, part) = (position as u64, position.fract());
    at(step) * (1.0 - part) + at(step + 1) * part
}

/// Returns a random address of `prefix`.
pub fn address_in(prefix: Prefix, rng: &mut Rng) -> IpAddr {
    let bits = prefix.bits() | rng.u128(..) & !prefix.mask();
    match prefix.address() {
        IpAddr::V4(_) => IpAddr::from(((bits >> 96) as u32).to_be_bytes()),
        IpAddr::V6(_) => IpAddr::from(bits.to_be_bytes()),
    }
}
