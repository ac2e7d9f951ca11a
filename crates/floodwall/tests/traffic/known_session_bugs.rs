//! Tests for bugs of other implementations that take more than one UPDATE to show.

use floodwall_flowspec::Family::{Flow4, Flow6, VpnFlow4};
use floodwall_testkit::e2e::{
    ASN, DROP, Daemon, Neighbor, VETH_FILTER, Veth, graceful_restart, passive_neighbor,
};
use rustix::process::Signal;
use serde_json::json;

fn daemon() -> Daemon {
    Daemon::start(&(passive_neighbor(2, ASN) + VETH_FILTER))
}

#[test]
fn session_loss_clears_both_families() {
    const PACKETS: [&str; 2] = ["192.0.2.1", "2001:db8::1"];
    const HOLD_TIMER_EXPIRED: (u8, u8) = (4, 0);
    let Some(veth) = Veth::isolated() else { return };
    let daemon = daemon();
    let establish = |hold_time| {
        let mut neighbor = Neighbor::dial_minimal(daemon.address, hold_time);
        neighbor.announce_drop(Flow4, "050118c00002");
        neighbor.announce_drop(Flow6, "0701200020010db8");
        daemon.expect_rules(&[
            "active 127.0.0.2 dst 192.0.2.0/24 then drop",
            "active 127.0.0.2 dst 2001:db8::/32 then drop",
        ]);
        veth.expect(&PACKETS, &[]);
        neighbor
    };
    let expect_cleared = || {
        daemon.expect_rules(&[]);
        veth.expect(&[], &PACKETS);
    };

    let mut ceasing = establish(0);
    ceasing.cease();
    expect_cleared();

    establish(0).reset();
    expect_cleared();

    let mut silent = establish(3);
    assert_eq!(silent.notification(), HOLD_TIMER_EXPIRED);
    expect_cleared();
}

const FIRST: &str = "dst 192.0.2.0/24 then drop";
const SECOND: &str = "dst 198.51.100.0/24 then drop";

#[test]
fn no_rule_is_orphaned_by_a_restart() {
    let Some(veth) = Veth::isolated() else { return };
    let mut daemon = daemon();
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    neighbor.announce(FIRST);
    neighbor.announce(SECOND);
    daemon.expect("status", json!({"rules": {"active": 2}}));
    veth.expect(&["192.0.2.1", "198.51.100.1"], &[]);

    daemon.end_with(Signal::KILL);
    daemon.restart();
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    neighbor.announce(SECOND);
    daemon.expect_rules(&[&format!("active 127.0.0.2 {SECOND}")]);
    veth.expect(&["192.0.2.1", "198.51.100.1"], &[]);
    neighbor.end_of_rib(Flow4);
    neighbor.end_of_rib(Flow6);
    daemon.expect_log("the takeover is complete");
    daemon.expect_rules(&[&format!("active 127.0.0.2 {SECOND}")]);
    veth.expect(&["198.51.100.1"], &["192.0.2.1"]);
}

#[test]
fn graceful_restart_keeps_its_families_until_end_of_rib_or_its_time() {
    const IPV4: [&str; 2] = ["192.0.2.1", "198.51.100.1"];
    let Some(veth) = Veth::isolated() else { return };
    let daemon =
        Daemon::start(&(passive_neighbor(2, ASN) + "graceful-restart = true\n" + VETH_FILTER));
    let dial = |time| Neighbor::dial_offering(daemon.address, 2, ASN, &graceful_restart(time));
    let mut neighbor = dial(120);
    for rule in [FIRST, SECOND, "dst 2001:db8::/32 then drop"] {
        neighbor.announce(rule);
    }
    daemon.expect("status", json!({"rules": {"active": 3}}));

    drop(neighbor);
    daemon.expect("rule list", json!([{"rule": FIRST}, {"rule": SECOND}]));
    veth.expect(&IPV4, &["2001:db8::1"]);

    let mut neighbor = dial(1);
    neighbor.announce(FIRST);
    daemon.expect("rule list", json!([{"reason": null}, {"rule": SECOND}]));
    veth.expect(&IPV4, &[]);
    neighbor.end_of_rib(Flow4);
    daemon.expect("rule list", json!([{"rule": FIRST}]));
    veth.expect(&IPV4[..1], &IPV4[1..]);

    drop(neighbor);
    daemon.expect_rules(&[]);
    veth.expect(&[], &IPV4);
}

