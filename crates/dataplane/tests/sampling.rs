//! The samples of all traffic describe their packets, and their weights add up to the traffic.

use floodwall_dataplane::FilterVerdict::{Dropped, Limited, Passed};
use floodwall_dataplane::{
    Filter, FilterSettings, Hook, InterfaceConfig, TestRunHook, TrafficBatch, TrafficSampler,
    VrfScope,
};
use floodwall_flowspec::{Actions, Frame, IpVersion, Packet};
use floodwall_testkit::host::isolate;
use floodwall_testkit::workloads::{dropping, victims};
use floodwall_testkit::{Framing, RuleGenerator, frame};

const HOOKS: [TestRunHook; 3] = [TestRunHook::Xdp, TestRunHook::Tc, TestRunHook::Both];

/// Loads a filter that samples one packet in `one_in`.
fn sampling(one_in: u32, settings: FilterSettings) -> Option<Filter> {
    isolate().then_some(())?;
    let settings = FilterSettings {
        samples_traffic: true,
        ..settings
    };
    let filter = Filter::load(settings).unwrap();
    filter.traffic_sampler().set_rate(Some(one_in));
    Some(filter)
}

/// Settings with a ring so large that no test fills the part at which N doubles.
fn roomy() -> FilterSettings {
    FilterSettings {
        samples_per_second: 400_000,
        ..FilterSettings::default()
    }
}

fn read(filter: &Filter) -> TrafficBatch {
    let mut batch = TrafficBatch::default();
    filter.traffic_sampler().read(&mut batch).unwrap();
    batch
}

fn plain(packet: &Packet) -> Vec<u8> {
    frame(packet, &Framing::default())
}

#[track_caller]
fn assert_near(estimate: u64, truth: u32, tolerance: f64) {
    let error = estimate as f64 / f64::from(truth) - 1.0;
    assert!(error.abs() < tolerance, "{estimate} for {truth}");
}

#[test]
fn a_sample_has_the_fields_that_rules_test_even_beyond_its_octets() {
    let Some(filter) = sampling(1, roomy()) else {
        return;
    };
    let mut beyond_octets = 0;
    for mut generator in RuleGenerator::all() {
        for hook in HOOKS.repeat(300) {
            let mut bytes = frame(&generator.packet(), &generator.framing());
            // A test run at tc takes no more than a page.
            bytes.truncate(3000);
            let before = TrafficSampler::now();
            filter.test_run_in(hook, VrfScope::GLOBAL, &bytes).unwrap();
            let batch = read(&filter);
            if Frame::from_ethernet(&bytes) == Frame::Other {
                assert_eq!(batch.samples().count(), 0);
                continue;
            }
            let [sample] = Vec::from_iter(batch.samples())[..] else {
                panic!("not one sample of {bytes:02x?} at {hook:?}");
            };
            match Frame::from_ethernet(&bytes) {
                Frame::Ip(packet) => assert_eq!(sample.packet, packet),
                _ => assert_eq!(
                    (sample.packet.protocol, sample.packet.transport),
                    (None, None)
                ),
            }
            assert_eq!((sample.one_in, sample.weight, sample.interface), (1, 1, 1));
            assert!((before..TrafficSampler::now()).contains(&sample.time));
            assert_eq!(sample.octets.len(), sample.packet.length.min(128) as usize);
            let starts = [14, 18, 22].map(|start| &bytes[start..]);
            assert!(starts.iter().any(|ip| ip.starts_with(sample.octets)));
            beyond_octets +=
                usize::from(Frame::from_ip(sample.octets, 1 << 16) != Frame::Ip(sample.packet));
        }
    }
    assert!(beyond_octets > 0);
}

#[test]
fn rates_estimated_from_samples_are_right_for_dropped_and_passed_packets() {
    let Some(mut filter) = sampling(50, roomy()) else {
        return;
    };
    let workload = [victims(1, IpVersion::V4), victims(1, IpVersion::V6)].concat();
    filter.insert(&workload[0].0, &dropping()).unwrap();
    filter.commit().unwrap();
    for hook in HOOKS {
        for _ in 0..4 {
            for ((_, packet), count) in workload.iter().zip([76_750, 27_750]) {
                filter.test_flood(hook, &plain(packet), count).unwrap();
            }
        }
        let batch = read(&filter);
        assert!(batch.samples().all(|each| each.one_in == 50));
        for (index, verdict, count) in [(0, Dropped, 307_000), (1, Passed, 111_000)] {
            let own = batch.samples().filter(|each| each.verdict == verdict);
            let own = own.inspect(|each| assert_eq!(each.packet, workload[index].1));
            assert_near(own.map(|each| u64::from(each.weight)).sum(), count, 0.05);
        }
    }
}

#[test]
fn a_flood_whose_period_is_n_is_sampled_like_any_other() {
    let Some(filter) = sampling(8, roomy()) else {
        return;
    };
    let workload = victims(2, IpVersion::V4);
    let [flood, cover] = [0, 1].map(|index| plain(&workload[index].1));
    for _ in 0..8000 {
        filter.test_run(&flood).unwrap();
        for _ in 0..7 {
            filter.test_run(&cover).unwrap();
        }
    }
    let batch = read(&filter);
    let own = batch.samples().filter(|each| each.packet == workload[0].1);
    assert_near(own.map(|each| u64::from(each.weight)).sum(), 8000, 0.2);
}

