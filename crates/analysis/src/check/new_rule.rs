//! Checks one new rule, and searches only among the rules that its findings can depend on.

use foldhash::HashSet;

use super::overlap::BoundsList;
use super::ranked::RankedRules;
use super::run::CheckRun;
use super::spot_check::{SpotCheck, WiderRules};
use super::{Checker, Finding, FindingKind, Findings, InputRule, OverlapBounds};

/// How many old rules are searched for a conflict with the new one, and how many for having become
/// removable. One rule can affect a whole list, and further findings would say nothing new.
const MAX_SEARCHED: usize = 1000;
/// How many earlier rules are tested at first. One that wins is enough, and usually the first does.
const FIRST_WINNERS: usize = 2;

/// The part of the rules that the check of a new rule must search. Rules are given by position.
struct Plan {
    /// The rules that may be unmatchable, shadowed or redundant.
    doubtful: HashSet<usize>,
    /// The later rules that may conflict with the new one.
    losers: HashSet<usize>,
    /// How many rules are left out of those two sets.
    omitted: usize,
    /// The earlier rules that the new one is tested against, unless those are all that may win.
    some_winners: Option<Vec<usize>>,
    /// The old rules that can affect the findings for those.
    context: Vec<usize>,
}

impl Checker {
    /// Returns the problems of the last of `rules`, and those that it alone causes for the others.
    pub fn caused_by(&self, rules: &[InputRule]) -> Findings {
        let Some(last) = rules.len().checked_sub(1) else {
            return Findings::default();
        };
        let plan = Plan::new(self, rules, last, FIRST_WINNERS);
        let findings = self.follow(&plan, rules, last);
        let is_settled = |winners: &Vec<usize>| {
            let mut own = findings.found.iter().filter(|it| it.rule == last);
            own.any(|it| match it.kind {
                FindingKind::Conflict => it.others.iter().all(|at| winners.contains(at)),
                kind => matches!(kind, FindingKind::Shadowed | FindingKind::Unmatchable),
            })
        };
        let findings = match plan.some_winners.as_ref().is_none_or(is_settled) {
            true => findings,
            false => self.follow(&Plan::new(self, rules, last, usize::MAX), rules, last),
        };
        let warnings = self.exemptions_by_last(rules);
        Findings {
            warnings,
            ..findings
        }
    }

    fn follow(&self, plan: &Plan, rules: &[InputRule], last: usize) -> Findings {
        let is_doubtful = |at| plan.doubtful.contains(&at);
        let is_wanted = |at| at == last || is_doubtful(at) || plan.losers.contains(&at);
        let with_new = plan.context.iter().copied().chain([last]);
        let mut after =
            CheckRun::new(self, rules, with_new).find_problems(Some(last), is_wanted, is_doubtful);
        after.omitted = plan.omitted;
        after.found.retain(|it| {
            let is_removable = matches!(it.kind, FindingKind::Shadowed | FindingKind::Redundant);
            is_removable || it.rule == last || it.others.contains(&last)
        });
        // Binary search works because `find_problems` sorts by rule and kind.
        let has = |findings: &Findings, at: usize, kind: FindingKind| {
            let key = |it: &Finding| (it.rule, it.kind);
            (findings.found.binary_search_by_key(&(at, kind), key)).is_ok()
        };
        let is_removable = |findings: &Findings, at| {
            has(findings, at, FindingKind::Shadowed) || has(findings, at, FindingKind::Redundant)
        };
        // Leaves out the findings that the old rules have even without the new one.
        if (plan.doubtful.iter()).any(|&at| at != last && is_removable(&after, at)) {
            let before = CheckRun::new(self, rules, plan.context.iter().copied());
            let is_wanted = |at| at != last && is_removable(&after, at);
            let before = before.find_problems(Some(last), is_wanted, |_| true);
            (after.found)
                .retain(|it| it.kind == FindingKind::Conflict || !has(&before, it.rule, it.kind));
        }
        after
    }
}

