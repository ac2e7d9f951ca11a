//! The prefixes that a token is confined to.

use std::ops::Deref;
use std::sync::Arc;

use floodwall_flowspec::Prefix;

/// Prefixes without offsets, in the order that they were given. Cheap to clone and to search.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PrefixList {
    given: Arc<[Prefix]>,
    /// The prefixes that lie within no other, sorted by address.
    outermost: Arc<[Prefix]>,
}

impl PrefixList {
    /// Whether `inner` lies within one of the prefixes.
    pub fn covers(&self, inner: Prefix) -> bool {
        let start = |prefix: &Prefix| (prefix.version(), prefix.bits());
        let after = (self.outermost).partition_point(|outer| start(outer) <= start(&inner));
        (self.outermost[..after].last()).is_some_and(|outer| outer.encloses(&inner))
    }
}

impl FromIterator<Prefix> for PrefixList {
    fn from_iter<T: IntoIterator<Item = Prefix>>(prefixes: T) -> Self {
        let mut sorted = Vec::from_iter(prefixes);
        let given = sorted[..].into();
        sorted.sort_unstable_by_key(|prefix| (prefix.version(), prefix.bits(), prefix.length()));
        sorted.dedup_by(|inner, outer| outer.encloses(inner));
        let outermost = sorted.into();
        Self { given, outermost }
    }
}

impl Deref for PrefixList {
    type Target = [Prefix];

    fn deref(&self) -> &[Prefix] {
        &self.given
    }
}

#[cfg(test)]
mod tests {
    use floodwall_syntax::parse_prefix;

    use super::*;

    #[test]
    fn every_choice_of_nested_prefixes_covers_what_one_of_them_contains() {
        let all = "10.0.0.0/24 10.0.0.0/8 10.0.1.0/24 10.0.1.7 11.0.0.0/8 10.0.0.0/7 a00::/8 ::/0";
        let all = Vec::from_iter(all.split(' ').map(|text| parse_prefix(text).unwrap()));
        for choice in 0..1 << all.len() {
            let chosen = (0..all.len()).filter(|at| choice >> at & 1 == 1);
            let list = PrefixList::from_iter(chosen.map(|at| all[at]));
            for inner in &all {
                let expected = list.iter().any(|outer| outer.encloses(inner));
                assert_eq!(list.covers(*inner), expected, "{inner} in {list:?}");
            }
        }
    }
}