#[test]
fn the_limit_of_4095_octets_applies_to_each_rule_and_not_to_all_in_an_update() {
    let Some(veth) = Veth::isolated() else { return };
    let daemon = daemon();
    let rules: Vec<_> = (1000..1600)
        .map(|port| format!("0a0120c00002010591{port:04x}"))
        .collect();
    let mut neighbor = Neighbor::dial_minimal(daemon.address, 0);
    neighbor.announce_drop(Flow4, &rules.concat());
    daemon.expect("status", json!({"rules": {"active": 600}}));
    veth.expect(
        &[
            "192.0.2.1 dport=1000",
            "192.0.2.1 dport=1300",
            "192.0.2.1 dport=1599",
        ],
        &["192.0.2.1 dport=999", "192.0.2.1 dport=1600"],
    );
}

#[test]
fn a_rule_that_overruns_its_attribute_resets_the_session() {
    const UPDATE_ERROR: u8 = 3;
    let Some(veth) = Veth::isolated() else { return };
    let daemon = daemon();
    let mut neighbor = Neighbor::dial_minimal(daemon.address, 0);
    neighbor.announce_drop(Flow4, "050118c63364200118c00002");
    assert_eq!(neighbor.notification().0, UPDATE_ERROR);
    daemon.expect_rules(&[]);
    veth.expect(&[], &["192.0.2.1", "198.51.100.1"]);
}

#[test]
fn vpn_rules_differ_by_distinguisher_and_never_filter_global_traffic() {
    const RULES: [&str; 2] = [
        "0d0000fbf0000000010118c00002",
        "0d0000fbf0000000020118c00002",
    ];
    const ROWS: [&str; 2] = [
        "unenforced 127.0.0.2 rd 64496:1 dst 192.0.2.0/24 then drop",
        "unenforced 127.0.0.2 rd 64496:2 dst 192.0.2.0/24 then drop",
    ];
    let Some(veth) = Veth::isolated() else { return };
    let daemon =
        Daemon::start(&(passive_neighbor(2, ASN) + "families = ['vpnflow4']\n" + VETH_FILTER));
    let mut neighbor = Neighbor::dial_minimal(daemon.address, 0);
    neighbor.announce_drop(VpnFlow4, &RULES.concat());
    daemon.expect_rules(&ROWS);
    veth.expect(&[], &["192.0.2.1"]);
    neighbor.withdraw_hex(VpnFlow4, RULES[0]);
    daemon.expect_rules(&ROWS[1..]);
    veth.expect(&[], &["192.0.2.1"]);
}

#[test]
fn a_rule_that_would_block_bgp_is_checked_by_validation_and_then_the_guard() {
    const EXTERNAL: u32 = 64496;
    const RULES: [&str; 2] = ["dst 0.0.0.0/0 then drop", "proto tcp port 179 then drop"];
    const PACKETS: [&str; 2] = ["192.0.2.1 dport=179 tcp=S", "192.0.2.1"];
    let Some(veth) = Veth::isolated() else { return };
    for (validation, states, dropped) in [
        ("strict", ["invalid", "invalid"], 0),
        ("off", ["refused", "active"], 1),
    ] {
        let neighbor = passive_neighbor(2, EXTERNAL);
        let daemon = Daemon::start(&format!(
            "{neighbor}validation = '{validation}'\n{VETH_FILTER}"
        ));
        let mut neighbor = Neighbor::dial(daemon.address, 2, EXTERNAL);
        let [nlris, drop] = ["020100060381060481b3", DROP].map(|text| hex::decode(text).unwrap());
        neighbor.announce_bytes(Flow4, &nlris, &drop);
        let rows = [0, 1].map(|row| format!("{} 127.0.0.2 {}", states[row], RULES[row]));
        daemon.expect_rules(&[&rows[0], &rows[1]]);
        veth.expect(&PACKETS[..dropped], &PACKETS[dropped..]);
        RULES.iter().for_each(|rule| neighbor.withdraw(rule));
        daemon.expect_rules(&[]);
        veth.expect(&[], &PACKETS);
    }
}
