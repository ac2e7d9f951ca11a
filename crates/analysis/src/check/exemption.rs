//! Finds the rules that exempt a destination from the source blocks.
//!
//! A *source block* drops by source and names no destination, so the RFC's order puts it after every
//! rule that names one. Such a rule that neither drops nor continues keeps its packets from the block.
//!
//! A list has many blocks that differ only in their source, and a detector many rules that differ
//! only in their destination. So the exact search gets just one rule of each kind.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::time::Instant;

use floodwall_dialects::SourceLocation;
use floodwall_flowspec::{
    ExtendedCommunity, Family, Nlri, Prefix, RouteDistinguisher, Rule, RuleAttributes,
};
use floodwall_rib::RuleId;
use floodwall_syntax::Vocabulary;
use foldhash::HashMap;

use super::ranked::RankedRules;
use super::search::{RuleSearch, SearchResult};
use super::{Checker, InputRule};

/// The most rules that get a warning of their own.
const MAX_NAMED: usize = 5;

/// A rule that may exempt traffic from a source block, or be one.
#[derive(Clone, Copy)]
pub struct ExemptionInput<'a> {
    /// The rule's match.
    pub nlri: &'a Nlri,
    /// The rule's actions and communities.
    pub attributes: &'a RuleAttributes,
    /// The rule's location, if it is from a file.
    pub location: Option<SourceLocation>,
    /// An exemption is reported only if one of its two rules is new.
    pub is_new: bool,
}

/// All that decides whether two rules meet, apart from the destination.
#[derive(PartialEq, Eq, Hash)]
struct Shape<'a> {
    family: (Family, Option<RouteDistinguisher>),
    source: Option<Source>,
    other_components: &'a [u8],
    /// These hold the route targets and the interface sets.
    communities: &'a [ExtendedCommunity],
    is_new: bool,
}

/// As much of a rule's source as matters.
#[derive(PartialEq, Eq, Hash)]
enum Source {
    Exactly(Prefix),
    /// This is the longest named source around it, and it contains none.
    Within(Prefix),
}

/// The sources that exempting rules name. Only these can tell two blocks of one list apart.
#[derive(Default)]
struct NamedSources {
    prefixes: BTreeSet<Prefix>,
    lengths: BTreeSet<u8>,
}

impl<'a> ExemptionInput<'a> {
    /// Returns the view of a rule that is checked.
    pub fn of(input: &'a InputRule, is_new: bool) -> Self {
        Self {
            nlri: &input.rule.nlri,
            attributes: &input.rule.attributes,
            location: input.location,
            is_new,
        }
    }

    /// Returns whether the rule has a destination, and neither drops nor continues.
    pub fn may_exempt(&self) -> bool {
        self.nlri.destination().is_some()
            && (self.attributes.resolved_actions()).is_ok_and(|it| !it.drop && !it.continues)
    }

    /// Returns whether the rule drops by source, for any destination.
    pub fn is_source_block(&self) -> bool {
        self.nlri.destination().is_none()
            && self.nlri.source().is_some_and(|it| it.length() > 0)
            && self.attributes.resolved_actions().is_ok_and(|it| it.drop)
    }

    fn shape(&self, source: Option<Source>) -> Shape<'a> {
        Shape {
            family: (self.nlri.family(), self.nlri.route_distinguisher()),
            source,
            other_components: self.nlri.after_prefixes(),
            communities: &self.attributes.extended_communities,
            is_new: self.is_new,
        }
    }

    fn to_input(self) -> InputRule {
        let (nlri, attributes) = (self.nlri.clone(), self.attributes.clone());
        InputRule {
            rule: Rule { nlri, attributes },
            location: None,
        }
    }

    fn cite(&self, vocabulary: &Vocabulary) -> String {
        let by_id = || format!("rule {}", RuleId::of(self.nlri));
        let name = self.location.map_or_else(by_id, |it| it.to_string());
        format!(
            "{name} ({})",
            vocabulary.print_rule(self.nlri, self.attributes)
        )
    }
}

impl NamedSources {
    /// Returns a key that two blocks share only if they overlap the same named sources.
    fn key(&self, block: Prefix) -> Option<Source> {
        // A prefix sorts directly after those within it.
        let inner = self.prefixes.range(..=block).next_back();
        if inner.is_some_and(|it| it.overlaps(&block)) {
            return Some(Source::Exactly(block));
        }
        let shorter = self.lengths.range(..block.length()).rev();
        (shorter.filter_map(|&length| Prefix::new(block.address(), 0, length).ok()))
            .find(|outer| self.prefixes.contains(outer))
            .map(Source::Within)
    }
}

