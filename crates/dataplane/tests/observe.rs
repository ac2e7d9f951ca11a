//! Checks observed rules and observing interfaces, in test runs.

use floodwall_dataplane::{
    Filter, FilterSettings, FilterVerdict, Hook, InterfaceConfig, Placement, TestRunHook, Verdict,
    VrfScope,
};
use floodwall_flowspec::{Actions, Component, Nlri, Redirect, RouteTarget};
use floodwall_testkit::host::isolate;
use floodwall_testkit::workloads::{dropping, host, udp, udp_rule};
use floodwall_testkit::{Framing, frame};

const HOOKS: [TestRunHook; 3] = [TestRunHook::Xdp, TestRunHook::Tc, TestRunHook::Both];

fn load() -> Option<Filter> {
    let settings = FilterSettings {
        has_observers: true,
        mark_mask: 0xff00,
        ..FilterSettings::default()
    };
    isolate().then(|| Filter::load(settings).unwrap())
}

fn interface(observes: bool) -> InterfaceConfig {
    InterfaceConfig {
        observes,
        ..InterfaceConfig::new("lo", Hook::Auto)
    }
}

/// Returns a rule for an address, and a matching frame that is addressed to loopback.
fn victim(address: &str) -> (Nlri, Vec<u8>) {
    let address = address.parse().unwrap();
    let mut bytes = frame(&udp(address, 1, address, 2), &Framing::default());
    bytes[..6].fill(0);
    (udp_rule(Some(host(address)), None, &[]), bytes)
}

fn sampling(edit: impl FnOnce(&mut Actions)) -> Actions {
    let mut actions = Actions {
        sample: true,
        ..Actions::default()
    };
    edit(&mut actions);
    actions
}

/// Sets a limit so low that only the first packet passes in a test's lifetime.
fn tiny_rate(actions: &mut Actions) {
    actions.packet_rate = Some(1e-4);
}

fn redirecting(actions: &mut Actions) {
    actions.redirect = Some(Redirect::Vrf(RouteTarget::As2(1, 1)));
}

#[track_caller]
fn assert_untouched(filter: &Filter, hook: TestRunHook, observes: bool, bytes: &[u8]) {
    let result = filter
        .test_run_as(hook, &interface(observes), bytes)
        .unwrap();
    assert_eq!(
        (result.verdict, &result.frame[..], result.mark),
        (Verdict::Pass, bytes, 0)
    );
}

fn first_sample(filter: &mut Filter) -> (FilterVerdict, bool) {
    let sample = filter.take_samples().remove(0);
    (sample.verdict, sample.observed)
}

#[test]
fn an_observed_rule_or_interface_counts_and_samples_and_changes_nothing() {
    let Some(mut filter) = load() else { return };
    let cases = [
        (
            sampling(|actions| actions.drop = true),
            FilterVerdict::Dropped,
        ),
        (
            sampling(|actions| actions.mark = Some(8)),
            FilterVerdict::Passed,
        ),
        (sampling(redirecting), FilterVerdict::Redirected),
        (sampling(tiny_rate), FilterVerdict::Passed),
    ];
    let mut number = 0;
    for (actions, verdict) in cases {
        for (hook, by_interface) in HOOKS
            .into_iter()
            .flat_map(|hook| [(hook, false), (hook, true)])
        {
            number += 1;
            let (nlri, bytes) = victim(&format!("192.0.2.{number}"));
            let placement = Placement {
                redirect: actions.redirect.iter().map(|_| 0x100).collect(),
                ..Placement::default()
            };
            match by_interface {
                true => filter.insert_placed(&nlri, &actions, &placement).unwrap(),
                false => filter
                    .observe(&nlri, &actions, &Placement::default())
                    .unwrap(),
            }
            filter.commit().unwrap();
            assert_untouched(&filter, hook, by_interface, &bytes);
            assert_eq!(filter.counter(&nlri).packets, 1);
            assert_eq!(first_sample(&mut filter), (verdict, true));
        }
    }
    let totals = filter.totals();
    assert_eq!((totals.passed.packets, totals.dropped.packets), (number, 0));
}

