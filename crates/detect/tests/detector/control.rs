//! Tests what the settings and the caller's commands promise.

use std::time::Duration;

use floodwall_detect::{Attack, Change, Detector, Event, Mode, RuleState};
use floodwall_flowspec::{Component, ComponentSet, Prefix};
use floodwall_scenarios::{HOLD, LENGTH, Network, START, Scenario, Simulation};

use crate::{added_rules, running, scenario, seed};

/// A time at which a flood has long been noticed, and still has long to go.
const MIDWAY: f64 = START + 5.0;

fn alerting(mut scenario: Scenario) -> Scenario {
    scenario.group().mode = Mode::Alert;
    scenario
}

fn only_attack(simulation: &Simulation) -> Attack {
    let [attack] = simulation
        .detector
        .attacks()
        .try_into()
        .expect("one attack");
    attack
}

fn current_states(attack: &Attack) -> Vec<RuleState> {
    let current = attack.rules.iter().filter(|rule| rule.removed.is_none());
    current.map(|rule| rule.state).collect()
}

fn start_times(events: &[Event]) -> Vec<f64> {
    let is_start = |event: &&Event| matches!(event.change, Change::Started(_));
    Vec::from_iter(
        events
            .iter()
            .filter(is_start)
            .map(|it| it.time.as_secs_f64()),
    )
}

#[test]
fn the_same_input_gives_the_same_events() {
    for name in ["dozen-vectors", "carpet-resolver"] {
        let [one, other] = [(); 2].map(|()| Simulation::new(scenario(name)).finish().events);
        assert!(!one.is_empty());
        assert_eq!(one, other);
    }
}

#[test]
fn the_usual_rate_is_that_of_the_whole_victim_once_a_carpet_has_spread() {
    let (carpet, web) = (scenario("carpet-24"), Network::new(seed()).web);
    let mut detector = Detector::new(carpet.settings.clone(), seed(), 1);
    let mut simulation = running(carpet, START - 1.0);
    let baselines = simulation.detector.save_baselines();
    detector.load_baselines(&baselines).unwrap();
    let web_half = Prefix::new(web.address(), 0, 25).unwrap();
    let [before, after] = [true, false].map(|spares_web_half| {
        for _ in 0..100 {
            for sample in simulation.step() {
                if !(spares_web_half && web_half.contains(sample.packet.destination)) {
                    detector.observe(sample);
                }
            }
        }
        detector.attacks().remove(0)
    });
    assert!(!before.victim.encloses(&web) && after.victim.encloses(&web));
    // The web server gets about 26,700 packets a second.
    assert!(after.usual.packets > before.usual.packets + 16e3);
}

#[test]
fn an_attack_reports_its_times_and_rates() {
    let mut simulation = running(scenario("weak"), START + 10.0);
    let attack = only_attack(&simulation);
    // The web server gets about 26,700 packets a second, and the flood has 40,000 of 340 bytes.
    let is_near = |value: f64, expected: f64| (0.6..1.5).contains(&(value / expected));
    assert!(is_near(attack.usual.packets, 26.7e3), "{attack:#?}");
    assert!(is_near(attack.arriving.packets, 66.7e3), "{attack:#?}");
    assert!(is_near(attack.dropped.packets, 40e3), "{attack:#?}");
    assert!(
        is_near(attack.dropped.bits, 40e3 * 340.0 * 8.0),
        "{attack:#?}"
    );
    assert!(attack.peak.packets >= attack.arriving.packets);
    assert_eq!((attack.id, &*attack.group), (1, "network"));

    simulation.run_until(START + LENGTH + HOLD - 1.0);
    assert!(
        simulation.rules() > 0,
        "the rule was lifted before its hold"
    );
    simulation.run_until(START + LENGTH + HOLD + 2.0);
    assert_eq!(simulation.rules(), 0);
    let [attack] = simulation.finish().attacks.try_into().unwrap();
    assert!(
        (attack.start.as_secs_f64() - START).abs() < 1.0,
        "{attack:#?}"
    );
    let end = attack.end.unwrap().as_secs_f64();
    assert!((end - START - LENGTH).abs() < 1.5, "{attack:#?}");
    assert!(attack.rules.iter().all(|rule| rule.removed.is_some()));
}

