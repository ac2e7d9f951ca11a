//! Searches for rules by id or by address, a bounded amount of work at a time.

use std::ops::RangeInclusive;

use floodwall_flowspec::{IpVersion, Nlri, Prefix};

use crate::IdPrefix;
use crate::rule_store::sorted::{Entry, NO_PREFIX, Node, Order};
use crate::rule_store::{RuleIndex, RuleStore};

type Keys = RangeInclusive<u128>;
const ANY: Keys = 0..=u128::MAX;

/// A search, and how far [`Rib::search`](crate::Rib::search) has taken it.
///
/// It finds the rules that its constructor names, and may find others near them, so the caller must
/// test each. A rule that exists throughout is found once; one that comes or goes meanwhile may be
/// missed, or found twice.
#[derive(Default)]
pub struct RuleSearch {
    /// The next index, in a search for every rule.
    next_index: Option<usize>,
    /// What is left to read. The last comes first.
    spans: Vec<Span>,
    /// The keys that `SecondKey` refers to.
    second_keys: Vec<Keys>,
    /// How far an order was behind after the last step, and how often that figure has not fallen.
    lag: Option<(usize, u32)>,
}

/// A range of one order.
#[derive(Clone, Copy)]
struct Span {
    order: Order,
    version: IpVersion,
    first: Entry,
    last: [u128; 2],
    second: SecondKey,
}

/// Which entries of a span are wanted, by their second key.
#[derive(Clone, Copy, PartialEq)]
enum SecondKey {
    Any,
    /// The span has one first key, so the wanted entries are in ranges too.
    Listed,
    Unlisted,
}

impl RuleSearch {
    /// Finds every rule.
    pub fn all() -> Self {
        Self {
            next_index: Some(0),
            ..Self::default()
        }
    }

    /// Finds the rules whose ids begin with `prefix`.
    pub fn by_id(prefix: &IdPrefix) -> Self {
        let span = Span::new(Order::Id, IpVersion::V4, prefix.keys(), ANY);
        Self::of(vec![span], Vec::new())
    }

    /// Finds the rules whose destination lies within one of `prefixes`, lowest address first.
    pub fn within(prefixes: &[Prefix]) -> Self {
        let nodes = prefixes.iter().map(|&prefix| Node::of(prefix));
        let mut ranges = Vec::from_iter(nodes.map(|node| (node.version, node.subtree())));
        ranges.sort_by_key(|(version, keys)| (*version, *keys.start(), !keys.end()));
        ranges.dedup_by(|inner, outer| inner.0 == outer.0 && outer.1.contains(inner.1.start()));
        let span = |(version, keys)| Span::new(Order::Destination, version, keys, ANY);
        Self::of(ranges.into_iter().map(span).collect(), Vec::new())
    }

    /// Finds the rules that have a destination or a source which overlaps `prefix`.
    pub fn naming(prefix: Prefix) -> Self {
        let node = Node::of(prefix);
        let overlapping = Vec::from_iter(node.ancestors().map(one).chain([node.subtree()]));
        let spans = overlapping.iter().flat_map(|keys| {
            let span = |order| Span::new(order, node.version, keys.clone(), ANY);
            // A rule whose destination overlaps too must not be found twice.
            let by_source = span(Order::Source).with(SecondKey::Unlisted);
            [span(Order::Destination), by_source]
        });
        Self::of(spans.collect(), overlapping)
    }

    /// Finds what [`naming`](Self::naming) does, and the rules of that IP version with no destination.
    pub fn naming_or_any_destination(prefix: Prefix) -> Self {
        let mut search = Self::naming(prefix);
        let span = Span::new(Order::Destination, prefix.version(), one(NO_PREFIX), ANY);
        search.spans.push(span);
        // They must not be found again by their source.
        search.second_keys.push(one(NO_PREFIX));
        search
    }