impl Plan {
    fn new(checker: &Checker, rules: &[InputRule], last: usize, max_winners: usize) -> Self {
        let (nlri, old) = (|at: usize| &rules[at].rule.nlri, &rules[..last]);
        let mut bounds = OverlapBounds::around(nlri(last));
        let is_other = |&at: &usize| nlri(at) != nlri(last);
        let affected = prefetched(old).filter(|&at| bounds.extend(nlri(at)));
        let mut affected = Vec::from_iter(affected.filter(is_other));
        let near = prefetched(old).filter(|&at| bounds.includes(nlri(at)));
        let mut near = Vec::from_iter(near.filter(is_other));

        let drops = |at: usize| {
            let actions = rules[at].actions()?;
            (actions.drop || !actions.continues).then_some(actions.drop)
        };
        let opposite = drops(last).map(|drop| !drop);
        let opposites =
            (affected.iter().copied()).filter(|&at| opposite.is_some() && drops(at) == opposite);
        let (mut winners, mut losers): (Vec<_>, Vec<_>) =
            opposites.partition(|&at| nlri(at) < nlri(last));
        let mut omitted = HashSet::from_iter(losers.split_off(losers.len().min(MAX_SEARCHED)));
        let has_more_winners = winners.len() > max_winners;
        winners.truncate(max_winners);
        let around_opposites =
            BoundsList::from_iter(winners.iter().chain(&losers).map(|&at| nlri(at)));
        let losers = HashSet::from_iter(losers);

        let mut wider = WiderRules::new(nlri(last), near.iter().map(|&at| nlri(at)));
        // A loser is tested in any case, as a rule that is shadowed has no conflict.
        affected.retain(|at| losers.contains(at) || !wider.is_unaffected(nlri(*at)));
        affected.push(last);
        let mut spots = SpotCheck::new(
            checker,
            rules,
            near.iter().copied().chain([last]),
            &affected,
        );
        // A spot check does not notice that a rule on its own matches no packet.
        let is_new_doubtful = !spots.is_needed(last) || !can_match(checker, &rules[last]);
        affected.retain(|&at| at != last && !spots.is_needed(at));
        affected.sort_by_key(|at| !losers.contains(at));
        omitted.extend(affected.split_off(affected.len().min(MAX_SEARCHED)));
        let doubtful =
            HashSet::from_iter(affected.into_iter().chain(is_new_doubtful.then_some(last)));

        let around_doubtful = BoundsList::from_iter(doubtful.iter().map(|&at| nlri(at)));
        // A conflict is void if another rule takes its packets first, in the RFC's or a file's order.
        let may_take_first = |at: usize| {
            around_opposites.overlaps(nlri(at))
                && bounds.may_overlap(nlri(at))
                && (rules[at].location.or(rules[last].location).is_some() || nlri(at) < nlri(last))
        };
        near.retain(|&at| {
            losers.contains(&at) || around_doubtful.overlaps(nlri(at)) || may_take_first(at)
        });
        Self {
            doubtful,
            losers,
            omitted: omitted.len(),
            some_winners: has_more_winners.then_some(winners),
            context: near,
        }
    }
}

fn can_match(checker: &Checker, rule: &InputRule) -> bool {
    let alone = RankedRules::new(checker, std::slice::from_ref(rule), 0..1);
    (alone.rank_of(0)).is_some_and(|rank| alone.regions(rank).next().is_some())
}

