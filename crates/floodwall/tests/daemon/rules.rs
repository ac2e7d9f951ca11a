//! Tests rules that arrive over BGP, as `rule list` shows them.

use std::net::TcpListener;

use floodwall_flowspec::Family;
use floodwall_testkit::e2e::{ASN, Daemon, Neighbor, eventually, free_address, passive_neighbor};
use serde_json::json;

#[test]
fn a_rule_is_listed_until_it_is_withdrawn() {
    let daemon = Daemon::start(&passive_neighbor(2, ASN));
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    let rule = "dst 198.18.0.1 proto udp sport 123 then drop";
    neighbor.announce(rule);
    let listing = daemon.expect_rules(&[&format!("active 127.0.0.2 {rule}")]);
    let expected = json!([{
        "observe": false,
        "id": "5y5fqvn77br8dt07", "family": "flow4", "nlri": "0c0120c612000103811106817b",
        "communities": ["8006000000000000"], "rule": rule, "from": "127.0.0.2",
        "state": "active", "reason": null, "packets": 0, "bytes": 0, "expires": null,
        "comment": null, "owner": null, "file": null, "holders": [],
    }]);
    assert_eq!(listing, expected);
    neighbor.withdraw(rule);
    daemon.expect_rules(&[]);
}

#[test]
fn rules_are_listed_in_order_of_precedence() {
    let daemon = Daemon::start(&passive_neighbor(2, ASN));
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    for index in [3, 1, 4, 0, 2] {
        neighbor.announce(ORDERED[index].strip_prefix("active 127.0.0.2 ").unwrap());
    }
    daemon.expect_rules(&ORDERED);

    const ORDERED: [&str; 5] = [
        "active 127.0.0.2 dst 192.0.2.9 proto tcp then drop",
        "active 127.0.0.2 dst 192.0.2.9 then accept",
        "active 127.0.0.2 dst 192.0.2.0/24 then drop",
        "active 127.0.0.2 dst 198.51.100.1 then drop",
        "active 127.0.0.2 dst 2001:db8::/32 then drop",
    ];
}

#[test]
fn a_backup_takes_over_when_a_session_is_lost() {
    let daemon = Daemon::start(&(passive_neighbor(2, ASN) + &passive_neighbor(3, ASN)));
    let [mut best, mut second] = [2, 3].map(|host| Neighbor::dial(daemon.address, host, ASN));
    second.announce("dst 192.0.2.9 then accept");
    best.announce("dst 192.0.2.9 then drop");
    daemon.expect_rules(&[
        "backup 127.0.0.3 dst 192.0.2.9 then accept",
        "active 127.0.0.2 dst 192.0.2.9 then drop",
    ]);
    drop(best);
    daemon.expect_rules(&["active 127.0.0.3 dst 192.0.2.9 then accept"]);
}

#[test]
fn each_neighbours_settings_decide_which_rules_are_accepted() {
    let daemon = Daemon::start(&format!(
        "{}{}validation = 'off'\n{}validation = 'off'\nenforce-first-as = false\n{}validation = 'relaxed'",
        passive_neighbor(2, 65002),
        passive_neighbor(3, 65003),
        passive_neighbor(4, 65004),
        passive_neighbor(5, ASN),
    ));
    let dial = |host| Neighbor::dial(daemon.address, host, ASN + u32::from(host % 5));
    let [mut strict, mut trusted, mut route_server, mut inside] = [2, 3, 4, 5].map(dial);
    strict.announce("dst 192.0.2.1 then drop");
    trusted.announce("dst 192.0.2.2 then drop");
    trusted.announce("dst 192.0.2.3 then mark 8");
    (trusted.as_path, route_server.as_path) = (vec![7], vec![7]);
    trusted.announce("dst 192.0.2.4 then drop");
    route_server.announce("dst 192.0.2.5 then drop");
    inside.announce("proto tcp then drop");
    inside.announce("sport 123 then drop");
    daemon.expect_rules(&[
        "invalid 127.0.0.2 dst 192.0.2.1 then drop",
        "active 127.0.0.3 dst 192.0.2.2 then drop",
        "refused 127.0.0.3 dst 192.0.2.3 then mark 8",
        "invalid 127.0.0.3 dst 192.0.2.4 then drop",
        "active 127.0.0.4 dst 192.0.2.5 then drop",
        "refused 127.0.0.5 proto tcp then drop",
        "active 127.0.0.5 sport 123 then drop",
    ]);
    let counts = json!({"active": 3, "backup": 0, "invalid": 2, "refused": 2, "unenforced": 0, "observed": 0});
    assert_eq!(daemon.json("status")["rules"], counts);
    let log = daemon.log();
    assert!(
        log.contains("from 127.0.0.2 is invalid: validation clause 2"),
        "{log}"
    );
    assert!(
        log.contains("from 127.0.0.5 is refused: it is broad"),
        "{log}"
    );
    assert!(!log.contains('\x1b'), "{log}");
}