    /// Finds the rules whose addresses allow a packet from `source` to `destination`, where `None`
    /// is any address.
    pub fn overlapping(
        version: IpVersion,
        destination: Option<Prefix>,
        source: Option<Prefix>,
    ) -> Self {
        let (order, pair) = match destination.map_or(0, |it| it.length()) {
            0 if source.is_some() => (Order::Source, [source, destination]),
            _ => (Order::Destination, [destination, source]),
        };
        let [first, second] = pair.map(|it| it.map_or(Node::root(version), Node::of));
        let span = |keys| Span::new(order, version, keys, ANY);
        let around = ([first.key()].into_iter().chain(first.ancestors()))
            .chain([NO_PREFIX])
            .map(|key| span(one(key)).with(SecondKey::Listed));
        let inside = first.halves().into_iter().filter(|keys| !keys.is_empty());
        let second_keys = second.ancestors().chain([NO_PREFIX]).map(one);
        Self::of(
            around.chain(inside.map(span)).collect(),
            second_keys.chain([second.subtree()]).collect(),
        )
    }

    /// Finds the rules that have the same destination and source as `nlri`.
    pub fn same_addresses(nlri: &Nlri) -> Self {
        let (version, [first, second]) = Order::Destination.keys(nlri);
        let span = Span::new(Order::Destination, version, one(first), one(second));
        Self::of(vec![span], Vec::new())
    }

    /// Spares the search the rules that have no destination, where it can.
    pub fn with_destination(mut self) -> Self {
        (self.spans)
            .retain(|it| !matches!((it.order, it.last), (Order::Destination, [NO_PREFIX, _])));
        self
    }

    /// Returns whether the search has ended.
    pub fn is_done(&self) -> bool {
        self.next_index.is_none() && self.spans.is_empty()
    }

    fn of(mut spans: Vec<Span>, second_keys: Vec<Keys>) -> Self {
        spans.reverse();
        Self {
            spans,
            second_keys,
            ..Self::default()
        }
    }

    /// Does about `steps` of work, and returns the indexes that it found.
    pub(crate) fn advance(&mut self, rules: &mut RuleStore, mut steps: usize) -> Vec<RuleIndex> {
        if let Some(start) = self.next_index {
            let end = start.saturating_add(steps).min(rules.index_bound());
            self.next_index = (end < rules.index_bound()).then_some(end);
            return (start as RuleIndex..end as RuleIndex).collect();
        }
        let mut found = Vec::new();
        while steps > 0
            && let Some(&span) = self.spans.last()
            && self.catch_up(rules, span.order, steps)
        {
            self.spans.pop();
            let count = match span.second {
                SecondKey::Listed => 1,
                _ => steps.saturating_add(1),
            };
            let sorted = rules.sorted(span.order);
            let mut entries = sorted.range(span.version, span.first, span.last, count);
            if span.second == SecondKey::Listed {
                let part = |keys| Span::new(span.order, span.version, one(span.last[0]), keys);
                let wanted = self.second_keys.iter().filter(|_| !entries.is_empty());
                self.spans.extend(wanted.cloned().map(part));
                steps -= 1;
                continue;
            }
            if entries.len() > steps {
                (self.spans).extend(entries.pop().map(|first| Span { first, ..span }));
            }
            steps -= entries.len().max(1);
            let is_listed = |key| self.second_keys.iter().any(|keys| keys.contains(key));
            let wanted = (entries.iter())
                .filter(|([_, key], _)| span.second == SecondKey::Any || !is_listed(key));
            found.extend(wanted.map(|&(_, rule)| rule));
        }
        found
    }

    /// Works on an order that is behind the table, and returns whether it is up to date.
    fn catch_up(&mut self, rules: &mut RuleStore, order: Order, steps: usize) -> bool {
        // The work doubles whenever changes have outrun it, so that every search ends.
        let (before, stalls) = self.lag.unwrap_or((usize::MAX, 0));
        let left = rules.update_sorted(order, steps.saturating_mul(1 << stalls.min(20)));
        self.lag = (left > 0).then_some((left, stalls + u32::from(left >= before)));
        left == 0
    }
}

impl Span {
    fn new(order: Order, version: IpVersion, first_keys: Keys, second_keys: Keys) -> Self {
        Self {
            order,
            version,
            first: ([*first_keys.start(), *second_keys.start()], 0),
            last: [*first_keys.end(), *second_keys.end()],
            second: SecondKey::Any,
        }
    }

    fn with(self, second: SecondKey) -> Self {
        Self { second, ..self }
    }
}

fn one(key: u128) -> Keys {
    key..=key
}
