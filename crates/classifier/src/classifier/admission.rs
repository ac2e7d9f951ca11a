//! Charges a new rule against the lookup-cost limits, before it is staged.

use floodwall_flowspec::Nlri;

use super::Classifier;
use crate::bucket_key::BucketKey;
use crate::cost_limit::Headroom;
use crate::pattern::CompiledRule;
use crate::steps;

impl Classifier {
    /// Returns whether the rule fits in each of these buckets. Publishing corrects any overcharge.
    pub(super) fn admit(
        &mut self,
        nlri: &Nlri,
        rules: &[(BucketKey, CompiledRule)],
        is_change: bool,
        is_customers: bool,
    ) -> bool {
        let fits = |this: &mut Self| {
            (rules.iter()).all(|(key, rule)| this.fits(*key, nlri, rule, is_change, is_customers))
        };
        // Staged rules are charged as if one packet met them all. In a tree they may cost less.
        fits(self) || {
            self.publish_staged();
            fits(self)
        }
    }

    fn fits(
        &mut self,
        key: BucketKey,
        nlri: &Nlri,
        rule: &CompiledRule,
        is_change: bool,
        is_customers: bool,
    ) -> bool {
        let cost = rule.cost(&self.memory);
        let old = is_change.then(|| self.rule(&key, nlri)).flatten();
        old.is_some_and(|old| old.patterns == rule.patterns && old.cost(&self.memory) >= cost)
            || self.charge(key, cost, |headroom| {
                headroom.is_allowed(is_change, is_customers)
            })
    }

    /// Adds `cost` to a bucket's charge and returns true, if `allowed` accepts the new headroom.
    pub(super) fn charge(
        &mut self,
        key: BucketKey,
        cost: u32,
        allowed: impl Fn(Headroom) -> bool,
    ) -> bool {
        let parent = key
            .source
            .and_then(|_| self.buckets.get(&key.without_source()));
        let parent = parent.map_or(0, |parent| parent.charge);
        let bucket = self.buckets.entry(key).or_default();
        let (old, new) = (bucket.charge, bucket.charge.max(steps::ENTRY) + cost);
        if !allowed(self.cost_limits.charge(&key, parent, [old, new])) {
            self.cost_limits.charge(&key, parent, [new, old]);
            if bucket.entry().is_none() && !bucket.dirty {
                self.buckets.swap_remove(&key);
            }
            return false;
        }
        bucket.charge = new;
        if !std::mem::replace(&mut bucket.dirty, true) {
            self.dirty.push(key);
        }
        true
    }
}