#[test]
fn attacks_are_numbered_from_the_first_id() {
    let scenario = scenario("slow-pulsing");
    let mut simulation = Simulation::new(scenario.clone());
    simulation.detector = Detector::new(scenario.settings, seed(), 700);
    let ids = Vec::from_iter(simulation.finish().attacks.iter().map(|attack| attack.id));
    assert_eq!(ids, [700, 701, 702]);
}

#[test]
fn observe_names_the_attack_for_the_flood_and_not_for_good_traffic() {
    let mut simulation = running(scenario("ntp"), MIDWAY);
    let (id, samples) = (only_attack(&simulation).id, simulation.step().to_vec());
    assert!(samples.iter().any(|sample| sample.is_dropped));
    for sample in &samples {
        let attack = simulation.detector.observe(sample);
        assert_eq!(attack, sample.is_dropped.then_some(id), "{sample:?}");
    }
}

#[test]
fn alert_mode_suggests_the_rule_and_enforces_none() {
    let enforced = running(scenario("ntp"), MIDWAY);
    let simulation = running(alerting(scenario("ntp")), MIDWAY);
    let attack = only_attack(&simulation);
    assert_eq!(attack.mode, Mode::Alert);
    assert_eq!(&attack.rules[0].rule, added_rules(&enforced.events)[0]);
    assert!(
        current_states(&attack)
            .iter()
            .all(|&it| it == RuleState::Suggested)
    );
    let outcome = simulation.finish();
    assert_eq!(outcome.most_rules, 0, "{outcome:#}");
    assert!(
        matches!(outcome.attacks[..], [Attack { end: Some(_), .. }]),
        "{outcome:#}"
    );
}

#[test]
fn max_rules_holds_across_attacks_and_the_rest_wait() {
    for (name, max_rules) in [("many-victims", 7), ("dozen-vectors", 1)] {
        let mut scenario = scenario(name);
        scenario.group().max_rules = max_rules;
        let simulation = running(scenario, MIDWAY);
        let attacks = simulation.detector.attacks();
        let states = Vec::from_iter(attacks.iter().flat_map(current_states));
        let enforced = states.iter().filter(|&&it| it == RuleState::Enforced);
        assert_eq!(enforced.count(), max_rules);
        assert!(states.contains(&RuleState::OverLimit), "{states:?}");
        assert_eq!(simulation.finish().most_rules, max_rules);
    }
}

#[test]
fn a_new_max_rules_applies_to_attacks_under_way() {
    let mut scenario = scenario("dozen-vectors");
    let mut simulation = running(scenario.clone(), MIDWAY);
    for max_rules in [1, 2, 0] {
        scenario.group().max_rules = max_rules;
        simulation.detector.reconfigure(scenario.settings.clone());
        simulation.run_until(simulation.now() + 1.0);
        assert_eq!(simulation.rules(), max_rules);
    }
}

#[test]
fn an_unsure_limit_is_enforced_on_request_and_hurts_only_what_it_must() {
    let mut scenario = scenario("syn-options");
    scenario.group().limits_when_unsure = true;
    let outcome = Simulation::new(scenario).finish();
    // The detector waits 2 s before it is unsure. Its limit is then the threshold, which is at most
    // a sixth of the flood.
    assert!(outcome.leak < 2.5 + LENGTH / 6.0, "{outcome:#}");
    for rule in added_rules(&outcome.events) {
        assert!(!rule.attributes.actions().unwrap().drop, "{outcome:#}");
    }
    assert!(outcome.loss.service.starts_with("new HTTPS"), "{outcome:#}");
}

#[test]
fn a_change_of_mode_adds_and_lifts_rules() {
    let mitigating = scenario("ntp");
    let alerting = alerting(mitigating.clone());
    let mut simulation = running(alerting.clone(), MIDWAY);
    for (scenario, has_rules) in [(&mitigating, true), (&alerting, false), (&mitigating, true)] {
        simulation.detector.reconfigure(scenario.settings.clone());
        simulation.step();
        assert_eq!(simulation.rules() > 0, has_rules);
        assert_eq!(
            only_attack(&simulation).mode,
            scenario.settings.groups[0].mode
        );
    }
    let outcome = simulation.finish();
    assert_eq!(outcome.attacks.len(), 1, "{outcome:#}");
}

