//! Tests the choice of N in virtual time, and the collector on floods of kernel test runs.

use floodwall_dataplane::{Filter, FilterSettings, TestRunHook};
use floodwall_flowspec::IpVersion;
use floodwall_testkit::host::isolate;
use floodwall_testkit::workloads::{dropping, victims};
use floodwall_testkit::{Framing, frame};

use super::*;

const POLL: Duration = Duration::from_millis(20);

#[test]
fn n_at_rest_gives_a_flood_at_the_threshold_enough_samples() {
    let rate = RateControl::new(20_000, Duration::ZERO);
    let thresholds = [10.0, 399.0, 2000.0, 20_000.0, 1e10];
    assert_eq!(thresholds.map(|it| rate.one_in(it)), [1, 1, 10, 100, 100]);
}

#[test]
fn n_rises_in_one_poll_and_falls_gradually() {
    let (mut rate, mut now) = (RateControl::new(20_000, Duration::ZERO), Duration::ZERO);
    let mut poll = |packets, span| {
        now += span;
        rate.record(packets, now);
        rate.one_in(2000.0)
    };
    // A few packets in a very short time are no flood.
    assert_eq!(poll(50, Duration::from_micros(1)), 10);
    assert_eq!(poll(50, POLL), 10);
    assert_eq!(poll(200_000, POLL), 500);
    let falling = Vec::from_iter((0..50).map(|_| poll(50, POLL)));
    assert!((falling.windows(2)).all(|pair| (pair[0] * 4 / 5..=pair[0]).contains(&pair[1])));
    assert_eq!((falling[0], falling[49]), (453, 10));
}

/// A filter that drops one flood, and a collector with a threshold of 200 packets a second.
struct Flooded {
    filter: Filter,
    collector: Collector,
    frame: Vec<u8>,
}

impl Flooded {
    fn with_budget(budget: u32) -> Option<Self> {
        isolate().then_some(())?;
        let text = format!("asn = 1\nrouter-id = '192.0.2.1'\n[filter]\nmax-samples = {budget}");
        let config = Config::parse("floodwall.toml", &text).unwrap();
        let settings = FilterSettings {
            samples_traffic: true,
            ..config.helper_config().settings
        };
        let mut filter = Filter::load(settings).unwrap();
        let (nlri, packet) = victims(1, IpVersion::V4).remove(0);
        filter.insert(&nlri, &dropping()).unwrap();
        filter.commit().unwrap();
        let mut collector = Collector::new(filter.traffic_sampler(), &config);
        collector.set_wanted(Some(200.0));
        let frame = frame(&packet, &Framing::default());
        Some(Self {
            filter,
            collector,
            frame,
        })
    }

    /// Runs `count` packets, and returns the time and the weight of each sample.
    fn flood(&mut self, count: u32) -> Vec<(Duration, f64)> {
        (self.filter.test_flood(TestRunHook::Xdp, &self.frame, count)).unwrap();
        let mut samples = Vec::new();
        self.collector.drain(|sample| {
            assert!(sample.is_dropped);
            samples.push((sample.time, sample.weight.into()));
        });
        samples
    }
}

#[test]
fn a_flood_is_measured_within_the_budget_and_n_falls_after_it() {
    let Some(mut host) = Flooded::with_budget(20_000) else {
        return;
    };
    assert_eq!(host.collector.counters().one_in, Some(1));
    let mut samples = Vec::from_iter((0..5).flat_map(|_| host.flood(500_000)));
    let (start, first) = (Instant::now(), samples.len());
    samples.extend((0..15).flat_map(|_| host.flood(500_000)));
    let rate = (samples.len() - first) as f64 / start.elapsed().as_secs_f64();
    // A flood that speeds up, as when this thread gets more of a CPU, exceeds the budget a little.
    assert!(rate < 2.0 * 20_000.0, "{rate}");
    let estimate: f64 = samples.iter().map(|(_, weight)| weight).sum();
    assert!((estimate / 1e7 - 1.0).abs() < 0.03, "{estimate}");
    let counters = host.collector.counters();
    assert_eq!((counters.taken, counters.lost), (samples.len() as u64, 0));
    assert!(counters.one_in > Some(1));

    while host.collector.counters().one_in > Some(1) {
        assert!(start.elapsed() < Duration::from_secs(60));
        std::thread::sleep(POLL);
        host.collector.drain(|_| {});
    }
    assert_eq!(host.flood(10).len(), 10);
    host.collector.set_wanted(None);
    assert!(host.flood(10).is_empty() && host.collector.counters().one_in.is_none());
}

#[test]
fn lost_samples_are_counted_and_made_up_for_over_the_time_that_they_cover() {
    let Some(mut host) = Flooded::with_budget(1000) else {
        return;
    };
    (host
        .filter
        .test_flood(TestRunHook::Xdp, &host.frame, 10_000_000))
    .unwrap();
    let nearly_over = Collector::now();
    let samples = host.flood(1000);
    assert!(host.collector.counters().lost > 100);
    let estimate: f64 = samples.iter().map(|(_, weight)| weight).sum();
    assert!((estimate / 1e7 - 1.0).abs() < 0.1, "{estimate}");
    assert!((nearly_over..Collector::now()).contains(&samples.last().unwrap().0));
}
