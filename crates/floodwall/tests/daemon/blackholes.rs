//! Tests `floodwall blackhole`, with scripted neighbours and with real packets.

use std::time::Duration;

use floodwall_capture::{CaptureWriter, CapturedPacket, LinkType};
use floodwall_flowspec::Family;
use floodwall_testkit::e2e::{
    ASN, Daemon, LOOPBACK_FILTER, Neighbor, RouteNeighbor, UNICAST_FAMILIES, VETH_FILTER, Veth,
    ensure, eventually, packet, passive_neighbor,
};
use floodwall_testkit::host::isolate;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::loopback::{add, arrives};
use crate::{expect_failure, expect_lines, expect_warning};

pub const BOUNDS: &str = "[blackhole]\nprefixes = ['198.18.0.0/15', '127.0.0.0/8', '2001:db8::/32']\n\
    [[customer]]\nname = 'acme'\nprefixes = ['198.18.1.0/24', '127.8.1.0/24', '2001:db8:1::/48']\n";
const BLACKHOLE: &str = "ffff029a";

/// Returns the configuration of an upstream at 127.0.0.2, in AS 64500.
pub fn upstream(terms: &str) -> String {
    format!(
        "{}{UNICAST_FAMILIES}blackhole = {terms}\n",
        passive_neighbor(2, 64500)
    )
}

/// Returns the configuration of a customer at 127.0.0.4, in AS 65001.
fn customer() -> String {
    format!(
        "{}{UNICAST_FAMILIES}customer = 'acme'\n",
        passive_neighbor(4, 65001)
    )
}

fn dial_upstream(daemon: &Daemon) -> RouteNeighbor {
    let mut neighbor = RouteNeighbor::dial(daemon.address, 2, 64500);
    neighbor.read_until(|table| !table.ends_of_rib.is_empty());
    neighbor
}

/// Waits until the log's entries about blackholes are these, each as its event and its prefix.
#[track_caller]
fn expect_audit(daemon: &Daemon, expected: &[&str]) {
    eventually(|| {
        let entry = |row: &Value| {
            let prefix = row["rule"].as_str()?.strip_prefix("blackhole ")?;
            Some(format!("{} {prefix}", row["event"].as_str()?))
        };
        let found = Vec::from_iter(
            daemon
                .json("log")
                .as_array()
                .unwrap()
                .iter()
                .filter_map(entry),
        );
        ensure(found == expected, format!("{found:?}"))
    });
}

#[test]
fn a_blackhole_is_announced_listed_renewed_and_deleted() {
    let terms = "{ communities = ['64500:666', '64500:0:666'], next-hop = '192.0.2.66', next-hop6 = '100::1' }";
    let absent = passive_neighbor(3, ASN) + UNICAST_FAMILIES + "blackhole = true\n";
    let daemon = Daemon::start(&(upstream(terms) + &absent + BOUNDS));
    let mut neighbor = dial_upstream(&daemon);
    let added = daemon.command("blackhole add 198.18.0.1 --comment flood\x1b[2J");
    let text = "Added blackhole 198.18.0.1/32 (active), sent to 127.0.0.2  # flood\\u{1b}[2J\n";
    assert_eq!(String::from_utf8_lossy(&added.stdout), text);
    expect_warning(added, "not sent to 127.0.0.3: the session is down");
    daemon.text("blackhole add 2001:db8::/48");
    neighbor.expect(&["198.18.0.1/32", "2001:db8::/48"]);
    let route = "198.18.0.1/32 via 192.0.2.66 path 65000 64500:666 64500:0:666";
    assert_eq!(neighbor.table.lines()[0], route);
    neighbor.refresh();
    neighbor.read_until(|table| table.announcements == 3);

    let renewed = daemon.json("blackhole add 198.18.0.1/32 --for 1h");
    assert_eq!(
        (&renewed["renewed"], &renewed["comment"]),
        (&json!(true), &json!("flood\x1b[2J"))
    );
    let routes = json!([
        {"neighbor": "127.0.0.2", "sent": true, "next_hop": "100::1", "reason": null},
        {"neighbor": "127.0.0.3", "sent": false, "reason": "the session is down"},
    ]);
    daemon.expect(
        "blackhole list",
        json!([
            {"prefix": "198.18.0.1/32", "expires": renewed["expires"], "from": "local"},
            {"prefix": "2001:db8::/48", "state": "active", "expires": null, "neighbors": routes},
        ]),
    );
    let row = "2001:db8::/48 active local 0 0 127.0.0.2 not sent to 127.0.0.3: the session is down";
    expect_lines(&daemon.text("blackhole list"), &[row]);
    expect_lines(&daemon.text("status"), &["Blackholes 2"]);
    daemon.expect_rules(&[]);
    daemon.expect("neighbor list", json!([{"sent": 0}, {"sent": 0}]));

    assert_eq!(
        daemon.text("blackhole del 2001:db8::/48"),
        "Deleted blackhole 2001:db8::/48\n"
    );
    daemon.text("blackhole add 198.18.0.1 --for 1s");
    neighbor.expect(&[]);
    assert_eq!(neighbor.table.announcements, 3);
    assert_eq!(daemon.text("blackhole list"), "No blackholes.\n");
    expect_audit(
        &daemon,
        &[
            "added 198.18.0.1/32",
            "added 2001:db8::/48",
            "replaced 198.18.0.1/32",
            "deleted 2001:db8::/48",
            "expired 198.18.0.1/32",
        ],
    );
}

