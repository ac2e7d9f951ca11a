//! Tests that searches find what a scan finds, with far less work.

use std::collections::BTreeSet;

use fastrand::Rng;
use floodwall_flowspec::{IpVersion, Prefix};
use floodwall_rib::{RuleId, RuleSearch};
use floodwall_syntax::parse_prefix;

use crate::*;

/// Runs a search `steps` at a time. Returns the rules that it found, and how many calls it took.
fn run(test: &mut Harness, mut search: RuleSearch, steps: usize) -> (Vec<Nlri>, usize) {
    let (mut found, mut calls) = (Vec::new(), 0);
    while !search.is_done() {
        let indexes = test.rib.search(&mut search, steps);
        found.extend(test.rib.found_rules(&indexes).map(|it| it.nlri.clone()));
        calls += 1;
    }
    (found, calls)
}

/// Returns a prefix from a set so small that many nest, with both ends of the address space in it.
fn random_prefix(rng: &mut Rng, version: IpVersion) -> Prefix {
    let width = version.width();
    let low_bits = u128::from(rng.u8(..8)) << (128 - width);
    let bits = [0, u128::MAX, 0x5a << 120][rng.usize(..3)] ^ low_bits;
    let length = [0, 1, 8, width - 3, width - 2, width - 1, width][rng.usize(..7)];
    let has_offset = version == IpVersion::V6 && length > 8 && rng.u8(..8) == 0;
    Prefix::from_bits(version, bits, 8 * u8::from(has_offset), length).unwrap()
}

fn random_rule(rng: &mut Rng) -> Nlri {
    let version = [IpVersion::V4, IpVersion::V6][rng.usize(..2)];
    let mut side = |word| match rng.u8(..4) {
        0 => String::new(),
        _ => format!("{word} {} ", random_prefix(rng, version)),
    };
    let addresses = side("dst") + &side("src");
    matching(&format!("{addresses}dport {}", rng.u8(..4)))
}

fn overlap(one: Prefix, other: Prefix) -> bool {
    one.version() == other.version() && (one.bits() ^ other.bits()) & one.mask() & other.mask() == 0
}

#[track_caller]
fn assert_finds(test: &mut Harness, search: RuleSearch, wanted: impl Fn(&Nlri) -> bool) -> usize {
    let expected = BTreeSet::from_iter(test.rib.keys().filter(|it| wanted(it)).cloned());
    let (mut found, _) = run(test, search, 7);
    found.retain(wanted);
    found.sort();
    assert_eq!(found, Vec::from_iter(expected));
    found.len()
}

#[test]
fn searches_find_each_rule_once_however_the_table_changed() {
    let mut rng = Rng::with_seed(floodwall_testkit::seed());
    let (mut test, mut totals) = (Harness::new(&[neighbor(2, OUR_AS)]), [0; 7]);
    for round in 0..60 {
        // The large rounds make the RIB drop its orders.
        let count = if round % 20 == 10 { 1500 } else { 30 };
        let new = Vec::from_iter((0..count).map(|_| random_rule(&mut rng)));
        let sample = new[0].clone();
        let old = Vec::from_iter(test.rib.keys().filter(|_| rng.u8(..3) == 0).cloned());
        test.enqueue(2, withdrawal(old));
        test.enqueue(2, announcement(new, &path_with(&[], "accept")));
        test.flush();

        let version = sample.family().version();
        let [one, other] = [(); 2].map(|()| random_prefix(&mut rng, version));
        let id = RuleId::of(&sample).to_string()[..1 + round % 16]
            .parse()
            .unwrap();
        let [to, from] = [one, other].map(|prefix| Some(prefix).filter(|_| rng.bool()));
        let sides = |nlri: &Nlri| [nlri.destination(), nlri.source()];
        let allows =
            |ours: Option<Prefix>, theirs| ours.zip(theirs).is_none_or(|(a, b)| overlap(a, b));
        let is_within = |inner: Prefix, outer: Prefix| {
            inner.offset() == 0 && outer.length() <= inner.length() && overlap(inner, outer)
        };
        let found = [
            assert_finds(&mut test, RuleSearch::all(), |_| true),
            assert_finds(&mut test, RuleSearch::by_id(&id), |it| {
                RuleId::of(it).starts_with(&id)
            }),
            assert_finds(&mut test, RuleSearch::within(&[one, other]), |it| {
                (it.destination()).is_some_and(|it| is_within(it, one) || is_within(it, other))
            }),
            assert_finds(&mut test, RuleSearch::naming(one), |it| {
                sides(it).into_iter().flatten().any(|it| overlap(it, one))
            }),
            assert_finds(
                &mut test,
                RuleSearch::naming_or_any_destination(one),
                |it| {
                    sides(it).into_iter().flatten().any(|it| overlap(it, one))
                        || it.destination().is_none() && it.family().version() == one.version()
                },
            ),
            assert_finds(
                &mut test,
                RuleSearch::overlapping(version, to, from),
                |it| {
                    it.family().version() == version
                        && allows(it.destination(), to)
                        && allows(it.source(), from)
                },
            ),
            assert_finds(&mut test, RuleSearch::same_addresses(&sample), |it| {
                it.family() == sample.family() && sides(it) == sides(&sample)
            }),
        ];
        totals = std::array::from_fn(|at| totals[at] + found[at]);
    }
    assert!(totals.iter().all(|&total| total >= 60), "{totals:?}");
}

#[test]
fn a_search_reads_only_the_rules_near_its_answer() {
    let mut test = Harness::new(&[neighbor(2, OUR_AS)]);
    let sources = (0..5000).map(|n| rule(Family::Flow4, &format!("02200b{n:06x}")));
    let rules = Vec::from_iter(many(0..5000).into_iter().chain(sources));
    test.enqueue(2, announcement(rules.clone(), &path_with(&[], "drop")));
    test.flush();
    let [to, from] = ["10.0.1.2", "11.0.3.4"].map(|text| parse_prefix(text).unwrap());
    let id = RuleId::of(&rules[77]).to_string().parse().unwrap();
    let searches = || {
        [
            RuleSearch::by_id(&id),
            RuleSearch::within(&[to]),
            RuleSearch::naming(from),
            RuleSearch::overlapping(IpVersion::V4, Some(to), Some(from)),
            RuleSearch::same_addresses(&rules[77]),
        ]
    };
    // The first search builds its order, and no call does much of that.
    assert!(run(&mut test, RuleSearch::by_id(&id), 200).1 >= 50);
    for search in searches() {
        run(&mut test, search, 200);
    }
    test.enqueue(2, withdrawal(many(4000..4050)));
    test.flush();
    for search in searches() {
        let (found, calls) = run(&mut test, search, 200);
        assert!(
            (1..=4).contains(&found.len()) && calls == 1,
            "{found:?} in {calls}"
        );
    }
}

#[test]
fn a_search_ends_though_rules_change_faster_than_it_works() {
    let mut test = Harness::new(&[neighbor(2, OUR_AS)]);
    let path = path_with(&[], "drop");
    test.enqueue(2, announcement(many(0..500), &path));
    let mut search = RuleSearch::same_addresses(&many(400..401)[0]);
    let is_done = (0..100).any(|_| {
        test.enqueue(2, withdrawal(many(0..100)));
        test.enqueue(2, announcement(many(0..100), &path));
        test.flush();
        test.rib.search(&mut search, 10);
        search.is_done()
    });
    assert!(is_done);
}
