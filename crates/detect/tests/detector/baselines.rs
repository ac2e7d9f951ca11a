//! Tests that baselines survive a restart, and that damaged ones are refused.

use fastrand::Rng;
use floodwall_detect::Detector;
use floodwall_scenarios::{START, Scenario, Simulation};

use crate::{running, scenario, seed};

fn new_detector(scenario: &Scenario) -> Detector {
    Detector::new(scenario.settings.clone(), seed() + 1, 1)
}

/// Restarts the detector at `time`, with the baselines that it had.
fn restarted(scenario: Scenario, time: f64) -> Simulation {
    let mut detector = new_detector(&scenario);
    let mut simulation = running(scenario, time);
    let saved = simulation.detector.save_baselines();
    detector.load_baselines(&saved).unwrap();
    let hosts = |detector: &Detector| detector.statistics().hosts;
    assert_eq!(hosts(&detector), hosts(&simulation.detector));
    simulation.detector = detector;
    simulation
}

#[test]
fn a_restarted_detector_knows_what_is_usual() {
    for name in ["botnet-tcp", "dns-at-resolver", "syn-ipv6", "cache-flush"] {
        let outcome = restarted(scenario(name), START - 1.0).finish();
        assert!(
            outcome.failures.is_empty(),
            "{name}: {:?}: {outcome:#}",
            outcome.failures
        );
        let mut rules = outcome.attacks.iter().flat_map(|attack| &attack.rules);
        assert!(rules.all(|rule| rule.evidence.has_baseline), "{name}");
    }
}

#[test]
fn baselines_saved_during_a_flood_do_not_make_it_usual() {
    let scenario = scenario("unknown-reflector");
    let saved = running(scenario.clone(), START + 19.0)
        .detector
        .save_baselines();
    let mut simulation = running(scenario.clone(), START);
    simulation.detector = new_detector(&scenario);
    simulation.detector.load_baselines(&saved).unwrap();
    let outcome = simulation.finish();
    assert!(
        outcome.failures.is_empty(),
        "{:?}: {outcome:#}",
        outcome.failures
    );
}

#[test]
fn baselines_load_into_a_clock_that_starts_again() {
    let scenario = scenario("botnet-tcp");
    let saved = running(scenario.clone(), START).detector.save_baselines();
    let mut simulation = Simulation::new(scenario);
    simulation.detector.load_baselines(&saved).unwrap();
    let outcome = simulation.finish();
    assert!(
        outcome.failures.is_empty(),
        "{:?}: {outcome:#}",
        outcome.failures
    );
}

#[test]
fn baselines_that_are_cut_short_or_foreign_are_refused_and_change_nothing() {
    let scenario = scenario("ntp");
    let saved = running(scenario.clone(), 70.0).detector.save_baselines();
    let mut detector = new_detector(&scenario);
    let lengths = (0..40).chain((40..saved.len()).step_by(saved.len() / 50 + 1));
    for length in lengths.chain([saved.len() - 1]) {
        assert!(
            detector.load_baselines(&saved[..length]).is_err(),
            "{length} bytes"
        );
    }
    for foreign in [&[0; 4096][..], &[0xff; 4096], b"SQLite format 3\0"] {
        let error = detector.load_baselines(foreign).unwrap_err();
        assert!(!error.to_string().is_empty());
    }
    assert_eq!(detector.statistics().hosts, 0);
}

/// A changed number that was accepted could make good traffic look new.
#[test]
fn baselines_with_a_changed_byte_are_refused() {
    let scenario = scenario("ntp");
    let saved = running(scenario.clone(), 70.0).detector.save_baselines();
    let (mut detector, mut rng) = (new_detector(&scenario), Rng::with_seed(seed()));
    for _ in 0..100 {
        let (mut damaged, at) = (saved.clone(), rng.usize(..saved.len()));
        damaged[at] ^= rng.u8(1..);
        assert!(detector.load_baselines(&damaged).is_err(), "byte {at}");
    }
}
