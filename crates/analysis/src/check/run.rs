//! Runs the queries for each rule, and words the results as findings.

use std::time::Instant;

use floodwall_flowspec::MatchSpace;
use floodwall_rib::{OriginateError, RuleId};

use super::FindingKind::*;
use super::ranked::RankedRules;
use super::region::Region;
use super::search::{RuleSearch, SearchResult};
use super::{Checker, Finding, FindingKind, Findings, InputRule, NeighborDifference};

/// The most rules that a message names.
const MAX_NAMED: usize = 4;

pub struct CheckRun<'a> {
    input: &'a [InputRule],
    ranked: RankedRules,
    steps: usize,
    deadline: Instant,
}

impl<'a> CheckRun<'a> {
    pub fn new(
        checker: &Checker,
        input: &'a [InputRule],
        positions: impl Iterator<Item = usize>,
    ) -> Self {
        Self {
            input,
            ranked: RankedRules::new(checker, input, positions),
            steps: checker.step_limit,
            deadline: Instant::now() + checker.time_limit,
        }
    }

    /// Checks the rules at the `wanted` positions. If the last rule is `new`, the others are not
    /// checked for being refused or broad, and their only conflicts are those with the new rule.
    /// Only the `doubtful` ones can be unmatchable, shadowed or redundant.
    pub fn find_problems(
        &self,
        new: Option<usize>,
        wanted: impl Fn(usize) -> bool,
        doubtful: impl Fn(usize) -> bool,
    ) -> Findings {
        let rules = &self.ranked.rules;
        let mut findings = Findings::default();
        let given = (new.unwrap_or(0)..self.input.len()).filter(|&at| wanted(at));
        (findings.found).extend(given.filter_map(|at| self.refused_or_broad(at)));
        let replaced = self.ranked.replaced.iter().filter(|(old, _)| wanted(*old));
        findings.found.extend(replaced.map(|&(old, new)| {
            let message = format!("{} has the same match, and replaces it", self.name(new));
            Finding {
                others: vec![new],
                ..bare_finding(Shadowed, old, message)
            }
        }));
        let mut ranks = Vec::from_iter((0..rules.len()).filter(|&at| wanted(rules[at].position)));
        if let Some(new) = new.and_then(|position| self.ranked.rank_of(position))
            && let Ok(near) =
                RuleSearch::new(&self.ranked, new, self.steps, self.deadline).overlapping()
        {
            ranks.retain(|rank| *rank == new || near.contains(rank));
        }
        let mut needed = Vec::from_iter(ranks.extract_if(.., |at| !doubtful(rules[*at].position)));
        // Shadowed, unmatchable or redundant: the rule could be deleted.
        let mut removable = vec![false; rules.len()];
        self.for_each_rule(&mut ranks, &mut findings, |search| {
            let finding = self.unmatchable_or_shadowed(search)?;
            removable[search.rank] = finding.is_some();
            Ok(finding)
        });
        ranks.retain(|&rank| !removable[rank]);
        // From last to first, so that no rule is redundant only because of another redundant one.
        ranks.reverse();
        self.for_each_rule(&mut ranks, &mut findings, |search| {
            let finding = self.redundant(search, &removable)?;
            removable[search.rank] = finding.is_some();
            Ok(finding)
        });
        ranks.append(&mut needed);
        self.for_each_rule(&mut ranks, &mut findings, |it| self.conflict(it, new));
        findings.found.sort_by_key(|it| (it.rule, it.kind));
        findings
    }

    /// Finds the traffic that a neighbour treats differently. `differences` is by position.
    pub fn find_lost_intent(&self, differences: &[Option<NeighborDifference>]) -> Findings {
        let rules = &self.ranked.rules;
        let difference = |rank: usize| differences[rules[rank].position].as_ref();
        let at_neighbor = |rank: usize| match difference(rank) {
            None => Some(&rules[rank].actions),
            Some(NeighborDifference::Missing) => None,
            Some(NeighborDifference::Actions(actions)) => Some(actions),
        };
        let mut findings = Findings::default();
        let mut ranks = Vec::from_iter((0..rules.len()).filter(|&rank| difference(rank).is_some()));
        self.for_each_rule(&mut ranks, &mut findings, |search| {
            let Some((region, walks)) = search.find_lost(at_neighbor)? else {
                return Ok(None);
            };
            let (ours, theirs) = (walks.with.treatment, walks.without.treatment);
            let kind = match theirs.drop && !ours.drop && rules[search.rank].ends_walk() {
                true => LostException,
                false => LostIntent,
            };
            let (here, there) = (ours.describe(), theirs.describe());
            let how = if here == there { " in another way" } else { "" };
            let decider = walks.without.ended_by.filter(|&rank| rank != search.rank);
            let cause = match at_neighbor(search.rank) {
                None => "without it",
                Some(_) => "with the actions that the export policy gives it",
            };
            let by = decider.map_or(String::new(), |rank| format!(", by {}", self.names([rank])));
            let message = format!("{cause}, traffic that is {here} here is {there}{how} there{by}");
            let finding = self.finding(kind, search.rank, decider, Some(region), message);
            Ok(Some(finding))
        });
        findings.found.sort_by_key(|it| (it.kind, it.rule));
        findings
    }

