//! Tests every encoding of a redirect target, from the bytes of an UPDATE.

use std::collections::BTreeMap;
use std::net::IpAddr;

use floodwall_flowspec::IpVersion::{self, V4};
use floodwall_syntax::parse_rule;
use floodwall_testkit::e2e::{Neighbor, actions, attribute};

use crate::addresses::{VERSIONS, address, expand};
use crate::network::{Router, on_both_hooks};
use crate::rules::DualStackRules;

/// An UPDATE's next hop and attributes, and where a packet must then go.
type UpdateCase = (String, String, &'static [&'static str]);

/// Announces a rule for each case, in both IP versions, and then sends a packet for each.
fn check(router: &Router, tables: &str, cases: impl Fn(IpVersion) -> Vec<UpdateCase>) {
    let (daemon, mut probe) = (router.start(tables), router.probe());
    let mut neighbor = Neighbor::dial_minimal(daemon.address, 0);
    let rule = |host: usize| format!("dst @victim.{host} then accept");
    for version in VERSIONS {
        for (host, (next_hop, attributes, _)) in (1..).zip(cases(version)) {
            let nlri = parse_rule(&expand(version, &rule(host))).unwrap().nlri;
            neighbor.announce_hex(
                nlri.family(),
                &hex::encode(nlri.as_bytes()),
                &next_hop,
                &attributes,
            );
        }
    }
    for (host, (_, _, exits)) in (1..).zip(cases(V4)) {
        daemon.expect_state(&rule(host), "active");
        probe.expect(&format!("@victim.{host}"), exits);
        daemon.expect_count(&rule(host), 1);
    }
    probe.expect("@victim.99", &["normal"]);
}

fn in_hex(version: IpVersion, name: &str) -> String {
    match address(version, name) {
        IpAddr::V4(address) => hex::encode(address.octets()),
        IpAddr::V6(address) => hex::encode(address.octets()),
    }
}

#[test]
fn each_form_of_route_target_selects_its_vrf() {
    const VRFS: &str = "
        [[vrf]]
        name = 'higher'
        rd = '65000:2'
        import = ['65536:100', '[2001:db8::1]:100', '65000:1']
        table = 667
        [[vrf]]
        name = 'lower'
        rd = '65000:1'
        import = ['64496:65536', '198.51.100.1:100', '65000:1']
        table = 666";
    let ipv6 = |kind| {
        attribute(
            0xc0,
            25,
            &format!("{kind}20010db80000000000000000000000010064"),
        )
    };
    let cases: [(_, &[_]); 6] = [
        (actions("8008fbf000010000"), &["scrubber"]),
        (actions("8108c63364010064"), &["scrubber"]),
        (actions("8208000100000064"), &["spare"]),
        (ipv6("000d"), &["spare"]),
        (ipv6("800b"), &["spare"]),
        // Both VRFs import this route target, and the lower route distinguisher wins.
        (actions("8008fde800000001"), &["scrubber"]),
    ];
    let cases = cases.map(|(attributes, exits)| (String::new(), attributes, exits));
    on_both_hooks(|router| check(router, VRFS, |_| cases.to_vec()));
}

#[test]
fn each_encoding_of_an_address_redirects_or_mirrors_to_it() {
    let cases = |version| -> Vec<UpdateCase> {
        let [near, far, other] =
            ["@scrubber.2", "@far.1", "@far.2"].map(|name| in_hex(version, name));
        let community = |target: &str, copy: u8| match version {
            V4 => actions(&format!("010c{target}000{copy}")),
            _ => attribute(0xc0, 25, &format!("000c{target}000{copy}")),
        };
        let head = if version == V4 { "010a" } else { "0216" };
        let redirect_attribute = attribute(0xc0, 255, &format!("{head}00000000{far}"));
        let none = String::new;
        vec![
            (none(), community(&near, 0), &["scrubber"]),
            (none(), community(&far, 0), &["scrubber"]),
            (none(), community(&far, 1), &["normal", "scrubber"]),
            (far.clone(), actions("0800000000000000"), &["scrubber"]),
            (
                far.clone(),
                actions("0800000000000001"),
                &["normal", "scrubber"],
            ),
            // The next hop is the target only with the community 0x0800.
            (far.clone(), community(&other, 0), &["spare"]),
            (none(), redirect_attribute.clone(), &["scrubber"]),
            (
                none(),
                community(&other, 1) + &redirect_attribute,
                &["scrubber"],
            ),
        ]
    };
    on_both_hooks(|router| check(router, "[experimental]\nredirect-attribute = 255", cases));
}

#[test]
fn several_targets_share_the_flows_and_each_flow_keeps_to_one() {
    const FLOWS: u16 = 64;
    on_both_hooks(|router| {
        let (daemon, mut probe) = (router.start(""), router.probe());
        daemon.add("dst @victim.1 then redirect-ip @far.1 redirect-ip @far.2");
        daemon.add("dst @victim.2 then mirror-ip @far.1 mirror-ip @far.2");
        for (victim, originals) in [("@victim.1", 0), ("@victim.2", 3)] {
            for version in VERSIONS {
                let mut shares = BTreeMap::new();
                for port in 1..=FLOWS {
                    let arrivals = probe.send(version, &format!("{victim} sport={port}"), 3);
                    let (normal, redirected): (Vec<_>, Vec<_>) = arrivals
                        .iter()
                        .map(|one| one.exit)
                        .partition(|&exit| exit == "normal");
                    assert_eq!(
                        (normal.len(), &redirected[..]),
                        (originals, &[redirected[0]; 3][..])
                    );
                    *shares.entry(redirected[0]).or_insert(0) += 1;
                }
                let is_fair = shares.len() == 2 && shares.values().all(|&share| share >= FLOWS / 4);
                assert!(is_fair, "{version:?} {victim}: {shares:?}");
            }
        }
    });
}