#[test]
fn the_verdict_is_what_really_happened_and_a_rules_own_samples_still_come() {
    let settings = FilterSettings {
        has_observers: true,
        ..roomy()
    };
    let Some(mut filter) = sampling(1, settings) else {
        return;
    };
    let [dropped, protected, limited] = &victims(3, IpVersion::V4)[..] else {
        unreachable!()
    };
    let drop_and_sample = Actions {
        sample: true,
        ..dropping()
    };
    let limit = Actions {
        packet_rate: Some(0.001),
        ..Actions::default()
    };
    filter.insert(&dropped.0, &drop_and_sample).unwrap();
    filter.insert(&protected.0, &dropping()).unwrap();
    filter.protect(std::slice::from_ref(&protected.0)).unwrap();
    filter.insert(&limited.0, &limit).unwrap();
    filter.commit().unwrap();
    for (rule, observes, verdict) in [
        (dropped, false, Dropped),
        (dropped, true, Passed),
        (protected, false, Passed),
        (limited, false, Passed),
        (limited, false, Limited),
    ] {
        let like = InterfaceConfig {
            observes,
            ..InterfaceConfig::new("lo", Hook::Auto)
        };
        (filter.test_run_as(TestRunHook::Xdp, &like, &plain(&rule.1))).unwrap();
        let verdicts = Vec::from_iter(read(&filter).samples().map(|each| each.verdict));
        assert_eq!(verdicts, [verdict]);
    }
    assert_eq!(filter.take_samples()[0].nlri, dropped.0);
}

#[test]
fn packets_in_a_vrf_are_not_sampled_and_do_not_skew_the_others() {
    let settings = FilterSettings {
        has_vrfs: true,
        ..roomy()
    };
    let Some(filter) = sampling(4, settings) else {
        return;
    };
    let bytes = plain(&victims(1, IpVersion::V4)[0].1);
    for hook in HOOKS {
        let estimate = |scope, count| {
            (0..count).for_each(|_| drop(filter.test_run_in(hook, scope, &bytes).unwrap()));
            (read(&filter).samples())
                .map(|each| u64::from(each.weight))
                .sum::<u64>()
        };
        assert_eq!(estimate(VrfScope::vrf(0).unwrap(), 400), 0);
        assert_near(estimate(VrfScope::GLOBAL, 400), 400, 0.25);
    }
}

#[test]
fn with_no_reader_the_kernel_raises_n_and_then_counts_what_it_loses() {
    let Some(filter) = sampling(1, FilterSettings::default()) else {
        return;
    };
    let bytes = plain(&victims(1, IpVersion::V4)[0].1);
    // The smallest ring holds some 300 samples, which last for 1.3 million packets.
    for (count, overflows) in [(100_000, false), (4_000_000, true)] {
        filter.traffic_sampler().set_rate(Some(1));
        filter.test_flood(TestRunHook::Xdp, &bytes, count).unwrap();
        let batch = read(&filter);
        let rates = Vec::from_iter(batch.samples().map(|each| each.one_in));
        assert!(rates.is_sorted() && rates[0] == 1 && rates.len() < 320);
        assert_eq!(batch.lost_samples > 0, overflows);
        let kept: u64 = batch.samples().map(|each| u64::from(each.weight)).sum();
        assert_near(kept + batch.lost_packets, count, 0.3);
    }
    assert_eq!(read(&filter).lost_samples, 0);

    // A lower N applies at once, however long the gap that was drawn under the higher one.
    filter.traffic_sampler().set_rate(Some(10));
    filter.test_flood(TestRunHook::Xdp, &bytes, 100).unwrap();
    assert!(read(&filter).samples().count() >= 4);
}

#[test]
fn sampling_survives_growth_and_can_be_turned_off_and_on() {
    let Some(mut filter) = sampling(1, roomy()) else {
        return;
    };
    let (sampler, workload) = (filter.traffic_sampler(), victims(30_000, IpVersion::V4));
    let verdicts_after_a_packet = |filter: &Filter| {
        filter.test_run(&plain(&workload[0].1)).unwrap();
        let mut batch = TrafficBatch::default();
        sampler.read(&mut batch).unwrap();
        Vec::from_iter(batch.samples().map(|each| each.verdict))
    };
    let program_id = |filter: &Filter| {
        let program = filter.xdp_program().unwrap();
        libbpf_rs::Program::id_from_fd(std::os::fd::AsFd::as_fd(&program)).unwrap()
    };
    filter.test_run(&plain(&workload[0].1)).unwrap();
    let first = program_id(&filter);
    for (nlri, _) in &workload {
        filter.insert(nlri, &dropping()).unwrap();
    }
    filter.commit().unwrap();
    assert_ne!(program_id(&filter), first);
    assert_eq!(verdicts_after_a_packet(&filter), [Passed, Dropped]);

    filter.set_traffic_sampling(false).unwrap();
    sampler.set_rate(Some(1));
    assert!(!sampler.is_on() && verdicts_after_a_packet(&filter).is_empty());
    filter.set_traffic_sampling(true).unwrap();
    assert!(sampler.is_on() && verdicts_after_a_packet(&filter).is_empty());
    sampler.set_rate(Some(1));
    assert_eq!(verdicts_after_a_packet(&filter), [Dropped]);
}
