//! Tests several daemons that peer with each other.

use std::collections::HashSet;
use std::net::SocketAddr;

use floodwall_flowspec::Family;
use floodwall_testkit::e2e::{ASN, Daemon, Neighbor, free_address, passive_neighbor};
use rustix::process::Signal;
use serde_json::json;

use crate::expect_lines;

/// Starts a daemon that waits for `caller`. Returns it, and the `[[neighbor]]` table that dials it.
fn start_passive(host: u8, caller: SocketAddr, keys: &str) -> (Daemon, String) {
    let table = |peer: SocketAddr| {
        format!(
            "[[neighbor]]\naddress = '{}'\nasn = {ASN}\n{keys}",
            peer.ip()
        )
    };
    let daemon = Daemon::start_as(host, free_address(), &(table(caller) + "passive = true"));
    let dialling = format!(
        "port = {}\nlocal-address = '{}'\n",
        daemon.address.port(),
        caller.ip()
    );
    let table = table(daemon.address) + &dialling;
    (daemon, table)
}

/// Starts two daemons with a session, for which both have `keys`. The first dials.
pub fn pair(keys: &str) -> (Daemon, Daemon) {
    let address = free_address();
    let (second, table) = start_passive(20, address, keys);
    let first = Daemon::start_as(1, address, &table);
    for daemon in [&first, &second] {
        daemon.expect("status", json!({"neighbors": {"established": 1}}));
    }
    (first, second)
}

/// Starts a reflector, and two clients that it dials.
fn cluster(keys: &str) -> (Daemon, [Daemon; 2]) {
    let address = free_address();
    let [(one, first), (other, second)] = [20, 30].map(|host| start_passive(host, address, keys));
    let tables = [first, second].map(|table| table + "reflector-client = true\n");
    (Daemon::start_as(1, address, &tables.concat()), [one, other])
}

#[test]
fn a_reflector_carries_rules_of_every_family_between_its_clients() {
    const RULES: [&str; 4] = [
        "dst 192.0.2.1 then limit 10kpps sample",
        "dst 2001:db8::1 then redirect-ip 2001:db8::9",
        "rd 65000:1 dst 192.0.2.1 then mark 8 route-target 65000:1",
        "rd 65000:1 dst 2001:db8::1 then drop community 65000:80",
    ];
    let (reflector, [origin, client]) =
        cluster("families = ['flow4', 'flow6', 'vpnflow4', 'vpnflow6']\n");
    let ids = RULES.map(|rule| origin.json(&format!("rule add {rule}"))["id"].clone());
    let from = reflector.address.ip();
    for (id, rule) in ids.iter().zip(RULES) {
        client.expect("status", json!({"rules": {"active": 4}}));
        client.expect(&format!("rule show {}", id.as_str().unwrap()), json!({"paths": [{
            "rule": rule, "from": from, "originator_id": "192.0.2.20", "cluster_list": ["192.0.2.1"],
        }]}));
    }
    reflector.expect(
        "neighbor list",
        json!([{"rules": 4, "sent": 0}, {"rules": 0, "sent": 4}]),
    );
    for rule in RULES {
        origin.text(&format!("rule del {rule}"));
    }
    client.expect_rules(&[]);
}

#[test]
fn rules_outlast_a_reflector_that_is_killed_and_comes_back() {
    let (mut reflector, [origin, client]) = cluster("graceful-restart = true\n");
    let kept = origin.json("rule add dst 192.0.2.1 then drop");
    let show = format!("rule show {}", kept["id"].as_str().unwrap());
    origin.text("rule add dst 192.0.2.2 then drop");
    client.expect("status", json!({"rules": {"active": 2}}));

    reflector.end_with(Signal::KILL);
    let stale = json!({"state": "active", "paths": [{"stale": true}]});
    client.expect(&show, stale.clone());
    expect_lines(
        &client.text(&show),
        &["Stale yes, kept while its neighbour restarts"],
    );
    origin.text("rule del dst 192.0.2.2");

    // With the origin frozen, the reflector has no rules, and must not send End-of-RIB yet.
    origin.signal(Signal::STOP);
    reflector.restart();
    let its_view = format!("neighbor show {}", reflector.address.ip());
    client.expect(
        &its_view,
        json!({"times_up": 2, "graceful_restart": {"restarting": true}}),
    );
    reflector.text("rule add dst 192.0.2.3 then drop");
    client.expect(&its_view, json!({"rules": 3, "stale": ["flow4", "flow6"]}));
    client.expect(&show, stale);

    origin.signal(Signal::CONT);
    client.expect(
        "rule list",
        json!([
            {"id": kept["id"], "reason": null}, {"rule": "dst 192.0.2.3 then drop"},
        ]),
    );
    client.expect(&its_view, json!({"times_up": 2, "stale": []}));
}

/// Returns a rule of about 4,000 octets, so that a few fill the socket buffers.
fn long_rule(number: usize) -> Vec<u8> {
    let [high, low] = (number as u16).to_be_bytes();
    let body = [
        &[1, 32, 198, 18, high, low, 5][..],
        &[0x11, 3, 232].repeat(1300),
        &[0x81, 53],
    ]
    .concat();
    [&(0xf000 | body.len() as u16).to_be_bytes()[..], &body].concat()
}

#[test]
fn a_neighbour_that_stops_reading_delays_no_other_and_misses_nothing() {
    const ROUND: usize = 100;
    const MOST: usize = 10_000;
    let tables = [2, 3, 4].map(|host| passive_neighbor(host, ASN) + "reflector-client = true\n");
    let daemon = Daemon::start(&tables.concat());
    let [mut feeder, mut stalled, mut reading] =
        [2, 3, 4].map(|host| Neighbor::dial(daemon.address, host, ASN));
    let mut sent = HashSet::new();
    while daemon.json("neighbor show 127.0.0.3")["queued"].as_u64() < Some(2 * ROUND as u64) {
        assert!(sent.len() < MOST, "nothing is ever queued");
        let round: HashSet<_> = (sent.len()..sent.len() + ROUND).map(long_rule).collect();
        for rule in &round {
            feeder.announce_bytes(Family::Flow4, rule, &[]);
        }
        assert!(HashSet::from_iter(reading.read_rules(ROUND)) == round);
        sent.extend(round);
    }

    let added = daemon.json("rule add dst 192.0.2.1 then drop");
    sent.extend(reading.read_rules(1));
    let show = format!("rule show {}", added["id"].as_str().unwrap());
    expect_lines(
        &daemon.text(&show),
        &["Queued for 127.0.0.3", "Sent to 127.0.0.4"],
    );
    assert!(HashSet::from_iter(stalled.read_rules(sent.len())) == sent);
    daemon.expect(
        "neighbor show 127.0.0.3",
        json!({"queued": 0, "sent": sent.len(), "times_up": 1}),
    );
}