/// Yields the positions of `rules`, prefetching the NLRIs in batches so that cache misses overlap.
fn prefetched(rules: &[InputRule]) -> impl Iterator<Item = usize> {
    const BATCH: usize = 64;
    (0..rules.len()).inspect(|&at| {
        if at % BATCH == 0 {
            for input in rules[at..].iter().take(BATCH) {
                std::hint::black_box(input.rule.nlri.as_bytes().last().copied());
            }
        }
    })
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;
    use floodwall_syntax::parse_rule;

    use super::*;

    fn input(text: &str) -> InputRule {
        let (rule, location) = (parse_rule(text).unwrap(), None);
        InputRule { rule, location }
    }

    fn random_rule(rng: &mut Rng, is_v6: bool) -> String {
        let prefixes = match is_v6 {
            true => ["::/1", "8000::/1", "a::/127", "a::", "a::1", "::1/127-128"],
            false => [
                "0.0.0.0/1",
                "128.0.0.0/1",
                "10.0.0.0/31",
                "10.0.0.0",
                "10.0.0.1",
                "10.0.0.2",
            ],
        };
        let mut pick = |choices: &[&'static str]| choices[rng.usize(..choices.len())];
        let addresses = match (
            pick(&prefixes),
            pick(&prefixes),
            pick(&["dst", "src", "both"]),
        ) {
            (one, other, "both") => format!("dst {one} src {other}"),
            (one, _, side) => format!("{side} {one}"),
        };
        let tests = pick(&[
            "",
            "",
            "",
            "proto udp",
            "proto !=17",
            "dport 1",
            "proto tcp icmp-type 8",
        ]);
        let actions = pick(&[
            "drop",
            "drop",
            "accept",
            "limit 1pps",
            "mark 1 continue",
            "continue",
        ]);
        format!("{addresses} {tests} then {actions}")
    }

    /// Searches every rule that the new one overlaps, among all the rules.
    fn by_full_search(checker: &Checker, rules: &[InputRule]) -> Vec<Finding> {
        let last = rules.len() - 1;
        let others = || (0..last).filter(|&at| rules[at].rule.nlri != rules[last].rule.nlri);
        let bounds = OverlapBounds::around(&rules[last].rule.nlri);
        let is_wanted = |at: usize| bounds.may_overlap(&rules[at].rule.nlri);
        let run = CheckRun::new(checker, rules, others().chain([last]));
        let mut found = run.find_problems(Some(last), is_wanted, |_| true).found;
        let is_removable =
            |it: &Finding| matches!(it.kind, FindingKind::Shadowed | FindingKind::Redundant);
        found.retain(|it| is_removable(it) || it.rule == last || it.others.contains(&last));
        let was_found = |at| at != last && found.iter().any(|it| it.rule == at && is_removable(it));
        let before =
            CheckRun::new(checker, rules, others()).find_problems(Some(last), was_found, |_| true);
        let is_old = |it: &Finding| {
            (before.found.iter()).any(|old| (old.rule, old.kind) == (it.rule, it.kind))
        };
        found.retain(|it| it.kind == FindingKind::Conflict || !is_old(it));
        found
    }

    #[test]
    fn the_plan_loses_no_finding() {
        let (mut rng, checker) = (
            Rng::with_seed(floodwall_testkit::seed()),
            Checker::default(),
        );
        let (mut kinds, mut spared) = (HashSet::default(), 0);
        for round in 0..300 {
            let texts = Vec::from_iter(
                (0..rng.usize(1..10)).map(|_| random_rule(&mut rng, round % 2 == 0)),
            );
            let mut rules = Vec::from_iter(texts.iter().map(|text| input(text)));
            for (rule, line) in rules.iter_mut().zip(1..).filter(|_| round % 3 == 0) {
                rule.location = Some(line.into());
            }
            let brief = |found: Vec<Finding>| {
                Vec::from_iter(found.iter().map(|it| (it.rule, it.kind.name())))
            };
            let found = brief(checker.caused_by(&rules).found);
            assert_eq!(
                found,
                brief(by_full_search(&checker, &rules)),
                "{round}: {texts:#?}"
            );
            kinds.extend(found.into_iter().map(|(_, kind)| kind));
            spared += usize::from(
                Plan::new(&checker, &rules, rules.len() - 1, FIRST_WINNERS)
                    .doubtful
                    .is_empty(),
            );
        }
        assert!(kinds.len() == 5 && spared > 50, "{kinds:?}, {spared}");
    }

    #[test]
    fn a_long_list_is_not_searched_for_a_rule_that_crosses_it() {
        for (listed, other) in [("src", "dst"), ("dst", "src")] {
            let list =
                (0..3000).map(|n| format!("{listed} 100.64.{}.{} then drop", n / 256, n % 256));
            let more = [
                "proto udp sport 123 then drop",
                "dst 192.0.2.1 src 100.64.0.9 then drop",
            ];
            let mut rules = Vec::from_iter(list.map(|text| input(&text)).chain(more.map(input)));
            rules.push(input(&format!("{other} 198.51.100.7 then drop")));
            let plan = Plan::new(&Checker::default(), &rules, rules.len() - 1, FIRST_WINNERS);
            assert!(plan.context.len() < 5, "{}", plan.context.len());
        }
    }

    #[test]
    fn a_rule_that_loses_to_a_long_list_is_searched_with_only_its_start() {
        let list = (0..200).map(|n| format!("dst 100.64.0.{n} then drop"));
        let texts = list.chain(["src 198.51.100.7 then accept".into()]);
        let (checker, rules) = (
            Checker::default(),
            Vec::from_iter(texts.map(|it| input(&it))),
        );
        let plan = Plan::new(&checker, &rules, 200, FIRST_WINNERS);
        let found = checker.follow(&plan, &rules, 200).found;
        assert!(plan.context.len() == FIRST_WINNERS && found[0].kind == FindingKind::Conflict);
        assert_eq!(checker.caused_by(&rules).found, found);
    }

    #[test]
    fn a_source_list_with_redundant_rules_of_its_own_is_not_searched() {
        let list = (0..200).map(|n| format!("src 100.64.0.{n} then drop"));
        let more = ["src 100.64.0.0/16 then drop", "dst 198.51.100.7 then drop"];
        let rules = Vec::from_iter(list.map(|text| input(&text)).chain(more.map(input)));
        let plan = Plan::new(&Checker::default(), &rules, 201, FIRST_WINNERS);
        assert!(plan.context.is_empty());
    }

    #[test]
    fn the_rules_that_a_wide_one_makes_redundant_are_cut_short_and_counted() {
        let list = (0..1200).map(|n| format!("dst 100.64.{}.{} then drop", n / 256, n % 256));
        let texts = list.chain(["dst 100.64.0.0/16 then drop".into()]);
        let findings = Checker::default().caused_by(&Vec::from_iter(texts.map(|it| input(&it))));
        assert_eq!(
            (findings.found.len(), findings.omitted),
            (MAX_SEARCHED, 200)
        );
    }

    #[test]
    fn the_conflicts_with_a_long_list_are_cut_short_and_counted() {
        let list = (0..1200).map(|n| format!("src 100.64.{}.{} then drop", n / 256, n % 256));
        let texts = list.chain(["dst 198.51.100.7 then accept".into()]);
        let findings = Checker::default().caused_by(&Vec::from_iter(texts.map(|it| input(&it))));
        assert!(
            findings
                .found
                .iter()
                .all(|it| it.kind == FindingKind::Conflict)
        );
        assert_eq!(
            (findings.found.len(), findings.omitted),
            (MAX_SEARCHED, 200)
        );
    }
}