#[test]
fn an_observed_rule_hides_no_later_one_until_it_is_enforced() {
    let Some(mut filter) = load() else { return };
    let (nlri, bytes) = victim("192.0.2.1");
    filter
        .insert(&udp_rule(None, None, &[]), &dropping())
        .unwrap();
    filter
        .observe(&nlri, &Actions::default(), &Placement::default())
        .unwrap();
    filter.commit().unwrap();
    assert_eq!(filter.test_run(&bytes).unwrap(), Verdict::Drop);
    assert_eq!(first_sample(&mut filter), (FilterVerdict::Passed, true));
    filter.insert(&nlri, &Actions::default()).unwrap();
    filter.commit().unwrap();
    assert_eq!(filter.test_run(&bytes).unwrap(), Verdict::Pass);
    assert_eq!(filter.counter(&nlri).packets, 2);
}

#[test]
fn observing_interfaces_have_their_own_policers() {
    let Some(mut filter) = load() else { return };
    let mut limit = Actions::default();
    tiny_rate(&mut limit);
    for (number, hook) in (1..).zip(HOOKS) {
        let (nlri, bytes) = victim(&format!("192.0.2.{number}"));
        filter.insert(&nlri, &limit).unwrap();
        filter.commit().unwrap();
        let enforce = || {
            filter
                .test_run_in(hook, VrfScope::GLOBAL, &bytes)
                .unwrap()
                .verdict
        };
        (0..3).for_each(|_| assert_untouched(&filter, hook, true, &bytes));
        assert_eq!([enforce(), enforce()], [Verdict::Pass, Verdict::Drop]);
        assert_eq!(filter.totals().limited.packets, number);

        filter.insert(&nlri, &sampling(tiny_rate)).unwrap();
        filter.commit().unwrap();
        assert_untouched(&filter, hook, true, &bytes);
        assert_eq!(first_sample(&mut filter), (FilterVerdict::Limited, true));
    }
}

/// Sends a frame, which must pass, until `nlri` samples it. A rule samples ten packets a second, so
/// a sample is due after each pause.
fn next_verdict(filter: &mut Filter, nlri: &Nlri, observes: bool, bytes: &[u8]) -> FilterVerdict {
    filter.take_samples();
    for _ in 0..50 {
        std::thread::sleep(std::time::Duration::from_millis(150));
        assert_untouched(filter, TestRunHook::Xdp, observes, bytes);
        if let Some(sample) = filter.take_samples().iter().find(|it| it.nlri == *nlri) {
            return sample.verdict;
        }
    }
    panic!("no sample of {nlri}");
}

#[test]
fn an_observed_limit_has_a_policer_that_no_enforced_one_shares() {
    let Some(mut filter) = load() else { return };
    let ((nlri, bytes), limit) = (victim("192.0.2.1"), sampling(tiny_rate));
    filter
        .observe(&nlri, &limit, &Placement::default())
        .unwrap();
    filter.commit().unwrap();
    for observes in [true, false] {
        let verdicts = [(); 2].map(|()| next_verdict(&mut filter, &nlri, observes, &bytes));
        assert_eq!(verdicts, [FilterVerdict::Passed, FilterVerdict::Limited]);
    }
    assert_eq!(filter.totals().limited.packets, 0);

    let verdicts = |filter: &mut Filter| {
        filter.commit().unwrap();
        [(); 2].map(|()| filter.test_run(&bytes).unwrap())
    };
    filter.insert(&nlri, &limit).unwrap();
    assert_eq!(verdicts(&mut filter), [Verdict::Pass, Verdict::Drop]);
    filter
        .observe(&nlri, &limit, &Placement::default())
        .unwrap();
    filter.insert(&udp_rule(None, None, &[]), &limit).unwrap();
    assert_eq!(verdicts(&mut filter), [Verdict::Pass, Verdict::Drop]);
}

