//! Checks limits, marks, samples, steering, the guard, VRFs and declared components, in test runs.

mod model;
mod policers;

use std::net::IpAddr;
use std::time::{Duration, Instant};

use floodwall_dataplane::{
    Filter, FilterSettings, FilterVerdict, Placement, TestRun, TestRunHook, Unenforced, Verdict,
    VrfScope,
};
use floodwall_flowspec::{
    Actions, Anchor, Component, DeclaredComponent, Flow, Frame, IpVersion, Nlri, Packet, Redirect,
    RouteDistinguisher, RouteTarget, Term,
};
use floodwall_testkit::host::isolate;
use floodwall_testkit::workloads::{dropping, host, udp, udp_rule, victims};
use floodwall_testkit::{Framing, RuleGenerator, frame};

const HOOKS: [TestRunHook; 3] = [TestRunHook::Xdp, TestRunHook::Tc, TestRunHook::Both];
/// A rate so low that only the first packet passes in a test's lifetime.
const TINY_RATE: f32 = 1e-4;

fn settings() -> FilterSettings {
    FilterSettings {
        mark_mask: 0xff00,
        ..FilterSettings::default()
    }
}

/// Builds a frame addressed to loopback, on which a test run's frames arrive.
fn arriving(packet: &Packet, wrapping: &Framing) -> Vec<u8> {
    let mut bytes = frame(packet, wrapping);
    bytes[..6].fill(0);
    bytes
}

fn run(filter: &Filter, hook: TestRunHook, packet: &Packet) -> TestRun {
    filter
        .test_run_in(
            hook,
            VrfScope::GLOBAL,
            &arriving(packet, &Framing::default()),
        )
        .unwrap()
}

/// Returns a redirect whose route target's number serves as its packet mark.
fn redirect(mark: u32) -> Option<Redirect> {
    Some(Redirect::Vrf(RouteTarget::As2(1, mark)))
}

fn insert_redirect(filter: &mut Filter, nlri: &Nlri, actions: &Actions, marks: Vec<u32>) {
    let placement = Placement {
        redirect: marks,
        ..Placement::default()
    };
    filter.insert_placed(nlri, actions, &placement).unwrap();
}

#[test]
fn a_rate_limit_holds_across_threads_in_packets_and_in_bytes() {
    if !isolate() {
        return;
    }
    let workload = victims(4, IpVersion::V4);
    let rates = [
        (None, Some(10.0)),
        (None, Some(1000.0)),
        (Some(30_000.0), None),
        (Some(20_000.0), Some(1000.0)),
    ];
    let mut filter = Filter::load(settings()).unwrap();
    for ((nlri, _), (byte_rate, packet_rate)) in workload.iter().zip(rates) {
        let actions = Actions {
            byte_rate,
            packet_rate,
            ..Actions::default()
        };
        filter.insert(nlri, &actions).unwrap();
    }
    filter.commit().unwrap();
    let frames: Vec<_> = workload
        .iter()
        .map(|(_, packet)| frame(packet, &Framing::default()))
        .collect();
    let (filter, start) = (std::sync::Mutex::new(filter), Instant::now());
    let send = || {
        let (mut passed, mut idle, mut last) = ([0_u32; 4], Duration::ZERO, Instant::now());
        while start.elapsed() < Duration::from_secs(2) {
            let filter = filter.lock().unwrap();
            for (passed, frame) in passed.iter_mut().zip(&frames) {
                *passed += u32::from(filter.test_run(frame).unwrap() == Verdict::Pass);
            }
            idle += std::mem::replace(&mut last, Instant::now())
                .elapsed()
                .saturating_sub(Duration::from_millis(50));
        }
        (passed, idle)
    };
    let [(first, first_idle), (second, second_idle)] = std::thread::scope(|scope| {
        [scope.spawn(send), scope.spawn(send)].map(|thread| thread.join().unwrap())
    });
    // The burst is a tenth of a second. Time when a busy machine sent nothing lowers the minimum.
    let seconds = start.elapsed().as_secs_f64() + 0.1;
    let busy_seconds = seconds - first_idle.min(second_idle).as_secs_f64();
    for (rule, rate) in [10.0, 1000.0, 300.0, 200.0].into_iter().enumerate() {
        let passed = f64::from(first[rule] + second[rule]);
        assert!(
            (0.95 * rate * busy_seconds..=1.05 * rate * seconds).contains(&passed),
            "{passed} passed at {rate} a second"
        );
    }
}

