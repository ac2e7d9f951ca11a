//! Tests rules that wait for a VRF or a route, and interfaces that change on a reload.

use floodwall_dataplane::tcx_program_ids;
use floodwall_testkit::e2e::{Daemon, LOOPBACK_FILTER, eventually};
use floodwall_testkit::host::{ip, isolate, tc};
use serde_json::json;

use crate::loopback::{add, arrives, expect_enforcement};

fn vrf(name: &str, number: u8, keys: &str) -> String {
    format!("[[vrf]]\nname = '{name}'\nrd = '1:{number}'\nimport = ['1:{number}', '9:9']\n{keys}\n")
}

fn reload(daemon: &Daemon, tables: &[&str], needs_restart: &[&str]) {
    daemon.rewrite(&tables.concat());
    assert_eq!(daemon.json("reload")["needs_restart"], json!(needs_restart));
}

fn add_link() {
    ip("link add name near type veth peer name far");
    ip("address add 192.0.2.1/24 dev near");
    ip("link set near up");
    ip("link set far up");
}

#[test]
fn a_redirect_to_an_address_comes_and_goes_with_its_route() {
    if !isolate() {
        return;
    }
    add_link();
    let daemon = Daemon::start(LOOPBACK_FILTER);
    let policy_rules = ip("rule");
    let one = add(&daemon, "dst 127.0.0.9 then drop redirect-ip 198.51.100.1");
    let both = add(
        &daemon,
        "dst 127.0.0.8 then redirect-ip 198.51.100.1 mirror-ip 198.51.100.2",
    );
    let either = add(
        &daemon,
        "dst 127.0.0.7 then redirect-ip 198.51.100.2 redirect-ip 198.51.100.1",
    );
    expect_enforcement(&daemon, &one, Some("198.51.100.1"));
    assert!(arrives("127.0.0.9"), "all of its actions or none");

    ip("route add 198.51.100.1 via 192.0.2.2");
    expect_enforcement(&daemon, &one, None);
    expect_enforcement(&daemon, &either, None);
    expect_enforcement(&daemon, &both, Some("198.51.100.2"));
    assert!(!arrives("127.0.0.9") && arrives("127.0.0.7"));
    let has_tc =
        || !tcx_program_ids("lo").is_empty() || !tc("filter show dev lo ingress").is_empty();
    assert!(has_tc());
    daemon.expect("status", json!({"rules": {"active": 2, "unenforced": 1}}));

    ip("link set near down");
    expect_enforcement(&daemon, &one, Some("198.51.100.1"));
    assert!(arrives("127.0.0.9"));
    daemon.expect_log(&format!("rule {one} is now unenforced"));
    for id in [one, both, either] {
        daemon.text(&format!("rule del {id}"));
    }
    eventually(|| match (ip("rule"), has_tc()) {
        (rules, false) if rules == policy_rules => Ok(()),
        left => Err(format!("{left:?}")),
    });
}

#[test]
fn a_redirect_to_a_vrf_follows_the_configuration() {
    if !isolate() {
        return;
    }
    let daemon = Daemon::start(LOOPBACK_FILTER);
    let id = add(&daemon, "dst 198.51.100.9 then redirect-vrf 9:9");
    expect_enforcement(&daemon, &id, Some("no [[vrf]] imports 9:9"));
    let (high, low) = (vrf("high", 2, "table = 102"), vrf("low", 1, ""));
    reload(&daemon, &[LOOPBACK_FILTER, &high, &low], &[]);
    expect_enforcement(&daemon, &id, Some("VRF low, which has no `table`"));
    reload(&daemon, &[LOOPBACK_FILTER, &high, &low, "table = 101"], &[]);
    expect_enforcement(&daemon, &id, None);
    let rules = ip("rule");
    assert!(
        rules.contains("lookup 101") && !rules.contains("lookup 102"),
        "{rules}"
    );

    let next_hop = add(
        &daemon,
        "dst 198.51.100.8 then extended-community 0800000000000000",
    );
    expect_enforcement(&daemon, &next_hop, Some("next hop"));
}

#[test]
fn rules_apply_only_in_the_vrf_that_an_interface_is_in_now() {
    if !isolate() {
        return;
    }
    add_link();
    let (blue, red) = (vrf("blue", 1, "table = 101"), vrf("red", 2, "table = 102"));
    let daemon = Daemon::start(&[LOOPBACK_FILTER, "vrf = 'blue'\n", &blue, &red].concat());
    add(&daemon, "dst 127.0.0.7 then drop");
    add(&daemon, "rd 1:1 dst 127.0.0.8 then drop route-target 1:1");
    let reds = add(&daemon, "rd 1:2 dst 127.0.0.9 then drop route-target 1:2");
    let arrivals = || ["127.0.0.7", "127.0.0.8", "127.0.0.9"].map(arrives);
    assert_eq!(arrivals(), [true, false, true]);
    expect_enforcement(
        &daemon,
        &reds,
        Some("no interface is in a VRF that imports it"),
    );

    let near = "[[interface]]\nname = 'near'\nhook = 'tc'\nvrf = 'blue'\n";
    reload(
        &daemon,
        &[LOOPBACK_FILTER, "vrf = 'red'\n", near, &red, &blue],
        &[],
    );
    assert_eq!(arrivals(), [true, true, false]);
    let hooks = json!([{"name": "lo"}, {"name": "near", "hook": "tc", "problem": null}]);
    daemon.expect("status", json!({ "interfaces": hooks }));
    let ambiguous = add(
        &daemon,
        "rd 1:1 dst 192.0.2.9 then redirect-ip 192.0.2.2 route-target 9:9",
    );
    expect_enforcement(&daemon, &ambiguous, Some("several VRFs"));

    reload(
        &daemon,
        &[LOOPBACK_FILTER, "[[interface]]\nname = 'late'"],
        &[],
    );
    assert_eq!(arrivals(), [false, true, true]);
    assert!(
        daemon
            .text("status")
            .contains("late: there is no such interface")
    );
    ip("link add name late type veth peer name other");
    daemon.expect("status", json!({"interfaces": [{}, {"hook": "xdp"}]}));
}

#[test]
fn changes_that_the_loaded_program_cannot_make_wait_for_a_restart() {
    if !isolate() {
        return;
    }
    let drafts = crate::DRAFTS;
    let daemon = Daemon::start(&[LOOPBACK_FILTER, drafts].concat());
    add(&daemon, "dst 127.0.0.8 then drop");
    reload(
        &daemon,
        &[LOOPBACK_FILTER, "vrf = 'a'\n", &vrf("a", 1, ""), drafts],
        &["[[interface]]"],
    );
    assert!(!arrives("127.0.0.8"));

    let moved = drafts.replace("payload+2", "payload+4");
    let protect = "[guard]\nprotect = ['dst 127.0.0.8 dns-flags 0']\n";
    reload(
        &daemon,
        &[LOOPBACK_FILTER, protect, &moved],
        &["[guard] protect"],
    );
    let id = add(&daemon, "dst 127.0.0.9 dns-flags 0 then drop");
    expect_enforcement(&daemon, &id, Some("needs a restart"));
    assert!(arrives("127.0.0.9") && !arrives("127.0.0.8"));
}
