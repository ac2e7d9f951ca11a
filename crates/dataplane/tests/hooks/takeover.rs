//! A successor takes over from a filter that lingers.

use std::fs;
use std::time::{Duration, Instant};

use floodwall_dataplane::{Claim, Error, Hook, Inheritance, Inherited, InterfaceConfig};
use floodwall_flowspec::{ExtendedCommunity, Readable, RuleAttributes};
use floodwall_testkit::host::ip;
use libbpf_rs::{MapCore, MapFlags, MapHandle};

use crate::network::*;
use crate::steering::steer;

/// Returns the inherited rules, sorted by NLRI.
pub fn inherited(claim: &Claim) -> Vec<Inherited> {
    match claim.inheritance(&Readable::default()) {
        Inheritance::Rules(mut rules) => {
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
                    (standing(&filter), hooks_on("near")),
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
    let wanted = [
        ("near", Hook::Xdp),
        ("second", Hook::Xdp),
        ("third", Hook::Tc),
    ];
    first
        .set_interfaces(
            wanted
                .map(|(name, hook)| InterfaceConfig::new(name, hook))
                .into(),
        )
        .unwrap();
    drop(first);

    // A successor that gives up before it attaches changes nothing.
    drop((Claim::take(Duration::ZERO).unwrap(), loaded()));
    assert!(network.drops());
    assert_eq!(pins(), ["deadline", "journal", "xdp-", "xdp-"]);

    let mut second = loaded();
    let wanted = ["absent", "near"].map(|name| InterfaceConfig::new(name, Hook::Auto));
    network.under_traffic(&[OPEN], || {
        let claim = Claim::take(Duration::ZERO).unwrap();
        second.attach_all(claim, wanted.to_vec()).unwrap();
    });
    assert_eq!(standing(&second).0, None);
    assert_eq!(
        ["near", "second", "third"].map(hooks_on),
        [vec![Hook::Xdp], vec![], vec![]]
    );
    assert!(pins().is_empty());
    drop(second);
    assert_eq!(hooks_on("near"), []);
    let third = loaded().attach_all(Claim::take(LONG).unwrap(), wanted.into());
    assert!(matches!(third, Err(Error::NoInterface(_))));
}

#[test]
fn inherited_rules_keep_their_time_however_often_they_are_handed_on() {
    let Some(_network) = Network::new() else {
        return;
    };
    let attributes = RuleAttributes {
        extended_communities: vec![ExtendedCommunity::Short([0x80, 6, 0, 0, 0, 0, 0, 0])],
        ..RuleAttributes::default()
    };
    let (mut first, start) = (loaded(), Instant::now());
    first.record(&rule(BLOCKED), &attributes, None);
    first.record(&rule(OPEN), &attributes, None);
    let mut first = attach(first, "near", Hook::Xdp, LONG);
    first.forget(&rule(OPEN));
    first.record(&rule(MARKED), &attributes, Some(start + LONG / 2));
    first.record(&rule(STEERED), &attributes, Some(start));
    drop(first);

    for _ in 0..3 {
        let (claim, mut successor) = (Claim::take(LONG * 10).unwrap(), loaded());
        let rules = inherited(&claim);
        assert_eq!(rules.len(), 2);
        for (found, (to, time)) in rules.iter().zip([(BLOCKED, LONG), (MARKED, LONG / 2)]) {
            assert_eq!(
                (&found.rule.nlri, &found.rule.attributes),
                (&rule(to), &attributes)
            );
            assert!((found.until - start).abs_diff(time) < PATIENCE);
            successor.record(&found.rule.nlri, &found.rule.attributes, Some(found.until));
        }
        successor
            .attach_all(claim, vec![InterfaceConfig::new("near", Hook::Xdp)])
            .unwrap();
    }
}

#[test]
fn a_filter_of_another_layout_stands_until_the_successor_swaps_it() {
    for hook in [Hook::Xdp, Hook::Tc] {
        let Some(network) = Network::new() else {
            return;
        };
        drop(attach(loaded(), "near", hook, LONG));
        let folder = fs::read_dir("/sys/fs/bpf/floodwall")
            .unwrap()
            .next()
            .unwrap();
        let journal = MapHandle::from_pinned_path(folder.unwrap().path().join("journal")).unwrap();
        let mut octets = journal.lookup(&[0; 4], MapFlags::ANY).unwrap().unwrap();
        octets[0] += 1;
        journal.update(&[0; 4], &octets, MapFlags::ANY).unwrap();

        let mut successor = loaded();
        network.under_traffic(&[OPEN], || {
            let claim = Claim::take(LONG).unwrap();
            let inheritance = claim.inheritance(&Readable::default());
            assert!(matches!(inheritance, Inheritance::Unreadable { until } if until > Instant::now() + LONG / 2));
            successor.attach_all(claim, vec![InterfaceConfig::new("near", hook)]).unwrap();
        });
        successor.remove(&rule(BLOCKED));
        successor.commit().unwrap();
        eventually("packets pass", || !network.drops());
        drop(successor);
        assert_eq!(inherited(&Claim::take(LONG).unwrap()), []);
    }
}