#[test]
fn broad_rules_can_be_allowed() {
    let daemon = Daemon::start(&(passive_neighbor(2, ASN) + "[guard]\nallow-broad = true"));
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    neighbor.announce("dst 0.0.0.0/0 then drop");
    daemon.expect_rules(&["active 127.0.0.2 dst 0.0.0.0/0 then drop"]);
}

#[test]
fn a_malformed_rule_is_skipped_and_the_session_stays() {
    let daemon = Daemon::start(&passive_neighbor(2, ASN));
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    neighbor.announce_bytes(Family::Flow4, &[3, 99, 0x81, 0, 3, 1, 8, 10], &[]);
    daemon.expect_rules(&["active 127.0.0.2 dst 10.0.0.0/8 then accept"]);
    let row = &daemon.json("neighbor list")[0];
    assert_eq!(
        (&row["state"], &row["malformed"]),
        (&json!("established"), &json!(1))
    );
}

#[test]
fn many_invalid_rules_are_all_held_but_not_all_logged() {
    const RULES: usize = 10_240;
    let daemon = Daemon::start(&passive_neighbor(2, 65002));
    let mut neighbor = Neighbor::dial(daemon.address, 2, 65002);
    for high in 0..(RULES / 256) as u8 {
        let nlris: Vec<u8> = (0..=255)
            .flat_map(|low| [6, 1, 32, 198, 18, high, low])
            .collect();
        neighbor.announce_bytes(Family::Flow4, &nlris, &[]);
    }
    daemon.expect("status", json!({"rules": {"invalid": RULES}}));
    assert_eq!(daemon.json("rule list").as_array().unwrap().len(), RULES);
    assert!((1..100).contains(&daemon.log().matches("is invalid").count()));
}

#[test]
fn a_neighbour_is_dialled_as_configured() {
    let address = free_address();
    let listener = TcpListener::bind(address).unwrap();
    listener.set_nonblocking(true).unwrap();
    let daemon = Daemon::start(&format!(
        "[[neighbor]]\naddress = '{}'\nport = {}\nasn = {ASN}\n\
         local-address = '127.0.0.9'\nhold-time = 30\nfamilies = ['ipv4', 'flow6']",
        address.ip(),
        address.port()
    ));
    let (stream, caller) = eventually(|| listener.accept().map_err(|error| error.to_string()));
    assert_eq!(caller.ip().to_string(), "127.0.0.9");
    let mut neighbor = Neighbor::open(stream, 2, ASN);
    assert_eq!(
        neighbor.daemon_open[..9],
        [4, 0xfd, 0xe8, 0, 30, 192, 0, 2, 1]
    );
    neighbor.announce("dst 2001:db8::1 then drop");
    daemon.expect_rules(&[&format!(
        "active {} dst 2001:db8::1 then drop",
        address.ip()
    )]);
    assert_eq!(
        daemon.json("neighbor list")[0]["families"],
        json!(["flow6"])
    );
}
