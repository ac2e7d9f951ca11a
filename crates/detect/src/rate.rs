//! Rates of traffic.

use std::iter::Sum;
use std::ops::{Add, Mul};

/// A rate of traffic, estimated from samples.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Rate {
    /// Packets a second.
    pub packets: f64,
    /// Bits a second, counted from the IP header on.
    pub bits: f64,
}

impl Rate {
    /// Returns how far this rate is above `other`, and zero where it is below.
    pub fn above(self, other: Self) -> Self {
        Self {
            packets: (self.packets - other.packets).max(0.0),
            bits: (self.bits - other.bits).max(0.0),
        }
    }

    /// Returns the higher packet rate and the higher bit rate.
    pub fn max(self, other: Self) -> Self {
        Self {
            packets: self.packets.max(other.packets),
            bits: self.bits.max(other.bits),
        }
    }
}

impl Add for Rate {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            packets: self.packets + other.packets,
            bits: self.bits + other.bits,
        }
    }
}

impl Mul<f64> for Rate {
    type Output = Self;

    fn mul(self, factor: f64) -> Self {
        Self {
            packets: self.packets * factor,
            bits: self.bits * factor,
        }
    }
}

impl Sum for Rate {
    fn sum<I: Iterator<Item = Self>>(rates: I) -> Self {
        rates.fold(Self::default(), Add::add)
    }
}

/// Rounds packets a second up to a limit that reads well: two significant figures, and at least 10.
pub fn round_limit(rate: f64) -> f32 {
    let rate = (rate.ceil() as u64).clamp(10, 1_000_000_000_000);
    rate.next_multiple_of(10_u64.pow(rate.ilog10() - 1)) as f32
}
