//! Tests the simulation's measurements, with rules whose effect is known.

use std::time::Duration;

use floodwall_detect::{Change, Event};
use floodwall_scenarios::{LENGTH, Network, Outcome, START};
use floodwall_syntax::parse_rule;

use crate::{running, scenario, seed};

/// Runs NTP amplification at the web server past a detector that never reacts, and enforces one
/// rule from `delay` seconds into the flood.
fn with_rule(text: &str, delay: f64) -> Outcome {
    let mut scenario = scenario("ntp").sampled(2000.0);
    scenario.group().prefixes.clear();
    let mut simulation = running(scenario, START + delay);
    let rule = parse_rule(&format!("dst {} {text}", Network::new(seed()).web)).unwrap();
    simulation.apply(Event {
        time: Duration::from_secs_f64(simulation.now()),
        change: Change::AddRule { attack: 1, rule },
    });
    simulation.finish()
}

fn has_failure(outcome: &Outcome, words: &str) -> bool {
    outcome.failures.iter().any(|it| it.contains(words))
}

#[test]
fn a_late_rule_leaks_for_as_long_as_it_is_late() {
    let outcome = with_rule("proto udp sport 123 then drop", 3.0);
    assert!((outcome.leak - 3.0).abs() < 0.06, "{outcome}");
    assert_eq!(outcome.loss.share, 0.0, "{outcome}");
    assert!(outcome.rare_loss.service.starts_with("time"), "{outcome}");
    for words in ["got through", "remain", "not named", "not under way"] {
        assert!(has_failure(&outcome, words), "{:?}", outcome.failures);
    }
}

#[test]
fn dropping_syns_is_an_outage() {
    let outcome = with_rule("proto tcp dport 443 length 60 then drop", 0.0);
    assert!((outcome.leak - LENGTH).abs() < 0.06, "{outcome}");
    assert!(outcome.loss.service.starts_with("new HTTPS"), "{outcome}");
    assert!((outcome.loss.share - 0.5).abs() < 0.03, "{outcome}");
    assert!(has_failure(&outcome, "harmed"));
}

#[test]
fn a_limit_leaks_its_rate() {
    let packets = with_rule("proto udp sport 123 then limit 30kpps continue", 0.0);
    // The flood has 120,000 to 300,000 packets a second, nearly all of 468 bytes.
    assert!((1.8..5.5).contains(&packets.leak), "{packets}");
    let bytes = with_rule("proto udp sport 123 then limit 112Mbit/s continue", 0.0);
    assert!((bytes.leak / packets.leak - 1.0).abs() < 0.02, "{bytes}");
}
