//! Tests rate limits, against the times at which the packets were really sent.

use std::thread;
use std::time::{Duration, Instant};

use floodwall_flowspec::Family::Flow4;
use floodwall_flowspec::IpVersion::{self, V4};
use floodwall_testkit::e2e::{ETHERNET, Neighbor, TIMEOUT, actions, on_one_cpu};

use crate::addresses::VERSIONS;
use crate::network::{Router, on_both_hooks};
use crate::probe::Probe;
use crate::rules::DualStackRules;

/// The policer's burst size, in seconds of its rate.
const BURST: f64 = 0.1;
/// For how many seconds a rule is kept at its limit.
const FLOOD_SECONDS: f64 = 1.5;
const TOLERANCE: f64 = 0.05;

/// Packets that are sent in batches, each larger than the policer's burst.
#[derive(Clone)]
struct Flood {
    version: IpVersion,
    words: &'static str,
    /// How many packets a second should pass.
    rate: f64,
    /// When each batch began, and when it had passed through the router.
    batches: Vec<(Instant, Instant)>,
    passed: usize,
}

impl Flood {
    fn new(version: IpVersion, words: &'static str, rate: f64) -> Self {
        Self {
            version,
            words,
            rate,
            batches: Vec::new(),
            passed: 0,
        }
    }

    fn batch_size(&self) -> usize {
        (self.rate * BURST * 1.2) as usize + 3
    }

    fn sent(&self) -> u64 {
        (self.batches.len() * self.batch_size()) as u64
    }

    /// Returns the least and the most seconds' worth of its rate that the policer could have
    /// passed. They differ by the time for which the sender was not scheduled.
    fn seconds(&self) -> (f64, f64) {
        let (Some(first), Some(last)) = (self.batches.first(), self.batches.last()) else {
            return (0.0, 0.0);
        };
        let pauses = self
            .batches
            .windows(2)
            .map(|pair| (pair[1].1 - pair[0].0).as_secs_f64());
        let unused: f64 = pauses.map(|pause| (pause - BURST).max(0.0)).sum();
        let end = self.batches.iter().map(|batch| batch.1).max().unwrap();
        let (least, most) = (last.0.saturating_duration_since(first.1), end - first.0);
        (
            BURST + least.as_secs_f64() - unused,
            BURST + most.as_secs_f64(),
        )
    }

    #[track_caller]
    fn check(&self) {
        let (least, most) = self.seconds();
        // The packet that exceeds the limit passes whole, hence one more.
        let bounds =
            least * self.rate * (1.0 - TOLERANCE)..=most * self.rate * (1.0 + TOLERANCE) + 1.0;
        let Self {
            version,
            words,
            passed,
            ..
        } = self;
        assert!(
            bounds.contains(&(*passed as f64)),
            "{version:?} {words}: {passed} passed, not {bounds:?}"
        );
    }
}

/// Sends the floods for a while. Every packet must leave by `exit` with this DSCP, or be dropped.
fn send_floods(probe: &mut Probe, floods: &mut [Flood], exit: &str, dscp: u8) {
    let start = Instant::now();
    while floods.iter().any(|flood| flood.seconds().0 < FLOOD_SECONDS)
        && start.elapsed() < TIMEOUT / 3
    {
        for flood in &mut *floods {
            let began = Instant::now();
            let arrivals = probe.send(flood.version, flood.words, flood.batch_size());
            flood.batches.push((began, Instant::now()));
            flood.passed += arrivals.len();
            let expected = probe.frame(
                flood.version,
                &format!("{} ttl=63 dscp={dscp}", flood.words),
            );
            for arrival in arrivals {
                assert_eq!(
                    (arrival.exit, &arrival.octets[..40]),
                    (exit, &expected[ETHERNET..][..40])
                );
            }
        }
        thread::sleep(Duration::from_millis(10));
    }
}

