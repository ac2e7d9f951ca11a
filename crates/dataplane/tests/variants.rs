//! Loads each variant of the program: settings are constants, so the verifier sees each as new.

use floodwall_classifier::MAX_DECLARED;
use floodwall_dataplane::{Filter, FilterSettings, TestRunHook, Verdict, VrfScope};
use floodwall_flowspec::{Anchor, DeclaredComponent, IpVersion};
use floodwall_testkit::host::isolate;
use floodwall_testkit::workloads::{dropping, victims};
use floodwall_testkit::{Framing, frame};

fn declared(count: usize) -> Vec<DeclaredComponent> {
    let anchors = [Anchor::Payload, Anchor::Transport, Anchor::Ip].repeat(count);
    ((200..).zip(anchors).take(count))
        .map(|(code, anchor)| DeclaredComponent {
            code,
            name: String::new(),
            anchor,
            offset: code.into(),
            size: 1 << (code / 3 % 3),
        })
        .collect()
}

fn each_variant_drops(declared_count: usize) {
    if !isolate() {
        return;
    }
    let (nlri, packet) = victims(1, IpVersion::V4).remove(0);
    let frame = frame(&packet, &Framing::default());
    for (has_vrfs, has_observers) in [(true, true), (true, false), (false, false)] {
        for pass_opaque in [false, true] {
            let settings = FilterSettings {
                pass_opaque,
                declared: declared(declared_count),
                has_vrfs,
                has_observers,
                // Groups alone load the same program as VRFs alone.
                has_groups: has_vrfs,
                // Sampling shares no code with `pass_opaque`, so one loop covers both.
                samples_traffic: pass_opaque,
                samples_per_second: 0,
                mark_mask: 0xff00,
                reserved_rules: 0,
            };
            let variant = format!("VRFs {has_vrfs}, observers {has_observers}, {pass_opaque}");
            let mut filter = Filter::load(settings).expect(&variant);
            filter.insert(&nlri, &dropping()).unwrap();
            filter.commit().unwrap();
            for hook in [TestRunHook::Xdp, TestRunHook::Tc] {
                let result = filter
                    .test_run_in(hook, VrfScope::GLOBAL, &frame)
                    .expect(&variant);
                assert_eq!(result.verdict, Verdict::Drop, "{variant}");
            }
        }
    }
}

#[test]
fn each_variant_loads_with_no_declared_component() {
    each_variant_drops(0);
}

#[test]
fn each_variant_loads_with_the_most_declared_components() {
    each_variant_drops(MAX_DECLARED);
}
