use std::time::Duration;

use floodwall_api_types::MAX_BUSIEST;
use floodwall_dataplane::{Counter, Totals};
use floodwall_flowspec::Nlri;
use floodwall_syntax::{parse_match, parse_prefix};

use super::meters::Meters;
use super::record::TrafficRecord;
use super::{Rate, STEP};
use crate::model::Actor;

/// A record, and a clock that advances by one step at each round.
#[derive(Default)]
struct Fixture {
    record: TrafficRecord,
    at: Duration,
    totals: Totals,
    may_be_inherited: bool,
}

impl Fixture {
    fn new(actors: &[&Actor]) -> Self {
        let mut fixture = Self::default();
        fixture.set_tokens(actors);
        fixture.record.add_point(fixture.at, fixture.totals);
        fixture
    }

    fn set_tokens(&mut self, actors: &[&Actor]) {
        let lists = actors
            .iter()
            .filter_map(|actor| Some((actor.prefixes.as_ref()?.to_vec(), false)));
        self.record.token_traffic.set_scopes(lists.collect());
    }

    /// Reads a round of counters. `rules` has each slot's rule and its packet count.
    fn round(&mut self, rules: &[(Nlri, u64)]) {
        self.at += STEP;
        for batch in self.record.meters.begin_round(self.at, rules.len()) {
            let counts = Meters::slots_of(batch).filter_map(|slot| {
                let (nlri, packets) = rules.get(slot).filter(|rule| rule.1 > 0)?;
                Some(crate::engine::RuleCounter {
                    index: slot,
                    nlri: nlri.clone(),
                    is_customers: false,
                    counter: count(*packets),
                })
            });
            (self.record.meters).read(batch, self.at, counts.collect(), self.may_be_inherited);
        }
        self.finish();
    }

    fn idle(&mut self, steps: usize) {
        for _ in 0..steps {
            self.at += STEP;
            self.record.meters.skip_round(self.at);
            self.finish();
        }
    }

    fn finish(&mut self) {
        self.record.finish_round(self.at);
        self.record.add_point(self.at, self.totals);
    }

    fn rates(&self) -> Vec<(Nlri, f32)> {
        let busiest = self
            .record
            .busiest(MAX_BUSIEST, &operator(), |_| true)
            .into_iter();
        busiest.map(|busy| (busy.nlri, busy.rate.packets)).collect()
    }

    fn matched(&self, actor: &Actor) -> Vec<f32> {
        let chart = self.record.chart(actor, None);
        assert!(chart.verdicts.is_empty() && chart.times.len() == chart.matched.len());
        chart.matched.iter().map(|rate| rate.packets).collect()
    }
}

fn count(packets: u64) -> Counter {
    let bytes = 100 * packets;
    Counter { packets, bytes }
}

fn rate(packets: f32) -> Rate {
    let bits = 800.0 * packets;
    Rate { packets, bits }
}

fn rule(text: &str) -> Nlri {
    parse_match(text).unwrap()
}

fn host(number: u64) -> Nlri {
    rule(&format!("dst 10.0.{}.{}", number / 256, number % 256))
}

fn operator() -> Actor {
    Actor::operator("operator")
}

fn customer(prefixes: &str) -> Actor {
    let prefixes = prefixes.split(' ').map(|text| parse_prefix(text).unwrap());
    Actor {
        prefixes: Some(prefixes.collect()),
        ..operator()
    }
}

#[test]
fn the_verdicts_have_no_packet_in_common_and_survive_a_reset() {
    let mut fixture = Fixture::new(&[]);
    for counts in [[20, 10, 4], [2, 12, 8]] {
        let totals = &mut fixture.totals;
        [totals.passed, totals.dropped, totals.limited] = counts.map(count);
        fixture.round(&[]);
    }
    assert_eq!(
        fixture.record.chart(&operator(), None).verdicts,
        [[10.0, 3.0, 2.0].map(rate), [1.0, 0.0, 2.0].map(rate)]
    );
}

#[test]
fn only_the_last_hour_is_kept() {
    let customer = customer("10.0.0.0/8");
    let mut fixture = Fixture::new(&[&customer]);
    let rule = host(1);
    (1..=2000).for_each(|step| fixture.round(&[(rule.clone(), 6 * step)]));
    let times = fixture.record.chart(&operator(), None).times;
    assert_eq!(times, Vec::from_iter((402..=4000).step_by(2)));
    assert_eq!(fixture.matched(&customer), [3.0; 1800]);
    assert_eq!(
        fixture.record.busiest(1, &operator(), |_| true)[0].recent,
        [3.0; 150]
    );
}