#[test]
fn a_policer_keeps_its_state_while_the_index_grows_and_its_bucket_changes() {
    if !isolate() {
        return;
    }
    let mut filter = Filter::load(settings()).unwrap();
    let limit = Actions {
        packet_rate: Some(TINY_RATE),
        ..Actions::default()
    };
    let workload = victims(40_000, IpVersion::V4);
    let (nlri, packet) = &workload[2000];
    let verdict_after = |filter: &mut Filter, change: &dyn Fn(&mut Filter)| {
        change(filter);
        filter.commit().unwrap();
        run(filter, TestRunHook::Xdp, packet).verdict
    };
    let load = |count| {
        let (rules, limit) = (&workload[..count], &limit);
        move |filter: &mut Filter| {
            rules
                .iter()
                .for_each(|(nlri, _)| filter.insert(nlri, limit).unwrap())
        }
    };
    let sibling = udp_rule(
        Some(host(packet.destination)),
        None,
        &[(Component::SourcePort, 1, 1)],
    );
    assert_eq!(verdict_after(&mut filter, &load(2001)), Verdict::Pass);
    let add_sibling = |filter: &mut Filter| filter.insert(&sibling, &dropping()).unwrap();
    assert_eq!(verdict_after(&mut filter, &add_sibling), Verdict::Drop);
    assert_eq!(
        verdict_after(&mut filter, &|filter| filter.remove(&sibling)),
        Verdict::Drop
    );
    assert_eq!(verdict_after(&mut filter, &load(40_000)), Verdict::Drop);
    assert_eq!(filter.counter(nlri).packets, 4);
    assert_eq!(filter.totals().limited.packets, 3);
    let marking = Actions {
        mark: Some(1),
        ..Actions::default()
    };
    let lift_limit = |filter: &mut Filter| filter.insert(nlri, &marking).unwrap();
    assert_eq!(verdict_after(&mut filter, &lift_limit), Verdict::Pass);
}

#[test]
fn each_sampling_rule_reports_the_packet_as_it_came_at_a_bounded_rate() {
    if !isolate() {
        return;
    }
    let (specific, packet) = victims(1, IpVersion::V6).remove(0);
    let general = udp_rule(Some(host(packet.destination)), None, &[]);
    let sampling = Actions {
        sample: true,
        ..Actions::default()
    };
    let wrapping = Framing {
        vlan_tags: 2,
        ..Framing::default()
    };
    let length = 1000;
    let bytes = arriving(&Packet { length, ..packet }, &wrapping);
    for (hook, last, verdict) in [
        (
            TestRunHook::Xdp,
            Actions {
                drop: true,
                ..sampling.clone()
            },
            FilterVerdict::Dropped,
        ),
        (TestRunHook::Tc, sampling.clone(), FilterVerdict::Passed),
        (
            TestRunHook::Both,
            Actions {
                redirect: redirect(0x100),
                ..sampling.clone()
            },
            FilterVerdict::Redirected,
        ),
    ] {
        let mut filter = Filter::load(settings()).unwrap();
        let marking = Actions {
            mark: Some(9),
            continues: true,
            ..sampling.clone()
        };
        filter.insert(&specific, &marking).unwrap();
        insert_redirect(&mut filter, &general, &last, vec![0x100]);
        filter.commit().unwrap();
        let start = Instant::now();
        (0..200).for_each(|_| drop(filter.test_run_in(hook, VrfScope::GLOBAL, &bytes).unwrap()));
        let allowed = 2 + start.elapsed().as_millis() as usize / 90;
        let samples = filter.take_samples();
        assert_eq!([&samples[0].nlri, &samples[1].nlri], [&specific, &general]);
        assert!(samples.len() <= 2 * allowed, "{} samples", samples.len());
        for sample in samples {
            assert_eq!(
                (sample.verdict, sample.length, &sample.octets[..]),
                (verdict, 1000, &bytes[22..22 + 128])
            );
            assert!(sample.time.elapsed().unwrap_or_default() < Duration::from_secs(60));
        }
    }
}

