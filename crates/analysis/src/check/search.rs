//! Exact searches for a packet, which split a region (a set of packets) along the edges of rules.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::rc::Rc;
use std::time::Instant;

use floodwall_flowspec::Actions;

use super::groups::InterfaceKind;
use super::ranked::{RankedRules, RuleScope};
use super::region::{Region, RuleBox};
use super::treatment::WalkState;

/// The cost of splitting a region. Testing it against one box costs 1.
const SPLIT_STEPS: usize = 64;
const STEPS_PER_CLOCK_READ: usize = 1 << 16;

/// The search has reached its step limit or its deadline.
pub struct OverLimit;
pub type SearchResult<T> = Result<Option<T>, OverLimit>;

/// The same packets' walks with our rules, and with some rules missing or changed.
#[derive(Clone, Copy, Default)]
pub struct WalkPair<'a> {
    pub with: WalkState<'a>,
    pub without: WalkState<'a>,
}

/// The searches about the rule of rank `rank`, which share one step limit.
pub struct RuleSearch<'a> {
    pub ranked: &'a RankedRules,
    pub rank: usize,
    pub scope: RuleScope,
    interface: InterfaceKind,
    /// The ranks of the rules that have affected the result.
    pub involved: BTreeSet<usize>,
    steps: usize,
    deadline: Instant,
}

impl<'a> RuleSearch<'a> {
    pub fn new(ranked: &'a RankedRules, rank: usize, steps: usize, deadline: Instant) -> Self {
        Self {
            ranked,
            rank,
            scope: RuleScope::Global,
            interface: InterfaceKind::Ungrouped,
            involved: BTreeSet::new(),
            steps,
            deadline,
        }
    }

    pub fn spend(&mut self, steps: usize) -> Result<(), OverLimit> {
        let left = self.steps.checked_sub(steps).ok_or(OverLimit)?;
        let is_due = left / STEPS_PER_CLOCK_READ != self.steps / STEPS_PER_CLOCK_READ;
        self.steps = left;
        let is_late = is_due && Instant::now() >= self.deadline;
        if is_late { Err(OverLimit) } else { Ok(()) }
    }

    /// Calls `find` on each region of the rule, wherever it applies, until it finds something.
    pub fn find_any<T>(
        &mut self,
        mut find: impl FnMut(&mut Self, Region) -> SearchResult<T>,
    ) -> SearchResult<T> {
        let ranked = self.ranked;
        for &scope in &ranked.rules[self.rank].scopes {
            for &interface in ranked.interfaces(self.rank) {
                (self.scope, self.interface) = (scope, interface);
                for region in ranked.regions(self.rank) {
                    if let Some(found) = find(self, region)? {
                        return Ok(Some(found));
                    }
                }
            }
        }
        Ok(None)
    }

    /// Like [`find_any`](Self::find_any), but first tries one packet of each region. That is cheap,
    /// as few rules match one packet, and usually finds an answer.
    pub fn probe_then_find<T>(
        &mut self,
        find: impl Fn(&mut Self, Region) -> SearchResult<T>,
    ) -> SearchResult<T> {
        let version = self.ranked.rules[self.rank].version;
        let found = self.find_any(|search, region| find(search, region.sample(version)))?;
        self.involved.clear();
        found.map_or_else(|| self.find_any(find), |found| Ok(Some(found)))
    }

    /// Returns whether box number `id` overlaps `region` in the current scope and interface.
    pub fn overlaps(&self, region: &Region, id: usize) -> bool {
        let rule_box = &self.ranked.boxes[id];
        let rule = &self.ranked.rules[rule_box.rank];
        rule.scopes.contains(&self.scope)
            && rule.applies_on(self.interface)
            && region.overlaps(rule_box)
    }