#[test]
fn the_same_settings_change_nothing() {
    let scenario = scenario("dns-at-resolver");
    let mut simulation = Simulation::new(scenario.clone());
    for time in [START - 1.0, MIDWAY] {
        simulation.run_until(time);
        simulation.detector.reconfigure(scenario.settings.clone());
    }
    let undisturbed = Simulation::new(scenario).finish();
    assert_eq!(simulation.finish().events, undisturbed.events);
}

#[test]
fn an_attack_ends_when_its_prefix_is_no_longer_watched() {
    let mut scenario = scenario("ntp");
    let mut simulation = running(scenario.clone(), MIDWAY);
    assert!(simulation.rules() > 0);
    scenario.group().prefixes = vec![Network::new(seed()).ipv6];
    simulation.detector.reconfigure(scenario.settings);
    simulation.step();
    assert_eq!(
        (simulation.rules(), simulation.detector.attacks()),
        (0, vec![])
    );
    assert_eq!(start_times(&simulation.finish().events).len(), 1);
}

#[test]
fn the_longest_prefix_decides_the_group() {
    let mut scenario = scenario("ntp");
    let mut inner = scenario.group().clone();
    (inner.name, inner.mode) = ("inner".into(), Mode::Alert);
    inner.prefixes = vec![Network::new(seed()).web];
    scenario.settings.groups.push(inner);
    let simulation = running(scenario, MIDWAY);
    assert_eq!(
        (&*only_attack(&simulation).group, simulation.rules()),
        ("inner", 0)
    );
}

#[test]
fn a_carpets_rule_spares_a_host_of_a_group_that_only_alerts() {
    let (mut scenario, web) = (scenario("carpet-24"), Network::new(seed()).web);
    let mut inner = scenario.group().clone();
    (inner.name, inner.mode, inner.prefixes) = ("inner".into(), Mode::Alert, vec![web]);
    scenario.settings.groups.push(inner);
    let simulation = running(scenario, MIDWAY);
    assert!(!simulation.detector.attacks().is_empty());
    for rule in added_rules(&simulation.events) {
        let destination = rule.nlri.destination().unwrap();
        assert!(
            !destination.contains(web.address()),
            "{destination} has {web}"
        );
    }
}

#[test]
fn no_rule_is_wider_than_the_watched_prefix() {
    let (mut scenario, web) = (scenario("carpet-24"), Network::new(seed()).web);
    let watched = Prefix::new(web.address(), 0, 25).unwrap();
    scenario.group().prefixes = vec![watched];
    let simulation = running(scenario, MIDWAY);
    assert!(simulation.rules() > 0);
    for rule in added_rules(&simulation.events) {
        let destination = rule.nlri.destination().unwrap();
        assert!(destination.length() >= 25 && watched.contains(destination.address()));
    }
}

#[test]
fn an_ended_attack_stays_ended_until_its_flood_has_paused() {
    let mut simulation = running(scenario("ntp"), MIDWAY);
    let id = only_attack(&simulation).id;
    assert!(!simulation.detector.end_attack(id + 1, false));
    assert!(simulation.detector.end_attack(id, false));
    assert!(!simulation.detector.end_attack(id, false));
    simulation.step();
    assert_eq!(simulation.rules(), 0);
    assert_eq!(start_times(&simulation.finish().events).len(), 1);
}

#[test]
fn the_flood_of_an_ended_attack_is_an_attack_again_once_it_has_grown_fourfold() {
    let mut simulation = running(scenario("ntp"), MIDWAY);
    assert!(simulation.detector.end_attack(1, false));
    simulation.on_sample = |sample, origin| {
        sample.weight *= if origin.is_flood { 3.0 } else { 1.0 };
        true
    };
    simulation.run_until(MIDWAY + 5.0);
    assert_eq!(simulation.rules(), 0);
    simulation.on_sample = |sample, origin| {
        sample.weight *= if origin.is_flood { 8.0 } else { 1.0 };
        true
    };
    simulation.run_until(MIDWAY + 8.0);
    assert_eq!(simulation.rules(), 1);
}

