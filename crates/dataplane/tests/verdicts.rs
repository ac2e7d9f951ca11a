//! The kernel program agrees with the reference matcher and the Rust walk, in test runs.

use std::collections::{BTreeMap, HashMap};

use floodwall_classifier::{Classifier, Unenforced, walk};
use floodwall_dataplane::{Counter, Filter, FilterSettings, Placement, Verdict};
use floodwall_flowspec::reference::ReferenceMatcher;
use floodwall_flowspec::{Actions, Frame, IpVersion, Nlri, Packet};
use floodwall_testkit::host::isolate;
use floodwall_testkit::workloads::{botnet, dropping, host, udp, udp_rule, victims};
use floodwall_testkit::{Framing, RuleGenerator, frame};

fn one(bytes: u32) -> Counter {
    Counter {
        packets: 1,
        bytes: bytes.into(),
    }
}

/// The same rules in all three matchers, with what each rule should have counted.
struct Matchers {
    filter: Filter,
    classifier: Classifier,
    reference: ReferenceMatcher,
    counts: BTreeMap<Nlri, Counter>,
}

impl Matchers {
    fn insert(&mut self, nlri: Nlri, actions: Actions) {
        // Until it lapses, the detector's rule matches like any other.
        let placement = Placement {
            is_detectors: self.counts.len().is_multiple_of(5),
            ..Placement::default()
        };
        let taken = self.filter.insert_placed(&nlri, &actions, &placement);
        if let Err(why) = taken.and(self.classifier.insert_placed(&nlri, &actions, &placement)) {
            // Hundreds of long lists in one bucket reach the lookup-cost limit.
            assert!(
                why == Unenforced::OverCostLimit && self.counts.len() > 300,
                "{why}"
            );
            return self.remove(&nlri);
        }
        self.counts.entry(nlri.clone()).or_default();
        self.reference.insert(nlri, actions);
    }

    fn remove(&mut self, nlri: &Nlri) {
        self.filter.remove(nlri);
        self.classifier.remove(nlri);
        self.counts.remove(nlri);
        self.reference.remove(nlri);
    }

    /// Replaces about a third of the rules, changes the actions of some, and ends near `size`.
    fn churn(&mut self, tangle: &mut RuleGenerator, size: usize) {
        for nlri in self.counts.keys().cloned().collect::<Vec<_>>() {
            match tangle.rng.u8(..9) {
                choice if choice < 3 || self.counts.len() > size => self.remove(&nlri),
                3 => self.insert(nlri, tangle.actions()),
                _ => {}
            }
            if tangle.rng.u8(..10) == 0 {
                self.filter.commit().unwrap();
            }
        }
        for _ in self.counts.len()..size {
            self.insert(tangle.nlri(), tangle.actions());
        }
        self.filter.commit().unwrap();
        let retired = self.classifier.commit().retired;
        self.classifier.reclaim(retired);
    }

    fn expected(&mut self, bytes: &[u8]) -> Verdict {
        let packet = match Frame::from_ethernet(bytes) {
            Frame::Ip(packet) => packet,
            Frame::Opaque
                if self
                    .counts
                    .keys()
                    .any(|nlri| nlri.family().version() == IpVersion::V6) =>
            {
                return Verdict::Drop;
            }
            Frame::Opaque | Frame::Other => return Verdict::Pass,
        };
        let outcome = self.reference.evaluate(&packet);
        for nlri in &outcome.rules {
            self.counts
                .entry(nlri.clone())
                .and_modify(|count| *count = *count + one(packet.length));
        }
        let verdict = if outcome.dropped {
            Verdict::Drop
        } else {
            Verdict::Pass
        };
        assert_eq!(
            walk(|word| self.classifier.index()[word], &packet, |_| {}),
            verdict,
            "{packet:?}"
        );
        verdict
    }
}

/// Returns a frame that is usually valid, but at times truncated or with a header octet changed.
fn some_frame(tangle: &mut RuleGenerator) -> Vec<u8> {
    let mut bytes = frame(&tangle.packet(), &tangle.framing());
    // A test run takes little more than 64 KiB, and spreads this much over several buffers.
    bytes.truncate(20_000);
    let position = tangle.rng.usize(14..bytes.len().min(110));
    match tangle.rng.u8(..8) {
        0 => bytes.truncate(position),
        1 => bytes[position - 2] = tangle.rng.u8(..) >> tangle.rng.u8(..8),
        _ => {}
    }
    bytes
}

#[test]
fn three_matchers_agree_under_churn_and_every_rule_counts_what_it_matched() {
    if !isolate() {
        return;
    }
    for mut tangle in RuleGenerator::all() {
        let filter = Filter::load(FilterSettings::default()).unwrap();
        let mut matchers = Matchers {
            filter,
            classifier: Classifier::default(),
            reference: ReferenceMatcher::default(),
            counts: BTreeMap::new(),
        };
        let mut dropped = HashMap::new();
        for size in [0, 2, 5, 5, 8, 20, 20, 60, 600, 600, 150, 30, 4] {
            matchers.churn(&mut tangle, size);
            for _ in 0..500 {
                let bytes = some_frame(&mut tangle);
                let expected = matchers.expected(&bytes);
                assert_eq!(
                    matchers.filter.test_run(&bytes).unwrap(),
                    expected,
                    "{tangle}, {size} rules: {:02x?}",
                    &bytes[..bytes.len().min(200)]
                );
                *dropped.entry(expected == Verdict::Drop).or_insert(0) += 1;
            }
            for (nlri, count) in &matchers.counts {
                assert_eq!(
                    matchers.filter.counter(nlri),
                    *count,
                    "{tangle}, {size} rules: {nlri}"
                );
            }
        }
        assert!(
            dropped[&true] > 100 && dropped[&false] > 100,
            "{tangle} tries too little: {dropped:?}"
        );
    }
}

