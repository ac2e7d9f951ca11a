//! Tests the fleet's counters and rates with real packets, through a filter on each member.

use std::io::Write;
use std::time::{Duration, Instant};

use floodwall_testkit::e2e::{
    Daemon, LENGTH, LOOPBACK_FILTER, Namespace, TIMEOUT, VETH_FILTER, Veth, ensure, eventually,
    packet, packet_socket_for,
};
use floodwall_testkit::host::{ip, isolate};
use rustix::process::Signal;
use serde_json::json;
use socket2::Socket;

use super::{Edge, expect_places, start_fleet};
use crate::loopback::add;

const DROP: &str = "dst 198.18.0.1 then drop";
const LIMIT: &str = "dst 198.18.0.2 then limit 10pps";

/// Starts a member in a namespace of its own, with a filter in this `mode`. Returns
/// a socket that sends into the filtered veth, over which the member's API is reached too.
fn filtering_edge(host: u8, mode: &str) -> (Edge, Socket) {
    let (here, link) = (Namespace::current(), format!("to{host}"));
    let edge = Namespace::create().run(|| {
        ip(&format!(
            "link add eth0 type veth peer name {link} netns {}",
            here.path()
        ));
        ip(&format!("address add 198.19.{host}.2/24 dev eth0"));
        ip("link set lo up");
        ip("link set eth0 up");
        let filter = format!("[filter]\nlinger = 0\n[[interface]]\nname = 'eth0'\nmode = '{mode}'");
        Edge::start_at(([198, 19, host, 2], 8179).into(), host, &filter)
    });
    ip(&format!("address add 198.19.{host}.1/24 dev {link}"));
    ip(&format!("link set {link} up"));
    (edge, packet_socket_for(&link, 0))
}

fn send(mut link: &Socket, destination: &str, count: usize) {
    (0..count).for_each(|_| link.write_all(&packet(destination)).unwrap());
}

#[test]
fn the_sums_are_of_what_the_members_filters_match_and_drop() {
    if !isolate() {
        return;
    }
    let modes = [(2, "enforce"), (3, "enforce"), (4, "observe")];
    let (mut edges, links): (Vec<_>, Vec<_>) = (modes
        .into_iter()
        .map(|(host, mode)| filtering_edge(host, mode)))
    .unzip();
    edges.push(Edge::start(5, ""));
    let hub = Daemon::start(&String::from_iter(edges.iter().map(Edge::table)));
    for edge in &edges {
        add(edge, DROP);
        add(edge, LIMIT);
    }
    let (active, observed) = (
        "edge2 edge3 edge5",
        "edge4: observed: every interface has mode = \"observe\"",
    );
    expect_places(
        &hub,
        "",
        &[&[DROP, active, observed], &[LIMIT, active, observed]],
    );
    let interfaces = [1, 1, 0, 0].map(|count| json!({"interfaces": count}));
    hub.expect("fleet list", json!(interfaces));

    for (link, count) in links.iter().zip([30, 12, 500]) {
        send(link, "198.18.0.1", count);
    }
    let sums = json!({"packets": 42, "bytes": 42 * LENGTH, "unfiltered": ["edge5"]});
    hub.expect("fleet rules", json!([sums, {"packets": 0}]));

    let deadline = Instant::now() + TIMEOUT;
    let (rules, members) = loop {
        for link in &links[..2] {
            send(link, "198.18.0.1", 50);
            send(link, "198.18.0.2", 50);
        }
        let (rules, members) = (hub.json("fleet rules"), hub.json("fleet list"));
        let rate = |name: &str| rules[1][name]["packets"].as_u64().unwrap();
        // Each of the two members lets ten packets a second through.
        let is_dropping = members[0]["dropped"]["packets"].as_u64() > Some(0);
        if rate("matched") == rate("dropped") + 20 && rate("dropped") > 0 && is_dropping {
            break (rules, members);
        }
        assert!(Instant::now() < deadline, "{rules}\n{members}");
        std::thread::sleep(Duration::from_millis(20));
    };
    assert!(rules[0]["dropped"] == rules[0]["matched"] && rules[0]["dropped"]["bits"] != 0);
    assert_eq!(members[3]["dropped"], json!(null));

    let quiet = json!({"matched": {"packets": 0}, "dropped": {"packets": 0, "bits": 0}});
    hub.expect("fleet rules", json!([quiet, quiet]));
}

#[test]
fn a_rule_that_a_restarted_member_may_have_inherited_is_unknown() {
    let Some(_veth) = Veth::isolated() else {
        return;
    };
    let (hub, [mut edge]) = start_fleet([VETH_FILTER]);
    add(&hub, DROP);
    expect_places(&hub, "", &[&[DROP, "edge2"]]);
    edge.end_with(Signal::KILL);
    hub.text("neighbor disable 127.0.0.2");
    edge.restart();
    let reason =
        "it has restarted, and its filter still has rules from before that its table lacks";
    hub.expect("fleet list", json!([{"reason": reason, "missing": null}]));
    expect_places(&hub, "", &[&[DROP, "", "edge2?: the member is loading"]]);

    edge.stop();
}

#[test]
fn what_an_observing_interface_passes_is_not_counted_as_dropped() {
    let Some(veth) = Veth::isolated() else {
        return;
    };
    let filter = format!("{LOOPBACK_FILTER}{VETH_FILTER}mode = 'observe'\n[filter]\nlinger = 0");
    let (hub, _edge) = start_fleet([&filter]);
    add(&hub, DROP);
    expect_places(&hub, "", &[&[DROP, "edge2"]]);
    let rule = eventually(|| {
        veth.expect(&[], &["198.18.0.1"]);
        let rule = hub.json("fleet rules")[0].take();
        ensure(rule["matched"]["packets"] != 0, &rule).map(|()| rule)
    });
    assert_eq!(rule["dropped"], json!({"packets": 0, "bits": 0}));
}

#[test]
fn a_copy_for_fewer_interfaces_is_not_in_force() {
    let Some(_veth) = Veth::isolated() else {
        return;
    };
    let (hub, [edge]) = start_fleet([&format!("{VETH_FILTER}groups = [2]\n[filter]\nlinger = 0")]);
    let narrow = format!("{DROP} interface-set 65000:2");
    add(&hub, DROP);
    add(&edge, &narrow);
    let reason =
        "edge2: its local rule with this match has other actions: drop interface-set 65000:2";
    expect_places(&hub, "", &[&[DROP, "", reason]]);
    // A copy for every interface covers the set.
    add(&hub, &narrow);
    add(&edge, DROP);
    expect_places(&hub, "", &[&[&narrow, "edge2"]]);
}