#[test]
fn what_is_out_of_bounds_or_malformed_is_refused_with_its_cause() {
    let daemon = Daemon::start(&(upstream("true") + "[limits]\nrules = 1\n" + BOUNDS));
    let own = format!("add {}", daemon.address.ip());
    for (words, status, cause) in [
        ("add 100.64.0.1", 1, "not within [blackhole] prefixes"),
        ("add 198.18.0.0/23 --force", 1, "shorter than /24"),
        ("add 2001:db8::/47", 1, "shorter than /48"),
        ("add 127.0.0.0/24", 1, "address of a BGP session"),
        (&own, 1, "address of a BGP session"),
        ("add 198.18.0.1/24", 2, "host bits"),
        ("add ::1/64-128", 2, "offset"),
        ("add example.com", 2, "example.com"),
        ("add 198.18.0.1 --for 0s", 2, "1 second"),
        ("del 198.18.0.1", 2, "there is no blackhole 198.18.0.1/32"),
        ("del ../rules", 2, "address"),
    ] {
        expect_failure(daemon.command(&format!("blackhole {words}")), status, cause);
    }
    assert_eq!(daemon.json("blackhole list --all"), json!([]));
    assert_eq!(
        daemon.json("blackhole add 127.0.0.0/24 --force")["forced"],
        true
    );
    expect_failure(
        daemon.command("blackhole add 198.18.0.1"),
        1,
        "limit of 1 blackholes",
    );
    let bare = Daemon::start("");
    expect_failure(
        bare.command("blackhole add 198.18.0.1"),
        1,
        "no `prefixes` under [blackhole]",
    );
}

#[test]
fn blackholes_survive_a_crash_and_follow_a_reload() {
    let mut daemon = Daemon::start(&(upstream("true") + BOUNDS));
    daemon.text("blackhole add 198.18.0.1 --for 1h --comment kept");
    daemon.text("blackhole add 127.0.0.2 --force");
    daemon.text("blackhole add 198.18.0.2");
    daemon.text("blackhole del 198.18.0.2");
    let stored = daemon.json("blackhole list");
    daemon.text("blackhole add 198.18.0.3 --for 1s");
    daemon.end_with(Signal::KILL);
    std::thread::sleep(Duration::from_secs(1));
    daemon.restart();
    assert_eq!(daemon.json("blackhole list"), stored);
    let mut neighbor = dial_upstream(&daemon);
    assert_eq!(neighbor.table.ends_of_rib, [2]);
    let route = format!("via {} path 65000 65535:666", daemon.address.ip());
    assert_eq!(neighbor.table.routes["198.18.0.1/32"], route);

    daemon.edit_config("'198.18.0.0/15', ", "");
    daemon.edit_config(
        "blackhole = true",
        "blackhole = { communities = '64500:1' }",
    );
    daemon.text("reload");
    neighbor.read_until(|table| matches!(&table.lines()[..], [only] if only.ends_with(" 64500:1")));
    let refused = json!({"state": "refused", "reason": "it is not within [blackhole] prefixes"});
    daemon.expect("blackhole list", json!([{"state": "active"}, refused]));
    daemon.edit_config("'127.0.0.0/8'", "'0.0.0.0/0'");
    daemon.text("reload");
    neighbor.expect(&["127.0.0.2/32", "198.18.0.1/32"]);
}