    /// Runs `query` for each rule. A rule that reaches a limit moves from `ranks` to `unfinished`.
    fn for_each_rule<'s>(
        &'s self,
        ranks: &mut Vec<usize>,
        findings: &mut Findings,
        mut query: impl FnMut(&mut RuleSearch<'s>) -> SearchResult<Finding>,
    ) {
        ranks.retain(|&rank| {
            let mut search = RuleSearch::new(&self.ranked, rank, self.steps, self.deadline);
            let answer = (Instant::now() < self.deadline).then(|| query(&mut search));
            let Some(Ok(finding)) = answer else {
                findings.unfinished.push(self.ranked.rules[rank].position);
                return false;
            };
            findings.found.extend(finding);
            true
        });
        findings.unfinished.sort_unstable();
    }

    fn refused_or_broad(&self, position: usize) -> Option<Finding> {
        let InputRule { rule, location } = &self.input[position];
        match OriginateError::check(rule, false).err()? {
            OriginateError::Broad(why) => Some(match self.ranked.rank_of(position) {
                Some(rank) => self.finding(Broad, rank, [], self.ranked.regions(rank).next(), why),
                None => bare_finding(Broad, position, why),
            }),
            cause => location.map(|_| bare_finding(Refused, position, cause.to_string())),
        }
    }

    fn unmatchable_or_shadowed(&self, search: &mut RuleSearch) -> SearchResult<Finding> {
        let (rank, position) = (search.rank, self.ranked.rules[search.rank].position);
        let Some(region) = self.ranked.regions(rank).next() else {
            let space = MatchSpace::of(&self.input[position].rule.nlri);
            let why = match space.why_empty() {
                Some(why) => why,
                None if space.opaque => "it has a component that cannot be read".into(),
                None => "none has such a length, protocol and headers together".into(),
            };
            let message = format!("it can match no packet, as {why}");
            return Ok(Some(bare_finding(Unmatchable, position, message)));
        };
        Ok(search.is_shadowed()?.then(|| {
            let others = std::mem::take(&mut search.involved);
            let names = self.names(others.clone());
            let message = format!("it never applies: all its packets are taken first by {names}");
            self.finding(Shadowed, rank, others, Some(region), message)
        }))
    }

    fn redundant(&self, search: &mut RuleSearch, removable: &[bool]) -> SearchResult<Finding> {
        let rank = search.rank;
        if !search.is_redundant(|_| true)? || !search.is_redundant(|other| !removable[other])? {
            return Ok(None);
        }
        let others = std::mem::take(&mut search.involved);
        let reached = search.reachable()?;
        let names = self.names(others.clone());
        let message =
            format!("it changes nothing: without it, its packets get the same from {names}");
        let finding = self.finding(Redundant, rank, others, reached, message);
        Ok(Some(finding))
    }

    fn conflict(&self, search: &mut RuleSearch, new: Option<usize>) -> SearchResult<Finding> {
        let rules = &self.ranked.rules;
        let loser = &rules[search.rank];
        let suspect = |winner: usize| {
            new.is_none_or(|new| new == loser.position || new == rules[winner].position)
        };
        Ok(search.find_conflict(suspect)?.map(|(winner, region)| {
            let (theirs, ours) = match loser.actions.drop {
                true => ("lets through", "drop"),
                false => ("drops", "let through"),
            };
            let first = format!("{} comes first in the RFC's order", self.names([winner]));
            let message = format!("{first}, and {theirs} packets that this rule would {ours}");
            self.finding(Conflict, search.rank, [winner], Some(region), message)
        }))
    }

    fn finding(
        &self,
        kind: FindingKind,
        rank: usize,
        others: impl IntoIterator<Item = usize>,
        region: Option<Region>,
        message: String,
    ) -> Finding {
        let position = |rank: usize| self.ranked.rules[rank].position;
        Finding {
            others: others.into_iter().map(position).collect(),
            example: region.map(|region| self.ranked.example(rank, &region)),
            ..bare_finding(kind, position(rank), message)
        }
    }

    /// Names the rules of these ranks, for example as "line 1, line 2 and line 7".
    fn names(&self, ranks: impl IntoIterator<Item = usize>) -> String {
        let mut positions = (ranks.into_iter()).map(|rank| self.ranked.rules[rank].position);
        let mut names = Vec::from_iter(positions.by_ref().take(MAX_NAMED).map(|at| self.name(at)));
        if let more @ 1.. = positions.count() {
            names.push(format!("{more} more"));
        }
        match names.split_last() {
            Some((last, rest @ [_, ..])) => format!("{} and {last}", rest.join(", ")),
            _ => names.concat(),
        }
    }

    fn name(&self, position: usize) -> String {
        let InputRule { rule, location } = &self.input[position];
        let by_id = || format!("rule {}", RuleId::of(&rule.nlri));
        location.map_or_else(by_id, |location| location.to_string())
    }
}

fn bare_finding(kind: FindingKind, rule: usize, message: String) -> Finding {
    Finding {
        kind,
        rule,
        others: Vec::new(),
        message,
        example: None,
    }
}