fn ipv6_packet(length: u32) -> Packet {
    let [from, to] = ["2001:db8::1", "2001:db8::2"].map(|text| text.parse().unwrap());
    Packet {
        length,
        ..udp(from, 123, to, 9)
    }
}

fn filter_with(nlri: &Nlri, settings: FilterSettings) -> Filter {
    let mut filter = Filter::load(settings).unwrap();
    filter.insert(nlri, &dropping()).unwrap();
    filter.commit().unwrap();
    filter
}

fn run(filter: &Filter, packet: &Packet, wrapping: &Framing) -> Verdict {
    filter.test_run(&frame(packet, wrapping)).unwrap()
}

#[test]
fn ports_are_found_beyond_a_jumbo_frames_first_buffer() {
    if !isolate() {
        return;
    }
    let packet = ipv6_packet(9000);
    let rule = udp_rule(
        Some(host(packet.destination)),
        None,
        &[(floodwall_flowspec::Component::SourcePort, 123, 123)],
    );
    let filter = filter_with(&rule, FilterSettings::default());
    let wrapping = Framing {
        extensions: vec![(60, 2048); 4],
        ..Framing::default()
    };
    assert_eq!(run(&filter, &packet, &wrapping), Verdict::Drop);
    let other = Packet {
        length: 9000,
        ..udp(packet.source, 124, packet.destination, 9)
    };
    assert_eq!(run(&filter, &other, &wrapping), Verdict::Pass);
    assert_eq!(
        (filter.counter(&rule), filter.totals().truncated),
        (one(9000), Counter::default())
    );
}

#[test]
fn a_chain_too_long_to_follow_is_dropped_only_while_there_are_ipv6_rules() {
    if !isolate() {
        return;
    }
    let behind = |headers| {
        frame(
            &ipv6_packet(300),
            &Framing {
                extensions: vec![(60, 8); headers],
                ..Framing::default()
            },
        )
    };
    let elsewhere = |version| victims(1, version).remove(0).0;
    for (version, pass_opaque, verdict) in [
        (IpVersion::V6, false, Verdict::Drop),
        (IpVersion::V6, true, Verdict::Pass),
        (IpVersion::V4, false, Verdict::Pass),
    ] {
        let mut filter = filter_with(
            &elsewhere(version),
            FilterSettings {
                pass_opaque,
                ..FilterSettings::default()
            },
        );
        assert_eq!(filter.test_run(&behind(15)).unwrap(), Verdict::Pass);
        assert_eq!(filter.test_run(&behind(16)).unwrap(), verdict);
        assert_eq!(filter.totals().opaque, one(300));
        filter.remove(&elsewhere(version));
        filter.commit().unwrap();
        assert_eq!(filter.test_run(&behind(16)).unwrap(), Verdict::Pass);
    }
}

#[test]
fn truncated_packets_and_those_with_a_false_length_are_counted() {
    if !isolate() {
        return;
    }
    for version in [IpVersion::V4, IpVersion::V6] {
        let (rule, packet) = victims(1, version).remove(0);
        let filter = filter_with(&rule, FilterSettings::default());
        let whole = frame(&packet, &Framing::default());
        let header = if version == IpVersion::V4 { 20 } else { 40 };
        let verdicts = [100, 99, header + 8, header + 7, header - 1]
            .map(|present| filter.test_run(&whole[..14 + present]).unwrap());
        assert_eq!(verdicts[..3], [Verdict::Drop; 3]);
        assert_eq!(verdicts[3..], [Verdict::Pass; 2]);
        let totals = filter.totals();
        assert_eq!(
            (totals.truncated.packets, totals.dropped, totals.passed),
            (4, one(100) + one(100) + one(100), one(100))
        );
    }
}

#[test]
fn each_of_many_scattered_sources_is_dropped_and_counted_until_it_is_withdrawn() {
    if !isolate() {
        return;
    }
    let sources = botnet(30_000);
    let mut filter = Filter::load(FilterSettings::default()).unwrap();
    for (nlri, _) in &sources {
        filter.insert(nlri, &dropping()).unwrap();
    }
    filter.commit().unwrap();
    let (left, withdrawn) = sources.split_at(28_000);
    withdrawn.iter().for_each(|(nlri, _)| filter.remove(nlri));
    filter.commit().unwrap();
    let verdict = |packet| run(&filter, packet, &Framing::default());
    for (nlri, packet) in left.iter().step_by(10) {
        assert_eq!(verdict(packet), Verdict::Drop, "{packet:?}");
        assert_eq!(filter.counter(nlri), one(packet.length));
    }
    for (_, packet) in withdrawn {
        assert_eq!(verdict(packet), Verdict::Pass, "{packet:?}");
    }
}