#[test]
fn targets_share_flows_evenly_and_packets_for_this_host_are_not_steered() {
    if !isolate() {
        return;
    }
    for version in [IpVersion::V4, IpVersion::V6] {
        let (nlri, packet) = victims(1, version).remove(0);
        let (mut filter, marks) = (Filter::load(settings()).unwrap(), vec![0x100, 0x200, 0x300]);
        let nlri = udp_rule(nlri.destination(), None, &[]);
        let actions = Actions {
            redirect: redirect(0),
            ..Actions::default()
        };
        insert_redirect(&mut filter, &nlri, &actions, marks.clone());
        filter.commit().unwrap();
        let mark = |filter: &Filter, port, length| {
            let flow = udp(packet.source, port, packet.destination, 9);
            run(filter, TestRunHook::Tc, &Packet { length, ..flow }).mark
        };
        let chosen: Vec<_> = (0..600).map(|port| mark(&filter, port, 100)).collect();
        assert!(
            (0..600)
                .map(|port| mark(&filter, port, 200))
                .eq(chosen.iter().copied())
        );
        for target in marks {
            assert!((150..250).contains(&chosen.iter().filter(|&&mark| mark == target).count()));
        }
        let own = host(packet.destination);
        filter
            .set_own_networks(&[(VrfScope::vrf(0).unwrap(), own)])
            .unwrap();
        assert_ne!(mark(&filter, 1, 100), 0);
        filter.set_own_networks(&[(VrfScope::GLOBAL, own)]).unwrap();
        assert_eq!(mark(&filter, 1, 100), 0);
    }
}

#[test]
fn a_vpn_rule_applies_in_just_its_vrfs_with_one_policer() {
    if !isolate() {
        return;
    }
    let (global, packet) = victims(1, IpVersion::V4).remove(0);
    let vpn = Flow {
        route_distinguisher: Some(RouteDistinguisher([0, 0, 0, 1, 0, 0, 0, 1])),
        ..global.to_flow()
    }
    .encode()
    .unwrap();
    let scopes = [
        VrfScope::GLOBAL,
        VrfScope::vrf(0).unwrap(),
        VrfScope::vrf(1).unwrap(),
        VrfScope::vrf(VrfScope::MAX_VRFS - 1).unwrap(),
    ];
    let bytes = arriving(&packet, &Framing::default());
    for hook in HOOKS {
        let mut filter = Filter::load(FilterSettings {
            has_vrfs: true,
            ..settings()
        })
        .unwrap();
        let mut drops_with = |nlri: &Nlri, actions: &Actions, vrfs: &[usize]| {
            let placement = Placement {
                vrfs: vrfs.iter().map(|&vrf| scopes[vrf]).collect(),
                ..Placement::default()
            };
            let answer = filter.insert_placed(nlri, actions, &placement);
            filter.commit().unwrap();
            let drops = scopes.map(|scope| {
                u8::from(filter.test_run_in(hook, scope, &bytes).unwrap().verdict == Verdict::Drop)
            });
            (answer, drops, filter.counter(nlri).packets)
        };
        assert_eq!(
            drops_with(&vpn, &dropping(), &[1, 2]),
            (Ok(()), [0, 1, 1, 0], 2)
        );
        assert_eq!(
            drops_with(&vpn, &dropping(), &[3, 2]),
            (Ok(()), [0, 0, 1, 1], 4)
        );
        let limit = Actions {
            packet_rate: Some(TINY_RATE),
            ..Actions::default()
        };
        assert_eq!(
            drops_with(&vpn, &limit, &[1, 2, 3]),
            (Ok(()), [0, 0, 1, 1], 7)
        );
        assert_eq!(
            drops_with(&vpn, &dropping(), &[]),
            (Err(Unenforced::Vpn), [0, 0, 0, 0], 0)
        );
        assert_eq!(
            drops_with(&global, &dropping(), &[]),
            (Ok(()), [1, 0, 0, 0], 1)
        );
    }
}