#[test]
fn a_flood_that_returns_is_an_attack_unless_it_was_learned() {
    for (learn, attacks) in [(false, 3), (true, 1)] {
        let mut simulation = running(scenario("slow-pulsing"), START + 1.8);
        let id = only_attack(&simulation).id;
        assert!(simulation.detector.end_attack(id, learn));
        let outcome = simulation.finish();
        assert_eq!(outcome.attacks.len(), attacks, "{outcome:#}");
    }
}

#[test]
fn another_flood_at_the_victim_of_an_ended_attack_is_an_attack() {
    for learn in [false, true] {
        // The second vector begins 8 s after the first.
        let mut simulation = running(scenario("shifting"), MIDWAY);
        let id = only_attack(&simulation).id;
        assert!(simulation.detector.end_attack(id, learn));
        simulation.run_until(START + 10.0);
        assert!(simulation.rules() > 0, "with learn = {learn}");
    }
}

#[test]
fn a_rule_is_narrowed_for_a_session_that_begins_during_the_flood() {
    let destination_ports = |simulation: &Simulation| {
        let attack = only_attack(simulation);
        let current = attack.rules.iter().rfind(|it| it.removed.is_none());
        current.unwrap().rule.nlri.to_flow().components[&Component::DestinationPort].len()
    };
    let mut simulation = running(scenario("call-during-flood"), MIDWAY);
    let before = destination_ports(&simulation);
    simulation.run_until(START + LENGTH - 1.0);
    // One range of ports has become two, around the call's port.
    assert_eq!(destination_ports(&simulation), before + 2);
    assert_eq!(simulation.rules(), 1);
}

#[test]
fn an_attack_ends_after_four_holds_far_under_the_threshold() {
    let mut simulation = running(scenario("fading"), START + LENGTH + 3.5 * HOLD);
    assert_eq!(simulation.rules(), 1);
    simulation.run_until(START + LENGTH + 4.5 * HOLD);
    assert_eq!(simulation.rules(), 0);
    assert_eq!(simulation.finish().attacks.len(), 1);
}

#[test]
fn a_flood_that_has_stopped_does_not_start_another_attack() {
    let mut scenario = scenario("syn-options").sampled(2000.0);
    scenario.group().hold = Duration::from_secs(2);
    let outcome = Simulation::new(scenario).finish();
    assert_eq!(outcome.attacks.len(), 1, "{outcome:#}");
}

#[test]
fn a_component_that_neighbours_lack_is_used_only_to_spare_good_traffic() {
    let lacking = Component::Length;
    for (name, is_needed) in [("ssdp", false), ("ntp", false), ("ntp-at-ntp", true)] {
        let mut scenario = scenario(name);
        let lacked = ComponentSet::from_iter([lacking.code()]);
        scenario.settings.components = ComponentSet::BASE.difference(lacked);
        let outcome = Simulation::new(scenario).finish();
        assert!(outcome.failures.is_empty(), "{name}: {outcome:#}");
        let mut flows = added_rules(&outcome.events)
            .into_iter()
            .map(|it| it.nlri.to_flow());
        let is_used = flows.any(|flow| flow.components.contains_key(&lacking));
        assert_eq!(is_used, is_needed, "{name}: {outcome:#}");
    }
}

#[test]
fn statistics_count_samples_hosts_and_time() {
    let mut simulation = Simulation::new(scenario("usual").sampled(200.0));
    let samples: usize = (0..2000).map(|_| simulation.step().len()).sum();
    let statistics = simulation.detector.statistics();
    assert_eq!(statistics.samples, samples as u64);
    assert!(statistics.hosts >= 13, "{}", statistics.hosts);
    assert_eq!(statistics.overlooked, 0);
    let [(group, watched)] = statistics.watched.try_into().unwrap();
    assert_eq!(group, "network");
    assert!((99..=100).contains(&watched.as_secs()), "{watched:?}");
}