#[test]
fn an_observed_limit_is_not_charged_for_what_a_later_rule_would_drop() {
    let Some(mut filter) = load() else { return };
    let ((nlri, bytes), all) = (victim("192.0.2.1"), udp_rule(None, None, &[]));
    let mut limit = sampling(tiny_rate);
    limit.continues = true;
    filter
        .observe(&nlri, &limit, &Placement::default())
        .unwrap();
    filter.insert(&all, &dropping()).unwrap();
    filter.commit().unwrap();
    assert_eq!(filter.test_run(&bytes).unwrap(), Verdict::Drop);
    assert_eq!(first_sample(&mut filter), (FilterVerdict::Dropped, true));
    filter.remove(&all);
    filter.commit().unwrap();
    assert_eq!(
        next_verdict(&mut filter, &nlri, false, &bytes),
        FilterVerdict::Passed
    );
}

#[test]
fn observed_limits_take_no_sample_from_an_enforced_rule() {
    let Some(mut filter) = load() else { return };
    let ((_, bytes), all) = (victim("192.0.2.1"), udp_rule(None, None, &[]));
    for last in 2..8 {
        let nlri = udp_rule(None, None, &[(Component::DestinationPort, 1, last)]);
        filter
            .observe(&nlri, &sampling(tiny_rate), &Placement::default())
            .unwrap();
    }
    filter.insert(&all, &sampling(|it| it.drop = true)).unwrap();
    filter.commit().unwrap();
    assert_eq!(filter.test_run(&bytes).unwrap(), Verdict::Drop);
    let samples = filter.take_samples();
    let count = |wanted| {
        (samples
            .iter()
            .filter(|it| (it.verdict, it.observed) == wanted))
        .count()
    };
    assert_eq!(
        [
            (FilterVerdict::Dropped, false),
            (FilterVerdict::Passed, true)
        ]
        .map(count),
        [1, 4]
    );
}

#[test]
fn only_an_enforced_ipv6_rule_on_an_enforcing_interface_drops_opaque_packets() {
    let Some(mut filter) = load() else { return };
    let (nlri, mut bytes) = victim("2001:db8::1");
    // Twenty headers of destination options.
    bytes.truncate(54);
    bytes[18..21].copy_from_slice(&[0, 160, 60]);
    bytes.extend([60, 0, 1, 4, 0, 0, 0, 0].repeat(20));
    for is_enforced in [false, true, true, false] {
        match is_enforced {
            true => filter.insert(&nlri, &dropping()).unwrap(),
            false => filter
                .observe(&nlri, &dropping(), &Placement::default())
                .unwrap(),
        }
        filter.commit().unwrap();
        for hook in HOOKS {
            let result = filter.test_run_in(hook, VrfScope::GLOBAL, &bytes).unwrap();
            assert_eq!(result.verdict == Verdict::Drop, is_enforced);
            assert_untouched(&filter, hook, true, &bytes);
        }
    }
}

#[test]
fn the_samples_of_a_flood_show_that_it_would_be_over_its_limit() {
    let Some(mut filter) = load() else { return };
    let (nlri, bytes) = victim("192.0.2.1");
    // A rate high enough that the first packets of every clock tick pass.
    let limit = sampling(|actions| actions.packet_rate = Some(1000.0));
    for by_interface in [true, false] {
        match by_interface {
            true => filter.insert(&nlri, &limit).unwrap(),
            false => filter
                .observe(&nlri, &limit, &Placement::default())
                .unwrap(),
        }
        filter.commit().unwrap();
        let mut verdicts = Vec::new();
        while verdicts
            .iter()
            .filter(|verdict| **verdict == FilterVerdict::Limited)
            .count()
            < 5
        {
            assert!(verdicts.len() < 200, "{verdicts:?}");
            for _ in 0..1000 {
                assert_untouched(&filter, TestRunHook::Xdp, by_interface, &bytes);
            }
            verdicts.extend(filter.take_samples().iter().map(|sample| sample.verdict));
        }
    }
}