impl Checker {
    /// Returns warnings about the rules that keep packets from a source block.
    pub fn exemptions<'a>(
        &self,
        rules: impl Iterator<Item = ExemptionInput<'a>> + Clone,
    ) -> Vec<String> {
        let exempting = Vec::from_iter(rules.clone().filter(ExemptionInput::may_exempt));
        if exempting.is_empty() {
            return Vec::new();
        }
        let mut named = NamedSources::default();
        for source in exempting.iter().filter_map(|it| it.nlri.source()) {
            named.prefixes.insert(source);
            named.lengths.insert(source.length());
        }
        // The first rule of each shape stands for the others.
        let (mut samples, mut positions) = (Vec::new(), HashMap::default());
        let mut position_of = |rule: ExemptionInput<'a>, source| {
            *positions.entry(rule.shape(source)).or_insert_with(|| {
                samples.push(rule);
                samples.len() - 1
            })
        };
        let blocks = rules.filter(ExemptionInput::is_source_block);
        let mut has_blocks = false;
        for block in blocks {
            position_of(block, block.nlri.source().and_then(|it| named.key(it)));
            has_blocks = true;
        }
        if !has_blocks {
            return Vec::new();
        }
        let shapes = Vec::from_iter(
            exempting
                .iter()
                .map(|&it| position_of(it, it.nlri.source().map(Source::Exactly))),
        );
        let missed = self.missed_blocks(&samples);

        let declared = self.declared.clone();
        let vocabulary = &Vocabulary { declared };
        let mut found =
            (exempting.iter().zip(shapes)).filter_map(|(rule, at)| Some((rule, missed[at]?)));
        let mut warnings = Vec::from_iter(found.by_ref().take(MAX_NAMED).map(|(rule, block)| {
            format!(
                "{} exempts its traffic from the source blocks, such as {}, because it comes first in the \
                 RFC's order and no later rule then applies: add `continue` to its actions to keep the blocks in force",
                rule.cite(vocabulary),
                samples[block].cite(vocabulary)
            )
        }));
        warnings.extend(match found.count() {
            0 => None,
            1 => Some("1 more rule exempts its traffic from the source blocks".into()),
            more => Some(format!(
                "{more} more rules exempt their traffic from the source blocks"
            )),
        });
        warnings
    }

    /// Returns the warnings that the last of `rules` causes, whichever of the two kinds it is.
    pub(super) fn exemptions_by_last(&self, rules: &[InputRule]) -> Vec<String> {
        let Some((new, old)) = rules.split_last() else {
            return Vec::new();
        };
        let new = ExemptionInput::of(new, true);
        let is_counterpart = match (new.may_exempt(), new.is_source_block()) {
            (true, _) => ExemptionInput::is_source_block,
            (_, true) => ExemptionInput::may_exempt,
            _ => return Vec::new(),
        };
        let old = old.iter().map(|it| ExemptionInput::of(it, false));
        self.exemptions(old.filter(is_counterpart).chain([new]))
    }

    /// Returns, for each of `rules` that exempts traffic, the position of a block that it misses.
    fn missed_blocks(&self, rules: &[ExemptionInput]) -> Vec<Option<usize>> {
        let input = Vec::from_iter(rules.iter().map(|it| it.to_input()));
        let ranked = RankedRules::new(self, &input, 0..input.len());
        let deadline = Instant::now() + self.time_limit;
        let missed = |position: usize| {
            let rank =
                (ranked.rank_of(position)).filter(|&rank| !ranked.rules[rank].actions.drop)?;
            let is_news = |block: usize| rules[position].is_new || rules[block].is_new;
            let mut search = RuleSearch::new(&ranked, rank, self.step_limit, deadline);
            (Instant::now() < deadline).then(|| search.find_drop(is_news).ok()?)?
        };
        (0..rules.len()).map(missed).collect()
    }
}

impl RuleSearch<'_> {
    /// Finds the position of a `wanted` rule that drops, and shares a packet with this rule.
    fn find_drop(&mut self, wanted: impl Fn(usize) -> bool) -> SearchResult<usize> {
        let ranked = self.ranked;
        let [_, drops] = ranked.trees(self.rank);
        self.find_any(|search, region| {
            let found = drops.visit(&region, |id| {
                let position = ranked.rules[ranked.boxes[id].rank].position;
                match search.spend(1) {
                    Ok(()) if !(wanted(position) && search.overlaps(&region, id)) => {
                        ControlFlow::Continue(())
                    }
                    spent => ControlFlow::Break(spent.map(|()| position)),
                }
            });
            found.break_value().transpose()
        })
    }
}