#[test]
fn points_keep_their_times_until_the_wall_clock_is_set() {
    let mut fixture = Fixture::new(&[]);
    fixture.idle(3);
    for (at, unix, expected) in [
        (6.1, 1006.8, &[1004, 1006][..]),
        (6.5, 1007.2, &[1004, 1006]),
        (7.0, 5007.0, &[5002, 5004, 5006]),
        (7.5, 1004.5, &[1003]),
    ] {
        let [at, unix] = [at, unix].map(Duration::from_secs_f64);
        fixture.record.history.follow_clock(at, unix);
        assert_eq!(
            fixture.record.chart(&operator(), Some(1002)).times,
            expected
        );
    }
}

#[test]
fn a_reused_slot_or_a_reset_counter_starts_from_zero() {
    let mut fixture = Fixture::new(&[]);
    fixture.round(&[(host(1), 1000), (host(2), 1000), (host(3), 1000)]);
    fixture.round(&[(host(4), 1200), (host(2), 10), (host(3), 1040)]);
    let expected = [(host(4), 600.0), (host(3), 20.0), (host(2), 5.0)];
    assert_eq!(fixture.rates(), expected);
}

#[test]
fn an_inherited_count_is_not_shown_as_a_burst() {
    let mut fixture = Fixture::new(&[]);
    fixture.may_be_inherited = true;
    fixture.round(&[(host(1), 1_000_000)]);
    assert_eq!(fixture.rates(), []);
    fixture.round(&[(host(1), 1_000_010)]);
    assert_eq!(fixture.rates(), [(host(1), 5.0)]);
}

#[test]
fn a_rule_is_busy_until_five_minutes_after_its_last_packet() {
    let mut fixture = Fixture::new(&[]);
    fixture.idle(2);
    fixture.round(&[(host(1), 8)]);
    fixture.idle(1);
    let busy = fixture.record.busiest(1, &operator(), |_| true).remove(0);
    assert_eq!((busy.rate, busy.recent), (rate(0.0), vec![0., 0., 4., 0.]));
    fixture.idle(148);
    assert_eq!(fixture.rates(), [(host(1), 0.0)]);
    fixture.idle(1);
    assert_eq!(fixture.rates(), []);
    // The idle time does not count towards the rate of these packets.
    fixture.round(&[(host(1), 28)]);
    assert_eq!(fixture.rates(), [(host(1), 10.0)]);
}

#[test]
fn a_customer_has_its_own_busiest_rules_and_their_sum() {
    let small = customer("192.0.2.0/24 192.0.2.0/25 2001:db8::/32");
    let (large, late) = (customer("10.0.0.0/8"), customer("192.0.2.1"));
    let mut fixture = Fixture::new(&[&small, &large, &small]);
    let round = |fixture: &mut Fixture, step: u64| {
        let mut rules = Vec::from_iter((0..3000).map(|n| (host(n), step * (1000 + 2 * n))));
        rules.extend([
            (rule("dst 192.0.2.1"), 2 * step * step),
            (rule("dst 2001:db8::1"), 20 * step),
            (rule("dst 192.0.0.0/16"), 200 * step),
            (rule("src 192.0.2.1"), 200 * step),
            (rule("rd 65000:1 dst 192.0.2.1"), 200 * step),
        ]);
        fixture.round(&rules);
    };
    round(&mut fixture, 1);
    fixture.set_tokens(&[&late, &small]);
    round(&mut fixture, 2);
    assert_eq!(fixture.matched(&small), [11.0, 13.0]);
    assert_eq!(fixture.matched(&late), [3.0]);
    assert!(fixture.matched(&large).is_empty());
    let own = fixture.record.busiest(10, &small, |_| true);
    let rule_histories = Vec::from_iter(own.into_iter().map(|busy| busy.recent));
    assert_eq!(rule_histories, [[10.0, 10.0], [1.0, 3.0]]);
    let highest = (2900..3000).rev().map(|n| (host(n), 500.0 + n as f32));
    assert_eq!(fixture.rates(), Vec::from_iter(highest));
}

#[test]
fn a_new_attack_displaces_larger_ones_once_they_are_over() {
    let mut fixture = Fixture::new(&[]);
    let most_loaded =
        |fixture: &Fixture| Vec::from_iter(fixture.record.most_loaded(1, &operator()));
    fixture.round(&[(host(1), 1000)]);
    fixture.round(&[(host(1), 1000), (host(2), 50)]);
    assert_eq!(most_loaded(&fixture), [host(1)]);
    (2..20).for_each(|step| fixture.round(&[(host(1), 1000), (host(2), 50 * step)]));
    assert_eq!(most_loaded(&fixture), [host(2)]);
}
