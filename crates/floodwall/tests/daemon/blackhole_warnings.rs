//! Tests what the commands say of blackholes that do not do what their user may expect.

use floodwall_testkit::e2e::{Daemon, RouteNeighbor, UNICAST_FAMILIES, passive_neighbor};
use serde_json::json;

use crate::blackholes::{BOUNDS, upstream};
use crate::{expect_failure, expect_lines, expect_warning};

#[test]
fn a_neighbour_shows_its_blackholes_and_is_called_disabled_when_it_is() {
    let daemon = Daemon::start(&(upstream("true") + BOUNDS));
    let mut neighbor = RouteNeighbor::dial(daemon.address, 2, 64500);
    daemon.text("blackhole add 198.18.0.1");
    neighbor.expect(&["198.18.0.1/32"]);
    expect_lines(
        &daemon.text("neighbor show 127.0.0.2"),
        &["Blackholes to it 1 sent"],
    );

    daemon.text("neighbor disable 127.0.0.2");
    let reason = "the neighbour is disabled";
    daemon.expect(
        "blackhole list",
        json!([{"neighbors": [{"reason": reason}]}]),
    );
    expect_warning(daemon.command("blackhole add 198.18.0.2"), reason);
    let delivery = json!({"delivery": [{"cause": "disabled", "reason": reason}]});
    daemon.expect(
        "rule add dst 192.0.2.1 then drop --dry-run",
        delivery.clone(),
    );
    daemon.expect("rule add dst 192.0.2.1 then drop", delivery);
}

#[test]
fn a_dry_run_answers_as_the_add_does_and_changes_nothing() {
    let absent = passive_neighbor(3, 64501) + UNICAST_FAMILIES + "blackhole = true\n";
    let daemon = Daemon::start(&(upstream("true") + &absent + BOUNDS));
    let mut neighbor = RouteNeighbor::dial(daemon.address, 2, 64500);
    neighbor.read_until(|table| !table.ends_of_rib.is_empty());
    let add = "blackhole add 198.18.0.1 --comment flood";
    let tried = daemon.json(&format!("{add} --dry-run"));
    assert_eq!(
        daemon.text(&format!("{add} --dry-run")),
        "Would add blackhole 198.18.0.1/32 (active), and send it to 127.0.0.2  # flood\n"
    );
    for (prefix, cause) in [("192.0.2.1", "not within"), ("127.0.0.2", "BGP session")] {
        let refused = daemon.command(&format!("blackhole add {prefix} --dry-run"));
        expect_failure(refused, 1, cause);
    }
    assert_eq!(daemon.text("blackhole list"), "No blackholes.\n");
    assert_eq!(daemon.json(add), tried);
    neighbor.expect(&["198.18.0.1/32"]);

    let renewal = daemon.command("blackhole add 198.18.0.1 --for 1h --dry-run");
    assert!(renewal.stdout.starts_with(b"Would renew"));
    expect_warning(renewal, "had no end");
    daemon.expect("blackhole list", json!([{"expires": null}]));
    daemon.expect(
        "log --event added,refused,replaced",
        json!([{"event": "added"}]),
    );
}

#[test]
fn an_add_warns_when_it_gives_a_blackhole_an_end_or_takes_that_away() {
    let daemon = Daemon::start(BOUNDS);
    for (flags, expected) in [
        ("--for 1h", None),
        ("--for 2h", None),
        ("--comment note", Some("now lasts until it is deleted")),
        ("--comment other", None),
        ("--for 1h", Some("had no end, and now ends at 20")),
    ] {
        let added = daemon.json(&format!("blackhole add 198.18.0.1 {flags}"));
        // The last warning is that no neighbour takes blackholes.
        let (_, warnings) = added["warnings"].as_array().unwrap().split_last().unwrap();
        assert_eq!(warnings.len(), expected.iter().len(), "{added}");
        assert!(expected.is_none_or(|words| warnings[0].as_str().unwrap().contains(words)));
    }
}

#[test]
fn deleting_a_customers_rules_warns_that_its_blackholes_remain() {
    let customer = passive_neighbor(4, 65001) + UNICAST_FAMILIES + "customer = 'acme'\n";
    let daemon = Daemon::start(&(customer + BOUNDS));
    let mut acme = RouteNeighbor::dial(daemon.address, 4, 65001);
    acme.announce("198.18.1.1", "ffff029a");
    daemon.text("blackhole add 198.18.1.2");
    daemon.expect("status", json!({"blackholes": 2}));
    let remain = "the blackholes of customer acme remain: 198.18.1.1/32 (";
    expect_failure(daemon.command("rule del --customer acme"), 2, remain);
}
