//! Finds the busiest sources in constant memory.
//!
//! Each source hashes to a bucket of a few slots. A new source takes the slot of lowest weight and
//! inherits that weight (the Space-Saving algorithm), so forged sources cannot evict a busy one.

use std::cmp::Reverse;
use std::hash::BuildHasher;
use std::net::IpAddr;

use foldhash::fast::FixedState;
use serde::Serialize;

const BUCKETS: usize = 1024;
const SLOTS: usize = 4;
const SHOWN: usize = 10;

/// A source address, and its traffic that passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Talker {
    /// The source address.
    pub source: IpAddr,
    /// Packets from the source.
    pub packets: u64,
    /// The bytes of those packets.
    pub bytes: u64,
    /// If false, the source may have sent more before it got a slot.
    pub exact: bool,
}

#[derive(Clone, Copy, Default)]
struct Bucket {
    /// The hash of each slot's source, which is faster to compare than the address.
    hashes: [u64; SLOTS],
    weights: [u64; SLOTS],
    talkers: [Option<Talker>; SLOTS],
}

pub struct TopTalkers(Vec<Bucket>);

impl TopTalkers {
    pub fn new() -> Self {
        Self(vec![Bucket::default(); BUCKETS])
    }

    #[inline]
    pub fn count(&mut self, source: IpAddr, bytes: u64) {
        let hash = FixedState::default().hash_one(source);
        let bucket = &mut self.0[(hash >> 32) as usize % BUCKETS];
        for slot in 0..SLOTS {
            if bucket.hashes[slot] == hash
                && let Some(talker) = &mut bucket.talkers[slot]
                && talker.source == source
            {
                talker.packets += 1;
                talker.bytes += bytes;
                bucket.weights[slot] += 1;
                return;
            }
        }
        let slot = (0..SLOTS)
            .min_by_key(|&slot| bucket.weights[slot])
            .unwrap_or(0);
        let exact = bucket.weights[slot] == 0;
        bucket.talkers[slot] = Some(Talker {
            source,
            packets: 1,
            bytes,
            exact,
        });
        bucket.hashes[slot] = hash;
        bucket.weights[slot] += 1;
    }

    pub fn top(&self) -> Vec<Talker> {
        let mut all = Vec::from_iter(self.0.iter().flat_map(|bucket| bucket.talkers).flatten());
        all.sort_unstable_by_key(|one| (Reverse((one.packets, one.bytes)), one.source));
        all.truncate(SHOWN);
        all
    }
}
