//! The queries about one rule: is it shadowed, redundant, in conflict, or missed by a neighbour?

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use floodwall_flowspec::Actions;

use super::region::Region;
use super::search::{OverLimit, RuleSearch, SearchResult, WalkPair};

/// A list of up to this many shadowing rules is reduced to those that are really needed.
const MAX_REDUCED: usize = 8;

/// The rank of the rule that wins, and packets that it takes.
type Conflict = (usize, Region);

impl<'a> RuleSearch<'a> {
    /// Returns the ranks of the rules that share a packet with this rule.
    pub fn overlapping(&mut self) -> Result<BTreeSet<usize>, OverLimit> {
        let (boxes, mut ranks) = (&self.ranked.boxes, BTreeSet::new());
        self.find_any(|search, region| {
            let near = search.overlapping_boxes(&region, |_| true)?;
            ranks.extend(near.into_iter().map(|id| boxes[id].rank));
            Ok(None::<()>)
        })?;
        Ok(ranks)
    }

    /// Finds packets of this rule that no earlier rule takes.
    pub fn reachable(&mut self) -> SearchResult<Region> {
        let (rules, rank) = (&self.ranked.rules, self.rank);
        let blocks = |other: usize| other < rank && rules[other].ends_walk();
        self.probe_then_find(|search, region| search.find_unmatched(region, blocks))
    }

    /// Returns whether earlier rules take all this rule's packets. If so, `involved` lists them.
    pub fn is_shadowed(&mut self) -> Result<bool, OverLimit> {
        if self.reachable()?.is_some() {
            return Ok(false);
        }
        let mut needed = std::mem::take(&mut self.involved);
        if needed.len() <= MAX_REDUCED {
            for spare in needed.clone() {
                let blocks = |other: usize| other != spare && needed.contains(&other);
                let missed = self.find_any(|it, region| it.find_unmatched(region, blocks))?;
                if missed.is_none() {
                    needed.remove(&spare);
                }
            }
        }
        self.involved = needed;
        Ok(true)
    }

    /// Returns whether the other `present` rules would do the same. If so, `involved` lists them.
    ///
    /// A rule with no action exists to count, or to precede future rules. So an accept is redundant
    /// only if another rule accepts its packets, and a bare `continue` never is.
    pub fn is_redundant(&mut self, present: impl Fn(usize) -> bool) -> Result<bool, OverLimit> {
        let (rank, rules) = (self.rank, &self.ranked.rules);
        let actions = &rules[rank].actions;
        let only_counts = Actions {
            continues: true,
            ..Actions::default()
        };
        if *actions == only_counts {
            return Ok(false);
        }
        let accepts = *actions == Actions::default();
        let matters = |walks: &WalkPair| {
            walks.with.treatment != walks.without.treatment
                || accepts && walks.without.ended_by.is_none()
        };
        let the_rest = |other: usize| (other != rank).then(|| &rules[other].actions);
        let found =
            self.probe_then_find(|it, part| it.compare_walks(part, &present, the_rest, matters))?;
        Ok(found.is_none())
    }

    /// Finds a rule that takes some of this rule's packets against the file's order, where just one
    /// of the two drops. Without a file, any such rule counts that is not wholly inside this one.
    pub fn find_conflict(&mut self, suspect: impl Fn(usize) -> bool) -> SearchResult<Conflict> {
        let (ranked, rank) = (self.ranked, self.rank);
        let loser = &ranked.rules[rank];
        if !loser.ends_walk() {
            return Ok(None);
        }
        let opposites = &ranked.trees(rank)[usize::from(!loser.actions.drop)];
        self.find_any(|search, region| {
            let found = opposites.visit(&region, |id| {
                let is_suspect = suspect(ranked.boxes[id].rank);
                match is_suspect.then(|| search.conflict_with(&region, id)) {
                    None | Some(Ok(None)) => ControlFlow::Continue(()),
                    Some(found) => ControlFlow::Break(found),
                }
            });
            found.break_value().unwrap_or(Ok(None))
        })
    }

    fn conflict_with(&mut self, region: &Region, id: usize) -> SearchResult<Conflict> {
        self.spend(1)?;
        let (ranked, rules) = (self.ranked, &self.ranked.rules);
        let (winner, order) = (ranked.boxes[id].rank, rules[self.rank].file_order);
        let can_win = winner < self.rank && rules[winner].ends_walk();
        if !can_win || rules[winner].file_order < order || !self.overlaps(region, id) {
            return Ok(None);
        }
        let is_exception = order.is_none() && self.contains_rule(winner)?;
        let Some(both) = region.and(&ranked.boxes[id]).filter(|_| !is_exception) else {
            return Ok(None);
        };
        // The packets must reach the winner in the RFC's order, and this rule in the file's.
        let blocks = |other: usize| {
            rules[other].ends_walk() && (other < winner || rules[other].file_order < order)
        };
        let taken = self.find_unmatched(both, blocks)?;
        Ok(taken.map(|region| (winner, region)))
    }

    /// Returns whether this rule matches every packet that rule `inner` matches.
    fn contains_rule(&mut self, inner: usize) -> Result<bool, OverLimit> {
        let (ranked, rank) = (self.ranked, self.rank);
        for region in ranked.regions(inner) {
            if (self.find_unmatched(region, |other| other == rank)?).is_some() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Finds packets of this rule that a neighbour treats differently. `there` gives each rule's
    /// actions at the neighbour, if it has the rule. Packets that it would drop are preferred.
    pub fn find_lost(
        &mut self,
        there: impl Fn(usize) -> Option<&'a Actions>,
    ) -> SearchResult<(Region, WalkPair<'a>)> {
        let rule = &self.ranked.rules[self.rank];
        let mut find = |wanted: fn(&WalkPair) -> bool| {
            self.probe_then_find(|it, region| it.compare_walks(region, |_| true, &there, wanted))
        };
        if rule.ends_walk()
            && !rule.actions.drop
            && let Some(found) = find(|walks| walks.without.treatment.drop)?
        {
            return Ok(Some(found));
        }
        find(|walks| walks.with.treatment != walks.without.treatment)
    }
}