    /// Returns the boxes of `wanted` rules that overlap `region`, in order of precedence.
    pub fn overlapping_boxes(
        &mut self,
        region: &Region,
        wanted: impl Fn(usize) -> bool,
    ) -> Result<Vec<usize>, OverLimit> {
        let (mut boxes, mut steps) = (Vec::new(), 1);
        for tree in self.ranked.trees(self.rank) {
            let _: ControlFlow<()> = tree.visit(region, |id| {
                steps += 1;
                if wanted(self.ranked.boxes[id].rank) && self.overlaps(region, id) {
                    boxes.push(id);
                }
                ControlFlow::Continue(())
            });
        }
        boxes.sort_unstable();
        self.spend(steps).map(|()| boxes)
    }

    /// Returns those of `boxes` that still overlap `region` after a split.
    fn narrow(&mut self, region: &Region, boxes: &[usize]) -> Result<Rc<[usize]>, OverLimit> {
        self.spend(boxes.len() + SPLIT_STEPS)?;
        let overlaps = |id: &usize| region.overlaps(&self.ranked.boxes[*id]);
        Ok(boxes.iter().copied().filter(overlaps).collect())
    }

    /// Finds a part of `region` that no `blocking` rule matches.
    pub fn find_unmatched(
        &mut self,
        region: Region,
        blocking: impl Fn(usize) -> bool,
    ) -> SearchResult<Region> {
        let all = &self.ranked.boxes;
        let near = self.overlapping_boxes(&region, blocking)?;
        let mut pending = vec![(region, Rc::<[_]>::from(near))];
        while let Some((mut region, boxes)) = pending.pop() {
            let boxes = self.narrow(&region, &boxes)?;
            let cover = boxes.iter().find(|&&id| region.is_within(&all[id]));
            let Some(&id) = cover.or(boxes.first()) else {
                return Ok(Some(region));
            };
            match region.split(&all[id]) {
                Some(outside) => pending.extend([(region, boxes.clone()), (outside, boxes)]),
                None => drop(self.involved.insert(all[id].rank)),
            }
        }
        Ok(None)
    }

    /// Finds a part of `region` that reaches this rule and whose two walks are `wanted`. Both cover
    /// the `present` rules; in the second, `instead` gives each rule's actions or omits the rule.
    pub fn compare_walks(
        &mut self,
        region: Region,
        present: impl Fn(usize) -> bool,
        instead: impl Fn(usize) -> Option<&'a Actions>,
        wanted: impl Fn(&WalkPair) -> bool,
    ) -> SearchResult<(Region, WalkPair<'a>)> {
        let (ranked, near) = (self.ranked, self.overlapping_boxes(&region, present)?);
        let mut pending = vec![(region, Rc::<[_]>::from(near), 0, WalkPair::default())];
        'regions: while let Some((mut region, boxes, done, mut walks)) = pending.pop() {
            let boxes = self.narrow(&region, &boxes[done..])?;
            let shadows = |rule_box: &RuleBox| {
                let is_earlier = rule_box.rank < self.rank;
                is_earlier && ranked.rules[rule_box.rank].ends_walk() && region.is_within(rule_box)
            };
            if boxes.iter().any(|&id| shadows(&ranked.boxes[id])) {
                continue;
            }
            for (done, &id) in boxes.iter().enumerate() {
                let rule_box = &ranked.boxes[id];
                let (rank, rule) = (rule_box.rank, &ranked.rules[rule_box.rank]);
                if walks.with.ended_by.is_some() && walks.without.ended_by.is_some() {
                    break;
                }
                // If the box covers only part of the region, both parts resume at this box.
                if let Some(outside) = region.split(rule_box) {
                    pending.push((region, boxes.clone(), done, walks));
                    pending.push((outside, boxes, done, walks));
                    continue 'regions;
                }
                walks.with.apply(rank, &rule.actions);
                if let Some(actions) = instead(rank) {
                    walks.without.apply(rank, actions);
                    self.involved.insert(rank);
                }
            }
            if wanted(&walks) {
                return Ok(Some((region, walks)));
            }
        }
        Ok(None)
    }
}