#[test]
fn a_customers_route_and_the_operators_blackhole_each_outlast_the_other() {
    let daemon = Daemon::start(&(upstream("true") + &customer() + BOUNDS));
    let mut neighbor = dial_upstream(&daemon);
    let mut acme = RouteNeighbor::dial(daemon.address, 4, 65001);
    acme.announce("198.18.1.0/24", "00010002");
    acme.announce("198.18.2.1", BLACKHOLE);
    acme.announce("198.18.1.1", BLACKHOLE);
    acme.announce("2001:db8:1::1", &format!("00010002{BLACKHOLE}"));
    neighbor.expect(&["198.18.1.1/32", "2001:db8:1::1/128"]);
    daemon.expect(
        "blackhole list",
        json!([{"from": "127.0.0.4", "customer": "acme"}, {}]),
    );
    daemon.expect(
        "blackhole list --all",
        json!([{}, {"state": "refused"}, {}]),
    );
    expect_failure(
        daemon.command("blackhole del 198.18.1.1"),
        1,
        "withdraw it there",
    );

    daemon.text("blackhole add 198.18.1.1");
    daemon.text("blackhole add 2001:db8:1::1");
    expect_warning(
        daemon.command("blackhole del 2001:db8:1::1"),
        "as customer acme holds it",
    );
    acme.withdraw("198.18.1.1");
    let alone = |from| json!({"from": from, "other_holders": []});
    daemon.expect(
        "blackhole list",
        json!([alone("local"), alone("127.0.0.4")]),
    );
    drop(acme);
    neighbor.expect(&["198.18.1.1/32"]);
    assert!(neighbor.table.lines()[0].ends_with("path 65000 65535:666"));
    daemon.expect_log("blackhole 198.18.2.1/32 of customer acme (from 127.0.0.4) is refused");
}

/// Returns a pcap of these packets.
fn capture<'a>(packets: impl Iterator<Item = &'a str>) -> Vec<u8> {
    let mut writer = CaptureWriter::new(Vec::new()).unwrap();
    for frame in packets.map(packet) {
        let captured = CapturedPacket {
            time: Duration::ZERO,
            wire_length: frame.len() as u32,
            link: LinkType::ETHERNET,
            data: &frame,
        };
        writer.write(&captured).unwrap();
    }
    writer.finish().unwrap()
}