/// Adds each case's rule, and checks that the case's packets pass at its rate.
fn check_rates(router: &Router, cases: &[(&str, &'static str, f64)], exit: &str, dscp: u8) {
    let daemon = router.start("");
    let mut floods = Vec::new();
    for &(rule, words, rate) in cases {
        daemon.add(rule);
        floods.extend(VERSIONS.map(|version| Flood::new(version, words, rate)));
    }
    send_floods(&mut router.probe(), &mut floods, exit, dscp);
    floods.iter().for_each(Flood::check);
    for (flood, (rule, words, _)) in floods.iter().step_by(2).zip(cases) {
        if !words.contains("length") {
            daemon.expect_count(rule, flood.sent());
        }
    }
}

#[test]
fn a_packet_limit_holds_from_ten_a_second_up() {
    let cases = [
        ("dst @victim.1 then limit 10pps", "@victim.1", 10.0),
        (
            "dst @victim.2 then limit 75pps",
            "@victim.2 length=1500",
            75.0,
        ),
        ("dst @victim.3 then limit 1kpps", "@victim.3", 1000.0),
    ];
    on_both_hooks(|router| check_rates(router, &cases, "normal", 0));
}

#[test]
fn a_byte_limit_goes_by_the_ip_length_and_the_lower_of_two_limits_holds() {
    let cases = [
        ("dst @victim.1 then limit 20kB/s", "@victim.1", 200.0),
        // The burst is less than one of these packets.
        (
            "dst @victim.2 then limit 7500B/s",
            "@victim.2 length=1500",
            5.0,
        ),
        (
            "dst @victim.3 then limit 10kB/s limit 300pps",
            "@victim.3",
            100.0,
        ),
        (
            "dst @victim.4 then limit 30kB/s limit 100pps",
            "@victim.4",
            100.0,
        ),
    ];
    on_both_hooks(|router| check_rates(router, &cases, "normal", 0));
}

#[test]
fn a_redirect_with_a_limit_and_a_mark_does_each_once() {
    let cases = [(
        "dst @victim.1 then limit 200pps mark 10 redirect-ip @far.1",
        "@victim.1",
        200.0,
    )];
    on_both_hooks(|router| check_rates(router, &cases, "scrubber", 10));
}

#[test]
fn a_rate_from_a_neighbour_is_in_bytes_a_second() {
    const RATE_OF_125000: &str = "8006fbf047f42400";
    on_both_hooks(|router| {
        let daemon = router.start("");
        let mut neighbor = Neighbor::dial_minimal(daemon.address, 0);
        neighbor.announce_hex(Flow4, "050118c61207", "", &actions(RATE_OF_125000));
        daemon.expect_rules(&["active 127.0.0.2 dst 198.18.7.0/24 then limit 1Mbit/s"]);
        let mut floods = [Flood::new(V4, "@victim.1 length=1000", 125.0)];
        send_floods(&mut router.probe(), &mut floods, "normal", 0);
        floods[0].check();
    });
}

#[test]
fn one_policer_serves_all_cpus_and_interfaces() {
    const RULE: &str = "dst @victim.1 then limit 400pps";
    on_both_hooks(|router| {
        let daemon = router.start(&router.filtering("side"));
        daemon.add(RULE);
        let flood_from = |cpu, host| {
            let mut probe = router.probe_from(host);
            let mut floods = VERSIONS.map(|version| Flood::new(version, "@victim.1", 400.0));
            on_one_cpu(Some(cpu), || {
                send_floods(&mut probe, &mut floods, "normal", 0)
            });
            floods
        };
        let (mut floods, others) = thread::scope(|scope| {
            let other = scope.spawn(|| flood_from(1, "side"));
            (flood_from(0, "sender"), other.join().unwrap())
        });
        for (flood, other) in floods.iter_mut().zip(others) {
            flood.passed += other.passed;
            flood.batches.extend(other.batches);
            flood.batches.sort();
            flood.check();
        }
        daemon.expect_count(RULE, floods[0].sent());
    });
}

#[test]
fn a_policer_is_reset_only_by_a_change_of_its_own_rate() {
    on_both_hooks(|router| {
        let (daemon, mut probe) = (router.start(""), router.probe());
        // At this rate, one packet uses up the limit for over a quarter of an hour.
        daemon.add("dst @victim.1 then limit 0.1B/s");
        probe.expect("@victim.1", &["normal"]);
        probe.expect("@victim.1", &[]);
        daemon.add("dst @victim.1 dport 53 then limit 10pps");
        daemon.add("dst @victim.2 then redirect-ip @far.1");
        daemon.add("dst @victim.1 then limit 0.1B/s mark 8 continue");
        probe.expect("@victim.1", &[]);
        daemon.add("dst @victim.1 then limit 1MB/s");
        probe.expect("@victim.1", &["normal"]);
        daemon.expect_count("dst @victim.1", 4);
    });
}
