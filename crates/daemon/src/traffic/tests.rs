use std::time::Duration;

use floodwall_api_types::MAX_BUSIEST;
use floodwall_dataplane::{Counter, Totals};
use floodwall_flowspec::Nlri;
use floodwall_syntax::{parse_match, parse_prefix};

use super::meters::Meters;
use super::record::Record;
use super::{Rate, STEP};
use crate::model::Actor;

/// A record, and a clock that moves by a step at each round.
#[derive(Default)]
struct Bench {
    record: Record,
    at: Duration,
    totals: Totals,
    may_be_inherited: bool,
}

impl Bench {
    fn new(viewers: &[&Actor]) -> Self {
        let mut bench = Self::default();
        bench.admit(viewers);
        bench.record.mark(bench.at, bench.totals);
        bench
    }

    fn admit(&mut self, viewers: &[&Actor]) {
        let lists = viewers.iter().filter_map(|viewer| viewer.prefixes.clone());
        self.record.audience.follow(lists.collect());
    }

    /// Reads these rules, which lie in this order, with the packets that each has counted.
    fn round(&mut self, rules: &[(Nlri, u64)]) {
        self.at += STEP;
        for bank in self.record.meters.begin_round(self.at, rules.len()) {
            let counts = Meters::places_of(bank).filter_map(|place| {
                let (nlri, packets) = rules.get(place).filter(|rule| rule.1 > 0)?;
                Some((place, nlri.clone(), count(*packets)))
            });
            (self.record.meters).read(bank, self.at, counts.collect(), self.may_be_inherited);
        }
        self.finish();
    }

    fn rest(&mut self, steps: usize) {
        for _ in 0..steps {
            self.at += STEP;
            self.record.meters.rest(self.at);
            self.finish();
        }
    }

    fn finish(&mut self) {
        self.record.sum_up(self.at);
        self.record.mark(self.at, self.totals);
    }

    fn rates(&self) -> Vec<(Nlri, f32)> {
        let busiest = self.record.busiest(MAX_BUSIEST, |_| true).into_iter();
        busiest.map(|busy| (busy.nlri, busy.rate.packets)).collect()
    }

