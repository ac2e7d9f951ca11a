//! The filter follows an interface's name.

use floodwall_dataplane::{Filter, FilterSettings, Hook, InterfaceConfig, VrfScope};
use floodwall_testkit::host::{ip, tc};
use floodwall_testkit::workloads::dropping;

use crate::network::*;
use crate::other_programs::fill_tcx;

#[test]
fn interfaces_vanish_appear_are_renamed_and_move() {
    for hook in HOOKS {
        let Some(network) = Network::new() else {
            return;
        };
        let mut filter = attach(loaded(), "near", hook, LONG);
        let pinned = pins();
        let expect_filtered = |filter: &mut Filter| {
            filter.sync_interfaces().unwrap();
            assert_eq!(status(filter), (Some(hook), ""));
            assert_eq!((hooks_on("near"), &pins()), (vec![hook], &pinned));
            assert!(network.drops());
        };
        let expect_missing = |filter: &mut Filter| {
            filter.sync_interfaces().unwrap();
            assert!(
                matches!(status(filter), (None, problem) if problem.contains("no such interface"))
            );
            assert_eq!(pins(), ["deadline", "journal"]);
        };
        let rename = |from: &str, to: &str| {
            ip(&format!("link set {from} down"));
            ip(&format!("link set {from} name {to}"));
            network.bring_up(to);
        };
        let leave = || ip(&format!("link set near netns {}", network.far_path()));

        ip("link del near");
        expect_missing(&mut filter);
        network.add_veth("near");
        expect_filtered(&mut filter);

        rename("near", "other");
        expect_missing(&mut filter);
        assert_eq!(hooks_on("other"), []);
        rename("other", "near");
        expect_filtered(&mut filter);

        leave();
        expect_missing(&mut filter);
        assert_eq!(network.at_far(|| hooks_on("near")), []);
        network.bring_back();
        expect_filtered(&mut filter);

        // Each of these changes ends before the filter looks, and leaves the same interface index.
        ip("link del near");
        network.add_veth("near");
        expect_filtered(&mut filter);
        leave();
        network.bring_back();
        expect_filtered(&mut filter);
    }
}

#[test]
fn a_hook_is_changed_with_no_gap() {
    let Some(network) = Network::new() else {
        return;
    };
    let mut filter = filtering(Hook::Tc);
    network.under_traffic(&[MARKED], || {
        let pairs = HOOKS.map(|from| HOOKS.map(|to| [from, to]));
        for hook in pairs.into_iter().flatten().flatten() {
            set_hooks(&mut filter, &[("near", hook)]);
            assert_eq!(
                (status(&filter), hooks_on("near")),
                ((Some(hook), ""), vec![hook])
            );
        }
    });
    filter.set_interfaces(Vec::new()).unwrap();
    assert_eq!((hooks_on("near"), filter.interfaces()), (vec![], &[][..]));
}

#[test]
fn a_tc_filter_that_somebody_removed_is_put_back() {
    let Some(network) = Network::new() else {
        return;
    };
    let _full = fill_tcx("near");
    let mut filter = filtering(Hook::Tc);
    tc("qdisc del dev near clsact");
    filter.sync_interfaces().unwrap();
    assert!(network.drops());
}

#[test]
fn an_interface_is_filtered_once_whatever_it_is_called() {
    let Some(network) = Network::new() else {
        return;
    };
    let long = "a-name-longer-than-the-usual";
    ip(&format!("link property add dev near altname {long}"));
    let mut filter = filtering(Hook::Xdp);
    set_hooks(&mut filter, &[(long, Hook::Xdp), ("near", Hook::Tc)]);
    assert!(network.drops());
    assert_eq!(
        (status(&filter), hooks_on("near")),
        ((Some(Hook::Xdp), ""), vec![Hook::Xdp])
    );
    let problem = filter.interfaces()[1].problem.as_ref().unwrap();
    assert!(problem.contains("another of its names"));
}

#[test]
fn global_rules_do_not_apply_on_an_interface_in_a_vrf() {
    let Some(network) = Network::new() else {
        return;
    };
    let settings = FilterSettings {
        has_vrfs: true,
        ..FilterSettings::default()
    };
    let mut filter = Filter::load(settings).unwrap();
    filter.insert(&rule(BLOCKED), &dropping()).unwrap();
    filter.commit().unwrap();
    filter
        .attach_with_lock(take_lock(LONG), Vec::new())
        .unwrap();
    for hook in HOOKS {
        for (scope, drops) in [(VrfScope::GLOBAL, true), (VrfScope::vrf(0).unwrap(), false)] {
            let mut config = InterfaceConfig::new("near", hook);
            config.scope = scope;
            filter.set_interfaces(vec![config]).unwrap();
            eventually("the scope holds", || network.drops() == drops);
        }
    }
}
