//! Tests that a member sends only what has changed, and that its follower misses nothing.

use std::collections::BTreeSet;

use floodwall_flowspec::Family;
use floodwall_testkit::e2e::{
    ASN, DROP, Daemon, HttpResponse, Neighbor, ensure, eventually, passive_neighbor,
};
use serde_json::{Value, json};

use super::Edge;
use crate::loopback::add;

/// Reads lines up to a summary that follows some change, and returns how many rules they named.
fn next_changes(stream: &mut HttpResponse) -> (usize, usize) {
    let (mut changed, mut gone) = (0, 0);
    let length = |list: &Value| list.as_array().map_or(0, Vec::len);
    for _ in 0..200 {
        let line = stream.line();
        let groups = line["changed"].as_array().into_iter().flatten();
        changed += groups.map(|group| length(&group["nlri"])).sum::<usize>();
        gone += length(&line["gone"]);
        if line["summary"].is_object() && changed + gone > 0 {
            break;
        }
    }
    (changed, gone)
}

#[test]
fn the_stream_has_the_table_once_and_then_only_its_changes() {
    let daemon = Daemon::start(&passive_neighbor(2, ASN));
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    neighbor.announce_hosts(0..5000, DROP);
    daemon.expect("status", json!({"rules": {"active": 5000}}));
    let mut stream = daemon.socket_client().get("/api/v1/rule-changes");
    assert_eq!(next_changes(&mut stream), (5000, 0));
    add(&daemon, "dst 198.18.0.1 then drop");
    assert_eq!(next_changes(&mut stream), (1, 0));
    drop(neighbor);
    assert_eq!(next_changes(&mut stream), (0, 5000));
}

#[test]
fn after_any_changes_the_follower_agrees_with_the_member() {
    // The limit makes one rule's coming or going change the state of another.
    let edge = Edge::start(
        2,
        &format!("[limits]\nrules = 1500\n{}", passive_neighbor(9, ASN)),
    );
    let (hub, mut neighbor) = (
        Daemon::start(&edge.table()),
        Neighbor::dial(edge.address, 9, ASN),
    );
    let mut random = fastrand::Rng::with_seed(floodwall_testkit::seed());
    for round in 0..3 {
        for _ in 0..40 {
            let start = random.u32(..2500);
            let hosts = start..start + random.u32(1..500);
            match random.u8(..3) {
                0 => {
                    let nlris = hosts
                        .map(u32::to_be_bytes)
                        .flat_map(|[_, a, b, c]| [6, 1, 32, 10, a, b, c]);
                    neighbor.withdraw_hex(Family::Flow4, &hex::encode(Vec::from_iter(nlris)));
                }
                1 => neighbor.announce_hosts(hosts, DROP),
                _ => neighbor.announce_hosts(hosts, "800c000047c35000"),
            }
        }
        // Once this rule is there, so is every change before it.
        let last = format!("dst 198.18.0.{round} then drop");
        neighbor.announce(&last);
        let rows = |listing: Value, is_active: fn(&Value) -> bool| {
            let rows = listing.as_array().unwrap().iter();
            BTreeSet::from_iter(
                rows.map(|it| (it["rule"].as_str().unwrap().to_owned(), is_active(it))),
            )
        };
        eventually(|| {
            let own = rows(edge.json("rule list"), |it| it["state"] == "active");
            let followed = rows(hub.json("fleet rules"), |it| {
                it["active"] == json!(["edge2"])
            });
            let differences = Vec::from_iter(own.symmetric_difference(&followed));
            ensure(
                own.iter().any(|it| it.0 == last),
                "the last rule has not come",
            )?;
            ensure(differences.is_empty(), format!("{differences:?}"))
        });
        let active = &edge.json("status")["rules"]["active"];
        assert_eq!(hub.json("fleet list")[0]["active"], *active);
    }
}