#[test]
fn a_blackhole_drops_ahead_of_every_rule_but_the_guard_and_explain_and_replay_agree() {
    let Some(veth) = Veth::isolated() else { return };
    let guard = "[guard]\nprotect = ['dst 198.18.0.1 proto udp dport 22']\n";
    let daemon = Daemon::start(&format!("{VETH_FILTER}{guard}{BOUNDS}"));
    let id = add(&daemon, "dst 198.18.0.1 then accept");
    add(&daemon, "dst 2001:db8::1 then accept");
    daemon.text("blackhole add 198.18.0.0/24");
    daemon.text("blackhole add 2001:db8::/48");
    let dropped = [
        "198.18.0.1",
        "198.18.0.255 middle",
        "2001:db8::1",
        "2001:db8:0:f::9 options",
    ];
    let passed = ["198.18.0.1 dport=22", "198.18.1.0", "2001:db8:1::1"];
    veth.expect(&dropped, &passed);
    let counted = json!({"state": "active", "packets": 2, "bytes": 200});
    daemon.expect("blackhole list", json!([counted, counted]));
    daemon.expect(&format!("rule show {id}"), json!({"packets": 0}));
    let metrics = daemon.socket_client().get("/metrics").text();
    expect_lines(
        &metrics,
        &[
            r#"floodwall_blackholes{state="active"} 2"#,
            r#"floodwall_blackhole_packets_total{prefix="198.18.0.0/24"} 2"#,
        ],
    );
    expect_warning(
        daemon.command("rule add dst 198.18.0.7 then accept"),
        "blackhole 198.18.0.0/24",
    );

    let explain = "explain src 100.64.0.1 dst 198.18.0.1 proto udp sport 1 dport";
    let decided =
        json!({"verdict": "drop", "blackhole": "198.18.0.0/24", "rules": [{"role": "unreached"}]});
    daemon.expect(&format!("{explain} 80"), decided);
    expect_lines(
        &daemon.text(&format!("{explain} 80")),
        &["decided by the blackhole for 198.18.0.0/24"],
    );
    let protected = daemon.json(&format!("{explain} 22"));
    assert_eq!(
        (&protected["verdict"], &protected["blackhole"]),
        (&json!("pass"), &Value::Null)
    );
    let file = daemon.path("packets.pcap");
    std::fs::write(&file, capture(dropped.iter().chain(&passed).copied())).unwrap();
    let replayed = json!({"dropped": 4, "blackholed": 4, "passed": 3});
    daemon.expect(&format!("replay {}", file.display()), replayed);

    daemon.text("blackhole del 198.18.0.0/24");
    daemon.text("blackhole del 2001:db8::/48");
    veth.expect(&[], &dropped);
}

#[test]
fn a_new_daemon_takes_over_blackholes_with_no_gap() {
    if !isolate() {
        return;
    }
    let config = customer().replace(UNICAST_FAMILIES, "families = ['ipv4']\n")
        + &passive_neighbor(3, ASN)
        + "families = ['flow4']\n";
    let mut daemon = Daemon::start(&(config + LOOPBACK_FILTER + BOUNDS));
    // A rule with a blackhole's prefix must not take its place in the journal.
    daemon.text("blackhole add 127.9.0.1");
    add(&daemon, "dst 127.9.0.1 then accept");
    let mut acme = RouteNeighbor::dial(daemon.address, 4, 65001);
    for host in ["127.8.1.1", "127.8.1.2", "127.8.1.3"] {
        acme.announce(host, BLACKHOLE);
    }
    acme.withdraw("127.8.1.3");
    daemon.expect("status", json!({"blackholes": 3}));
    let arrivals = || ["127.9.0.1", "127.8.1.1", "127.8.1.2", "127.8.1.3"].map(arrives);
    eventually(|| ensure(arrivals() == [false, false, false, true], "not yet"));
    std::thread::scope(|scope| {
        let restart = scope.spawn(|| {
            daemon.end_with(Signal::KILL);
            daemon.restart();
            daemon.expect(
                "status",
                json!({"inherited": {"rules": 2}, "blackholes": 1}),
            );
        });
        while !restart.is_finished() {
            assert_eq!(arrivals(), [false, false, false, true]);
        }
    });
    daemon.expect(
        "explain src 127.0.0.9 dst 127.8.1.2 proto udp",
        json!({"verdict": "drop"}),
    );
    let mut acme = RouteNeighbor::dial(daemon.address, 4, 65001);
    acme.announce("127.8.1.1", BLACKHOLE);
    acme.end_of_rib();
    let mut other = Neighbor::dial(daemon.address, 3, ASN);
    other.end_of_rib(Family::Flow4);
    daemon.expect("status", json!({"inherited": null, "blackholes": 2}));
    assert_eq!(arrivals(), [false, false, true, true]);
}
