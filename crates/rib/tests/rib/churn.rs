//! Tests that the RIB, the filter and the neighbours depend only on what is announced and
//! configured now, not on history. So incremental validation equals validation from scratch.

use std::collections::BTreeMap;

use floodwall_bgp::{Origin, SessionEvent};
use floodwall_rib::{PathState, RibSettings, ValidationMode};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use proptest::{collection, option, sample};

use crate::*;

const NEIGHBORS: [(u8, u32); 5] = [(2, 7), (3, 8), (4, 7), (5, OUR_AS), (6, OUR_AS)];
const PREFIXES: [&str; 5] = [
    "10.0.0.0/8",
    "10.1.0.0/16",
    "10.1.1.0/24",
    "10.1.2.0/24",
    "10.1.1.1/32",
];
const RULES: [&str; 5] = [
    "dst 10.0.0.0/8",
    "dst 10.1.0.0/16",
    "dst 10.1.1.0/24",
    "dst 10.1.1.0/24 proto udp",
    "proto tcp",
];
const ACTIONS: [&str; 6] = [
    "drop",
    "drop",
    "accept",
    "mark 8",
    "redirect-ip 10.1.2.1",
    "redirect-ip 10.1.1.1 as 9",
];

#[derive(Clone, Debug)]
enum Operation {
    Rule(&'static str, Option<Box<PathAttributes>>),
    Route(&'static str, Option<Box<PathAttributes>>),
    Local(&'static str, bool),
    Flap,
    Stall,
    Reload(u8),
    Flush,
}

fn path(asn: u32) -> impl Strategy<Value = Box<PathAttributes>> {
    let first = if asn == OUR_AS {
        sample::select(vec![None, Some(7), Some(8)])
    } else {
        sample::select(vec![Some(asn)])
    };
    (
        first,
        0..2usize,
        sample::select(&ACTIONS),
        option::of(0..3u32),
        0..16u8,
    )
        .prop_map(move |(first, more, actions, med, rare)| {
            let first = first.map(|first| if rare == 2 { 9 } else { first });
            let as_path: Vec<_> = first
                .into_iter()
                .flat_map(|first| [first, 9].into_iter().take(1 + more))
                .collect();
            Box::new(PathAttributes {
                med,
                origin: if rare == 0 { Origin::Egp } else { Origin::Igp },
                local_pref: (rare == 1 && asn == OUR_AS).then_some(200),
                originator_id: (rare > 13 && asn == OUR_AS).then(|| host(50 + rare)),
                ..path_with(&as_path, actions)
            })
        })
}

fn operation() -> impl Strategy<Value = (usize, Operation)> {
    (0..NEIGHBORS.len()).prop_flat_map(|index| {
        let maybe_path = || option::weighted(0.75, path(NEIGHBORS[index].1));
        let operation = prop_oneof![
            8 => (sample::select(&RULES), maybe_path())
                .prop_map(|(text, path)| Operation::Rule(text, path)),
            8 => (sample::select(&PREFIXES), maybe_path())
                .prop_map(|(text, path)| Operation::Route(text, path)),
            1 => (sample::select(&RULES), any::<bool>())
                .prop_map(|(text, adds)| Operation::Local(text, adds)),
            1 => Just(Operation::Flap),
            1 => Just(Operation::Stall),
            2 => (0..9u8).prop_map(Operation::Reload),
            8 => Just(Operation::Flush),
        ];
        (Just(index), operation)
    })
}

fn toggle(all: &mut RibSettings, neighbor: usize, key: u8) {
    let settings = &mut all.neighbors[neighbor];
    match key {
        0 => all.allow_broad ^= true,
        1 => settings.reflector_client ^= true,
        2 => settings.enforce_first_as ^= true,
        3 if settings.validation == ValidationMode::Strict => {
            settings.validation = ValidationMode::Relaxed
        }
        3 => settings.validation = ValidationMode::Strict,
        4 => settings.import = settings.import.take().xor(accepting(&Family::ALL, None)),
        5 => settings.export = (settings.export.take()).xor(accepting(&Family::ALL, Some("drop"))),
        6 | 7 => settings.observed ^= true,
        _ => settings.accepts = settings.accepts.xor(Some([1].into_iter().collect())),
    }
}

/// The current announcements. Routes sort first, so a fresh RIB never has to revalidate.
type Announced = BTreeMap<(bool, u8, &'static str), SessionEvent>;

fn from_scratch(old: &Harness, routers: &[Router], announced: &Announced) -> Harness {
    let mut fresh = Harness::with_settings(old.settings.clone());
    for router in routers {
        fresh.enqueue(router.number(), SessionEvent::Up(router.session));
    }
    for ((_, from, _), event) in announced {
        fresh.enqueue(*from, event.clone());
    }
    for entry in old.rib.snapshots() {
        for (path, _) in entry.statuses(None) {
            if path.neighbor().is_none() {
                fresh.originate(&entry.nlri, &path.attributes().rule, true, false);
            }
        }
    }
    fresh.flush();
    fresh
}

fn assert_same(test: &mut Harness, fresh: &mut Harness) {
    let rows = test.listing();
    assert_eq!(test.filter.rules, fresh.filter.rules);
    assert_eq!(test.filter.observed, fresh.filter.observed);
    let counts = test.rib.state_counts();
    let listed = |state| rows.iter().filter(|row| row.2.state == state).count();
    assert_eq!(counts.enforceable, listed(PathState::Active));
    assert_eq!(counts.observed, listed(PathState::Observed));
    assert_eq!(counts.unenforceable, listed(PathState::Unenforced));
    assert_eq!(counts.backup, listed(PathState::Backup));
    assert_eq!(counts.invalid, listed(PathState::Invalid));
    assert_eq!(counts.refused, listed(PathState::Refused));
    assert_eq!(counts, fresh.rib.state_counts());
    let listening: Vec<_> = NEIGHBORS
        .into_iter()
        .filter(|(number, _)| !test.received(*number).is_stalled)
        .collect();
    for &(number, _) in &listening {
        assert_eq!(
            test.received(number).rules,
            fresh.received(number).rules,
            "at {number}"
        );
        assert_eq!(test.counts(number), fresh.counts(number), "at {number}");
    }
    // Reasons name the neighbours that a rule is withheld from, which lag while one is stalled.
    if listening.len() == NEIGHBORS.len() {
        assert_eq!(rows, fresh.listing());
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn history_leaves_no_trace(history in collection::vec(operation(), 1..100)) {
        let routers = NEIGHBORS.map(|(number, asn)| {
            neighbor(number, asn).with(|settings| settings.validation = ValidationMode::Strict)
        });
        let (mut test, mut announced) = (Harness::new(&routers), Announced::new());
        for (index, operation) in history {
            let from = NEIGHBORS[index].0;
            let (key, event, stays) = match operation {
                Operation::Rule(text, Some(path)) => (
                    (true, from, text),
                    announcement(vec![matching(text)], &path),
                    true,
                ),
                Operation::Rule(text, None) => {
                    ((true, from, text), withdrawal(vec![matching(text)]), false)
                }
                Operation::Route(text, path) => (
                    (false, from, text),
                    route(destination(text), path.as_deref()),
                    path.is_some(),
                ),
                other => {
                    apply(&mut test, &routers, index, &other, &mut announced);
                    continue;
                }
            };
            announced.remove(&key);
            announced.extend(stays.then(|| (key, event.clone())));
            test.enqueue(from, event);
        }
        NEIGHBORS
            .iter()
            .for_each(|(number, _)| test.received(*number).is_stalled = false);
        apply(&mut test, &routers, 0, &Operation::Flush, &mut announced);
    }
}

fn apply(
    test: &mut Harness,
    routers: &[Router],
    index: usize,
    operation: &Operation,
    announced: &mut Announced,
) {
    let from = NEIGHBORS[index].0;
    match *operation {
        Operation::Local(text, true) => test.add(&format!("{text} then drop"), true).unwrap(),
        Operation::Local(text, false) => _ = test.delete(&matching(text)),
        Operation::Flap => {
            test.enqueue(from, connection_lost());
            test.enqueue(from, SessionEvent::Up(routers[index].session));
            announced.retain(|(_, number, _), _| *number != from);
        }
        Operation::Stall => test.received(from).is_stalled ^= true,
        Operation::Reload(key) => test.reload(|settings| toggle(settings, index, key)),
        _ => {
            test.flush();
            let mut fresh = from_scratch(test, routers, announced);
            assert_same(test, &mut fresh);
        }
    }
}
