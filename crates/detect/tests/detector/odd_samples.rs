//! Tests the detector on samples and settings that no network or sane caller would give it.

use std::time::Duration;

use fastrand::Rng;
use floodwall_detect::{Detector, Sample, Threshold};
use floodwall_flowspec::{Fragment, Prefix};
use floodwall_scenarios::{EventChecker, START, Scenario};

use crate::{running, scenario, seed};

const MEANINGLESS_WEIGHTS: [f32; 5] = [0.0, -1.0, f32::NAN, f32::INFINITY, f32::NEG_INFINITY];

/// Returns the samples of the first seconds of a flood.
fn flood_samples(scenario: Scenario) -> Vec<Sample> {
    let mut simulation = running(scenario.sampled(1000.0), START - 1.0);
    (0..80).flat_map(|_| simulation.step().to_vec()).collect()
}

/// Checks the events and rates that `samples` cause, and that all attacks end after them.
fn check(mut detector: Detector, samples: impl IntoIterator<Item = Sample>) {
    let (mut checker, mut last) = (EventChecker::default(), Duration::ZERO);
    let mut check_events = |detector: &mut Detector| {
        for event in detector.take_events() {
            assert_eq!(checker.check(&event), Ok(()), "{event:#?}");
        }
    };
    for sample in samples {
        last = last.max(sample.time);
        detector.observe(&sample);
        check_events(&mut detector);
    }
    for attack in detector.attacks() {
        for rate in [attack.usual, attack.arriving, attack.dropped, attack.peak] {
            assert!(
                rate.packets.is_finite() && rate.bits.is_finite(),
                "{attack:#?}"
            );
        }
    }
    for step in 1..=400 {
        detector.advance(last + Duration::from_millis(50) * step);
    }
    check_events(&mut detector);
    assert_eq!((checker.rules(), checker.attacks()), (0, 0));
    let saved = detector.save_baselines();
    detector.load_baselines(&saved).unwrap();
}

#[test]
fn absurd_samples_break_no_promise() {
    let scenario = scenario("dozen-vectors");
    let (samples, mut rng) = (flood_samples(scenario.clone()), Rng::with_seed(seed()));
    for one_in in [1, 3, 30, 300] {
        let mut jump = Duration::ZERO;
        let damaged = samples.iter().cloned().map(|mut sample| {
            sample.time += jump;
            match rng.usize(..12 * one_in) {
                0 => sample.weight = MEANINGLESS_WEIGHTS[rng.usize(..5)],
                1 => sample.weight = [f32::MAX, f32::MIN_POSITIVE, 1e20][rng.usize(..3)],
                2 => sample.time = Duration::ZERO,
                3 if rng.u8(..20) == 0 => jump += Duration::from_secs(1 << rng.u8(..32)),
                4 => sample.packet.length = [0, 1, 65_536, u32::MAX][rng.usize(..4)],
                5 => sample.packet.protocol = rng.bool().then(|| rng.u8(..)),
                6 => sample.packet.transport = None,
                7 => sample.packet.fragment = Fragment::ALL[rng.usize(..4)],
                8 => sample.packet.source = rng.u128(..).to_be_bytes().into(),
                9 => (sample.packet.dscp, sample.packet.flow_label) = (u8::MAX, u32::MAX),
                10 => sample.is_dropped ^= true,
                _ => {}
            }
            sample
        });
        check(Detector::new(scenario.settings.clone(), seed(), 1), damaged);
    }
}

#[test]
fn a_flood_of_impossible_packets_breaks_no_promise() {
    let scenario = scenario("ntp");
    let samples = flood_samples(scenario.clone());
    let changes: [fn(&mut Sample); 5] = [
        |sample| sample.packet.length = u32::MAX,
        |sample| sample.packet.length = 0,
        |sample| sample.packet.protocol = None,
        |sample| sample.packet.source = [0x20; 16].into(),
        |sample| sample.weight = f32::MAX,
    ];
    for change in changes {
        let mut samples = samples.clone();
        samples.iter_mut().for_each(change);
        check(Detector::new(scenario.settings.clone(), seed(), 1), samples);
    }
}

#[test]
fn absurd_settings_break_no_promise() {
    let mut scenario = scenario("dozen-vectors");
    let samples = flood_samples(scenario.clone());
    let everything = [[0; 4].into(), [0; 16].into()].map(|any| Prefix::new(any, 0, 0).unwrap());
    scenario.group().prefixes = everything.into();
    scenario.group().hold = Duration::ZERO;
    for threshold in [0.0, 1.0, f64::MAX, f64::NAN] {
        scenario.group().threshold = Threshold::Packets(threshold);
        check(
            Detector::new(scenario.settings.clone(), seed(), 1),
            samples.clone(),
        );
    }
    scenario.settings.groups.clear();
    check(Detector::new(scenario.settings, seed(), 1), samples);
}

#[test]
fn meaningless_weights_do_not_blind_the_detector() {
    let mut simulation = running(scenario("dns-at-resolver"), START - 10.0);
    for weight in MEANINGLESS_WEIGHTS {
        for sample in simulation.step().to_vec() {
            simulation.detector.observe(&Sample { weight, ..sample });
        }
    }
    let outcome = simulation.finish();
    assert!(
        outcome.failures.is_empty(),
        "{:?}: {outcome:#}",
        outcome.failures
    );
}

#[test]
fn a_leap_to_the_end_of_time_lifts_the_rules() {
    let mut simulation = running(scenario("ntp"), START + 5.0);
    assert!(simulation.rules() > 0);
    simulation.detector.advance(Duration::MAX);
    simulation.step();
    assert_eq!(simulation.rules(), 0);
}