#[test]
fn declared_components_are_read_as_the_reference_reads_them() {
    if !isolate() {
        return;
    }
    let fields = [
        (Anchor::Ip, 9, 1),
        (Anchor::Ip, 70, 4),
        (Anchor::Transport, 2, 2),
        (Anchor::Transport, 19, 1),
        (Anchor::Payload, 0, 1),
        (Anchor::Payload, 30, 4),
    ];
    let declared: Vec<_> = (200..)
        .zip(fields)
        .map(|(code, (anchor, offset, size))| DeclaredComponent {
            code,
            name: String::new(),
            anchor,
            offset,
            size,
        })
        .collect();
    let mut filter = Filter::load(FilterSettings {
        declared: declared.clone(),
        ..settings()
    })
    .unwrap();
    let mut matched = vec![[0; 2]; declared.len()];
    for mut generator in RuleGenerator::all() {
        for hook in [TestRunHook::Xdp, TestRunHook::Tc].repeat(60) {
            let packet = Packet {
                length: generator.rng.u32(60..160),
                ..generator.packet()
            };
            let mut bytes = arriving(&packet, &generator.framing());
            bytes.truncate(generator.rng.usize(100..300));
            let from = generator.rng.usize(40..bytes.len());
            generator.rng.fill(&mut bytes[from..]);
            let Frame::Ip(packet) = Frame::from_ethernet(&bytes) else {
                continue;
            };
            // One rule matches the value and the other any other value. Neither matches no value.
            let values = Frame::declared_values(&bytes, &declared);
            for (index, value) in values.into_iter().enumerate() {
                let rules = [Term::EQUAL, Term::LESS | Term::GREATER].map(|operator| {
                    let term = Term::or(operator, value.unwrap_or(0).into());
                    with_declared(packet.destination, declared[index].code, &[term])
                });
                rules
                    .iter()
                    .for_each(|nlri| filter.insert(nlri, &Actions::default()).unwrap());
                filter.commit().unwrap();
                filter.test_run_in(hook, VrfScope::GLOBAL, &bytes).unwrap();
                let counts = rules.each_ref().map(|nlri| filter.counter(nlri).packets);
                assert_eq!(
                    counts,
                    [value.is_some().into(), 0],
                    "{:?}, {hook:?}: {bytes:02x?}",
                    declared[index]
                );
                rules.iter().for_each(|nlri| filter.remove(nlri));
                matched[index][usize::from(value.is_some())] += 1;
            }
        }
    }
    assert!(
        matched[1..].as_flattened().iter().all(|&count| count > 20),
        "{matched:?}"
    );
    let undeclared = with_declared([192, 0, 2, 1].into(), 199, &[Term::or(Term::EQUAL, 1)]);
    assert_eq!(
        filter.insert(&undeclared, &dropping()),
        Err(Unenforced::Declared(199))
    );
}

#[test]
fn a_list_of_declared_values_may_span_all_32_bits() {
    if !isolate() {
        return;
    }
    let source_address = DeclaredComponent {
        code: 200,
        name: String::new(),
        anchor: Anchor::Ip,
        offset: 12,
        size: 4,
    };
    let mut filter = Filter::load(FilterSettings {
        declared: vec![source_address],
        ..settings()
    })
    .unwrap();
    let (to, listed) = ([192, 0, 2, 1].into(), [0, 9, 0x8000_0000, 0xf000_0000, !0]);
    let terms = listed.map(|value: u32| Term::or(Term::EQUAL, value.into()));
    (filter.insert(&with_declared(to, 200, &terms), &dropping())).unwrap();
    filter.commit().unwrap();
    for value in listed.into_iter().flat_map(|value| [value, value ^ 1]) {
        let packet = udp(value.to_be_bytes().into(), 1, to, 1);
        let verdict = filter.test_run(&frame(&packet, &Framing::default()));
        let drops = verdict.unwrap() == Verdict::Drop;
        assert_eq!(drops, listed.contains(&value), "{value:#x}");
    }
}

fn with_declared(destination: IpAddr, code: u8, terms: &[Term]) -> Nlri {
    let components = [(Component::Declared(code), terms.to_vec())].into();
    Flow {
        destination: Some(host(destination)),
        components,
        ..Flow::new(IpVersion::of(destination))
    }
    .encode()
    .unwrap()
}