    fn matched(&self, viewer: &Actor) -> Vec<f32> {
        let chart = self.record.chart(viewer, None);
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
    let mut bench = Bench::new(&[]);
    for counts in [[20, 10, 4], [2, 12, 8]] {
        let totals = &mut bench.totals;
        [totals.passed, totals.dropped, totals.limited] = counts.map(count);
        bench.round(&[]);
    }
    assert_eq!(
        bench.record.chart(&operator(), None).verdicts,
        [[10.0, 3.0, 2.0].map(rate), [1.0, 0.0, 2.0].map(rate)]
    );
}

#[test]
fn only_the_last_hour_is_kept() {
    let customer = customer("10.0.0.0/8");
    let mut bench = Bench::new(&[&customer]);
    let rule = host(1);
    (1..=2000).for_each(|step| bench.round(&[(rule.clone(), 6 * step)]));
    let times = bench.record.chart(&operator(), None).times;
    assert_eq!(times, Vec::from_iter((402..=4000).step_by(2)));
    assert_eq!(bench.matched(&customer), [3.0; 1800]);
    assert_eq!(bench.record.busiest(1, |_| true)[0].recent, [3.0; 150]);
}

#[test]
fn points_keep_their_times_until_the_wall_clock_is_set() {
    let mut bench = Bench::new(&[]);
    bench.rest(3);
    for (at, unix, expected) in [
        (6.1, 1006.8, &[1004, 1006][..]),
        (6.5, 1007.2, &[1004, 1006]),
        (7.0, 5007.0, &[5002, 5004, 5006]),
        (7.5, 1004.5, &[1003]),
    ] {
        let [at, unix] = [at, unix].map(Duration::from_secs_f64);
        bench.record.history.follow_clock(at, unix);
        assert_eq!(bench.record.chart(&operator(), Some(1002)).times, expected);
    }
}

#[test]
fn a_rule_gets_none_of_the_count_of_its_place_or_its_earlier_life() {
    let mut bench = Bench::new(&[]);
    bench.round(&[(host(1), 1000), (host(2), 1000), (host(3), 1000)]);
    bench.round(&[(host(4), 1200), (host(2), 10), (host(3), 1040)]);
    let expected = [(host(4), 600.0), (host(3), 20.0), (host(2), 5.0)];
    assert_eq!(bench.rates(), expected);
}

#[test]
fn what_a_rule_counted_while_it_was_inherited_is_no_burst() {
    let mut bench = Bench::new(&[]);
    bench.may_be_inherited = true;
    bench.round(&[(host(1), 1_000_000)]);
    assert_eq!(bench.rates(), []);
    bench.round(&[(host(1), 1_000_010)]);
    assert_eq!(bench.rates(), [(host(1), 5.0)]);
}

#[test]
fn a_rule_is_busy_until_five_minutes_after_its_last_packet() {
    let mut bench = Bench::new(&[]);
    bench.rest(2);
    bench.round(&[(host(1), 8)]);
    bench.rest(1);
    let busy = bench.record.busiest(1, |_| true).remove(0);
    assert_eq!((busy.rate, busy.recent), (rate(0.0), vec![0., 0., 4., 0.]));
    bench.rest(148);
    assert_eq!(bench.rates(), [(host(1), 0.0)]);
    bench.rest(1);
    assert_eq!(bench.rates(), []);
    // The rest is no part of the time that these took.
    bench.round(&[(host(1), 28)]);
    assert_eq!(bench.rates(), [(host(1), 10.0)]);
}

#[test]
fn a_customer_has_its_own_busiest_rules_and_their_sum() {
    let small = customer("192.0.2.0/24 192.0.2.0/25 2001:db8::/32");
    let (large, late) = (customer("10.0.0.0/8"), customer("192.0.2.1"));
    let mut bench = Bench::new(&[&small, &large, &small]);
    let round = |bench: &mut Bench, step: u64| {
        let mut rules = Vec::from_iter((0..3000).map(|n| (host(n), step * (1000 + 2 * n))));
        rules.extend([
            (rule("dst 192.0.2.1"), 2 * step * step),
            (rule("dst 2001:db8::1"), 20 * step),
            (rule("dst 192.0.0.0/16"), 200 * step),
            (rule("src 192.0.2.1"), 200 * step),
            (rule("rd 65000:1 dst 192.0.2.1"), 200 * step),
        ]);
        bench.round(&rules);
    };
    round(&mut bench, 1);
    bench.admit(&[&late, &small]);
    round(&mut bench, 2);
    assert_eq!(bench.matched(&small), [11.0, 13.0]);
    assert_eq!(bench.matched(&late), [3.0]);
    assert!(bench.matched(&large).is_empty());
    let own = bench.record.busiest(10, |nlri| small.may_see(nlri));
    let trails = Vec::from_iter(own.into_iter().map(|busy| busy.recent));
    assert_eq!(trails, [[10.0, 10.0], [1.0, 3.0]]);
    let highest = (2900..3000).rev().map(|n| (host(n), 500.0 + n as f32));
    assert_eq!(bench.rates(), Vec::from_iter(highest));
}

#[test]
fn a_new_attack_displaces_larger_ones_once_they_are_over() {
    let mut bench = Bench::new(&[]);
    let most_loaded = |bench: &Bench| Vec::from_iter(bench.record.most_loaded(1, |_| true));
    bench.round(&[(host(1), 1000)]);
    bench.round(&[(host(1), 1000), (host(2), 50)]);
    assert_eq!(most_loaded(&bench), [host(1)]);
    (2..20).for_each(|step| bench.round(&[(host(1), 1000), (host(2), 50 * step)]));
    assert_eq!(most_loaded(&bench), [host(2)]);
}
