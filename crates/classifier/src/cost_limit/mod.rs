//! The lookup-cost limits, which bound the work that the rules can cause for one packet.
//!
//! Cost is counted in [`steps`]. Every bucket is charged for the longest walk through it. A
//! destination costs as much as its own bucket and those of its sources that one packet may meet.
//! The destinations that can match one address share a limit.

mod nested;
mod trie_cost;

use floodwall_flowspec::{IpVersion, Prefix};
use foldhash::HashMap;

use self::nested::NestedCosts;
use self::trie_cost::TrieCost;
use crate::bucket_key::BucketKey;
use crate::layout::VrfScope;
use crate::steps;

/// The cost that each destination prefix may have whatever the others do. It is not recorded.
const FREE_STEPS: u32 = 24;
/// The limit for all the prefixes that match one address, beyond their free steps.
const NESTED_LIMIT: u32 = 4096;
/// A shorter prefix gets up to this much more, so that those within it cannot take all its room.
const SHORTER_PREFIX_EXTRA: u32 = 2048;
/// Customers' rules may use only this much of it, so that they leave room for the operator's.
const CUSTOMER_LIMIT: u32 = NESTED_LIMIT / 2;
/// The limit for the destinations that may match any address: with an offset, the /0, and none.
const ANY_ADDRESS_LIMIT: u32 = 8192;
/// The part of that limit which prefixes with an offset cannot use.
const NO_OFFSET_RESERVE: u32 = 2048;
/// Reserved for existing rules whose new actions cost more.
const CHANGE_RESERVE: u32 = 512;

/// The most steps that any packet takes among the rules of one scope. No step reads over 12 words.
pub const MAX_STEPS: u32 = 128 * (FREE_STEPS + steps::NODE)
    + NESTED_LIMIT
    + SHORTER_PREFIX_EXTRA
    + ANY_ADDRESS_LIMIT
    + 2 * CHANGE_RESERVE;

/// The state of a bucket's cost limit after a new charge.
pub struct Headroom {
    /// Whether some packet may take more steps than before.
    has_risen: bool,
    /// The steps that are left.
    room: i64,
    /// The steps that are used, beyond the free ones.
    taken: u32,
}

impl Headroom {
    pub fn is_allowed(&self, is_change: bool, is_customers: bool) -> bool {
        let reserve = if is_change { CHANGE_RESERVE } else { 0 };
        let fits = match is_customers {
            true => self.taken <= CUSTOMER_LIMIT + reserve,
            false => self.room + i64::from(reserve) >= 0,
        };
        fits || !self.has_risen
    }

    pub fn room(&self) -> u32 {
        self.room.try_into().unwrap_or(0)
    }
}

#[derive(Default)]
struct DestinationCosts {
    nested: NestedCosts,
    any_address: TrieCost,
}

#[derive(Default)]
pub struct CostLimits {
    /// The cost of each destination's sources, if it has any.
    sources: HashMap<BucketKey, TrieCost>,
    destinations: HashMap<(VrfScope, IpVersion), DestinationCosts>,
}

impl CostLimits {
    /// Changes a bucket's charge from `old` to `new`, where zero means no bucket. For a bucket with
    /// a source, `parent` is the charge of its destination's own bucket.
    pub fn charge(&mut self, key: &BucketKey, parent: u32, [old, new]: [u32; 2]) -> Headroom {
        let costs = if key.source.is_some() {
            let sources = self.sources.entry(key.without_source()).or_default();
            let before = sources.steps();
            sources.set_cost(key.source, key.version, [old, new]);
            let after = sources.steps();
            if after == 0 {
                self.sources.remove(&key.without_source());
            }
            [before, after].map(|sources| destination_cost(parent, sources))
        } else {
            let sources = self.sources.get(key).map_or(0, TrieCost::steps);
            [old, new].map(|own| destination_cost(own, sources))
        };
        self.set_destination_cost(key, costs, old == new)
    }

    /// Changes a destination's cost. For a cost within `FREE_STEPS`, the headroom counts only the
    /// free steps that are left, unless `exact` is set.
    fn set_destination_cost(
        &mut self,
        key: &BucketKey,
        [old, new]: [u32; 2],
        exact: bool,
    ) -> Headroom {
        let nested = (key.destination).filter(|prefix| prefix.offset() == 0 && prefix.length() > 0);
        if nested.is_some() && old.max(new) <= FREE_STEPS && !exact {
            return Headroom {
                has_risen: false,
                room: (FREE_STEPS - new).into(),
                taken: 0,
            };
        }
        let all = (self.destinations.entry((key.scope, key.version))).or_default();
        let (has_risen, taken) = match nested {
            Some(prefix) => (
                new > old.max(FREE_STEPS),
                all.nested.set(prefix, new.saturating_sub(FREE_STEPS)),
            ),
            None => {
                let before = all.any_address.steps();
                all.any_address
                    .set_cost(key.destination, key.version, [old, new]);
                (all.any_address.steps() > before, all.any_address.steps())
            }
        };
        Headroom {
            has_risen,
            room: i64::from(limit(key.destination)) - i64::from(taken),
            taken,
        }
    }
}

/// Returns a destination's cost. Sources need its entry, even if it has no rules of its own.
fn destination_cost(own: u32, sources: u32) -> u32 {
    match sources {
        0 => own,
        _ => own.max(steps::ENTRY) + sources,
    }
}

fn limit(destination: Option<Prefix>) -> u32 {
    match destination {
        Some(prefix) if prefix.offset() > 0 => ANY_ADDRESS_LIMIT - NO_OFFSET_RESERVE,
        Some(prefix) if prefix.length() > 0 => {
            let width = u32::from(prefix.version().width());
            NESTED_LIMIT + SHORTER_PREFIX_EXTRA * (width - u32::from(prefix.length())) / width
        }
        _ => ANY_ADDRESS_LIMIT,
    }
}
