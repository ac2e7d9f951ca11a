//! A successor takes over from a filter that lingers.

use std::fs;
use std::time::{Duration, Instant};

use floodwall_dataplane::{
    Author, Error, Hook, InheritedRule, InheritedState, InterfaceConfig, NamespaceLock,
};
use floodwall_flowspec::{ExtendedCommunity, ParseOptions, RuleAttributes};
use floodwall_testkit::host::ip;
use libbpf_rs::{MapCore, MapFlags, MapHandle};

use crate::network::*;
use crate::other_programs::has_tcx;
use crate::steering::steer;

pub fn inherited_state(lock: &NamespaceLock) -> InheritedState {
    lock.inherited_state(&ParseOptions::default())
}

/// Returns the inherited rules, sorted by NLRI.
pub fn inherited(lock: &NamespaceLock) -> Vec<InheritedRule> {
    match inherited_state(lock) {
        InheritedState::Rules(mut rules) => {
            rules.sort_by(|one, other| one.rule.nlri.cmp(&other.rule.nlri));
            rules
        }
        other => panic!("{other:?}"),
    }
}

#[test]
fn any_hook_takes_over_from_any_with_no_gap() {
    for steering in [false, true] {
        let Some(network) = Network::new() else {
            return;
        };
        let start = |hook| {
            let mut filter = loaded();
            if steering {
                steer(&mut filter, false);
            }
            attach(filter, "near", hook, LONG)
        };
        drop(start(Hook::Xdp));
        network.under_traffic(&[MARKED, if steering { STEERED } else { OPEN }], || {
            // In this sequence each hook follows each hook once.
            for hook in [0, 1, 1, 2, 2, 0, 2, 1, 0].map(|number| HOOKS[number]) {
                let (filter, mut expected) = (start(hook), vec![hook]);
                expected.extend((steering && hook != Hook::Tc).then_some(Hook::Tc));
                assert_eq!(
                    (status(&filter), hooks_on("near")),
                    ((Some(hook), ""), expected)
                );
                eventually("the new program counts", || {
                    filter.counter(&rule(BLOCKED)).packets > 0
                });
            }
        });
        network.under_traffic(&[MARKED], || {
            drop(attach(loaded(), "near", Hook::Xdp, LONG))
        });
        assert_eq!(hooks_on("near"), [Hook::Xdp]);
        assert_eq!(pins(), ["deadline", "journal", "xdp-"]);
    }
}

#[test]
fn a_successor_releases_what_it_does_not_want_and_waits_for_what_is_missing() {
    let Some(network) = Network::new() else {
        return;
    };
    ip("link add name second type veth peer name third");
    let mut first = attach(loaded(), "near", Hook::Xdp, LONG);
    let configs = [
        ("near", Hook::Xdp),
        ("second", Hook::Xdp),
        ("third", Hook::Tc),
    ];
    set_hooks(&mut first, &configs);
    drop(first);

    // A successor that gives up before it attaches changes nothing.
    drop((take_lock(Duration::ZERO), loaded()));
    assert!(network.drops());
    let mut expected = vec!["deadline", "journal", "tcx-", "xdp-", "xdp-"];
    expected.retain(|pin| *pin != "tcx-" || has_tcx());
    assert_eq!(pins(), expected);

    let mut second = loaded();
    let configs = ["absent", "near"].map(|name| InterfaceConfig::new(name, Hook::Auto));
    network.under_traffic(&[OPEN], || {
        let lock = take_lock(Duration::ZERO);
        second.attach_with_lock(lock, configs.to_vec()).unwrap();
    });
    assert_eq!(status(&second).0, None);
    assert_eq!(
        ["near", "second", "third"].map(hooks_on),
        [vec![Hook::Xdp], vec![], vec![]]
    );
    assert!(pins().is_empty());
    drop(second);
    assert_eq!(hooks_on("near"), []);
    let third = loaded().attach_with_lock(take_lock(LONG), configs.into());
    assert!(matches!(third, Err(Error::NoInterface(_))));
}

#[test]
fn inherited_rules_keep_their_expiry_across_several_takeovers() {
    let Some(_network) = Network::new() else {
        return;
    };
    let attributes = RuleAttributes {
        extended_communities: vec![ExtendedCommunity::Short([0x80, 6, 0, 0, 0, 0, 0, 0])],
        ..RuleAttributes::default()
    };
    let (mut first, start) = (loaded(), Instant::now());
    first.record(&rule(BLOCKED), &attributes, Author::Other, None);
    first.record(&rule(OPEN), &attributes, Author::Other, None);
    let mut first = attach(first, "near", Hook::Xdp, LONG);
    first.record_removal(&rule(OPEN));
    first.record(
        &rule(MARKED),
        &attributes,
        Author::Other,
        Some(start + LONG / 2),
    );
    first.record(&rule(STEERED), &attributes, Author::Other, Some(start));
    drop(first);

    for _ in 0..3 {
        let (lock, mut successor) = (take_lock(LONG * 10), loaded());
        let rules = inherited(&lock);
        assert_eq!(rules.len(), 2);
        for (found, (to, time)) in rules.iter().zip([(BLOCKED, LONG), (MARKED, LONG / 2)]) {
            assert_eq!(
                (&found.rule.nlri, &found.rule.attributes),
                (&rule(to), &attributes)
            );
            assert!((found.until - start).abs_diff(time) < TIMEOUT);
            successor.record(
                &found.rule.nlri,
                &found.rule.attributes,
                Author::Other,
                Some(found.until),
            );
        }
        take_over(&mut successor, lock, Hook::Xdp);
    }
}

#[test]
fn a_filter_with_another_journal_layout_runs_until_the_successor_swaps_it() {
    for hook in [Hook::Xdp, Hook::Tc] {
        let Some(network) = Network::new() else {
            return;
        };
        drop(attach(loaded(), "near", hook, LONG));
        let pin_dir = fs::read_dir("/sys/fs/bpf/floodwall")
            .unwrap()
            .next()
            .unwrap();
        let journal = MapHandle::from_pinned_path(pin_dir.unwrap().path().join("journal")).unwrap();
        let mut octets = journal.lookup(&[0; 4], MapFlags::ANY).unwrap().unwrap();
        octets[0] += 1;
        journal.update(&[0; 4], &octets, MapFlags::ANY).unwrap();

        let mut successor = loaded();
        network.under_traffic(&[OPEN], || {
            let lock = take_lock(LONG);
            let state = inherited_state(&lock);
            assert!(matches!(state, InheritedState::Unreadable { until } if until > Instant::now() + LONG / 2));
            take_over(&mut successor, lock, hook);
        });
        successor.remove(&rule(BLOCKED));
        successor.commit().unwrap();
        eventually("packets pass", || !network.drops());
        drop(successor);
        assert_eq!(inherited(&take_lock(LONG)), []);
    }
}
