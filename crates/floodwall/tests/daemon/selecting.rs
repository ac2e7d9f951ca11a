//! Tests `rule list` and `rule del` by owner, customer and file.

use std::fs;

use floodwall_testkit::e2e::{
    ASN, Daemon, HttpClient, Neighbor, floodwall, free_address, output_of, passive_neighbor,
};
use serde_json::json;

use crate::expect_failure;
use crate::lists::applied;
use crate::storage::kill_and_restart;

const ACME: &str = "[[customer]]\nname = 'acme'\nprefixes = ['192.0.2.0/24']\n";

/// Returns the last octets of the addresses in a listing.
fn hosts(daemon: &Daemon, filters: &str) -> String {
    let listing = daemon.json(format!("rule list {filters}").trim());
    let hosts = listing.as_array().unwrap().iter().map(|row| {
        let address = row["rule"].as_str().unwrap().split(' ').nth(1).unwrap();
        address.rsplit('.').next().unwrap()
    });
    hosts.collect()
}

#[test]
fn rules_are_listed_and_deleted_by_owner_and_customer() {
    let api = free_address();
    let sessions = passive_neighbor(2, 65001) + "customer = 'acme'\n" + &passive_neighbor(3, ASN);
    let daemon = Daemon::start(&format!("[api]\nlisten = '{api}'\n{ACME}{sessions}"));
    let token =
        |words| HttpClient::new(api, Some(daemon.text(&format!("token add {words}")).trim()));
    let tokens = ["one --customer acme", "two --customer acme", "noc"].map(token);
    for (token, host) in tokens.iter().zip(1..).chain([(&tokens[2], 1)]) {
        let rule = json!({"rule": format!("dst 192.0.2.{host} then drop")}).to_string();
        assert_eq!(token.request("POST /api/v1/rules", &rule).status, 201);
    }
    let mut customer = Neighbor::dial(daemon.address, 2, 65001);
    let mut other = Neighbor::dial(daemon.address, 3, ASN);
    customer.announce("dst 192.0.2.4 then drop");
    other.announce("dst 192.0.2.5 then drop");
    daemon.expect("rule list", json!([{}, {}, {}, {}, {}]));
    assert_eq!(hosts(&daemon, "--customer acme"), "124");
    assert_eq!(hosts(&daemon, "--customer acme --owner two"), "2");
    assert_eq!(hosts(&daemon, "--owner noc"), "13");
    assert_eq!(hosts(&daemon, "--owner token"), "");
    assert_eq!(tokens[0].get("/api/v1/rules?owner=noc").json(), json!([]));
    assert_eq!(
        tokens[0]
            .request("DELETE /api/v1/rules?owner=noc", "")
            .status,
        403
    );
    assert_eq!(tokens[2].request("DELETE /api/v1/rules", "").status, 400);

    let tried = daemon.text("rule del --customer acme --dry-run");
    assert!(tried.ends_with("Would delete 2 rules. Other holders keep 1 in the table.\n"));
    assert_eq!(hosts(&daemon, ""), "12345");
    let deleted = daemon.text("rule del --customer acme");
    assert_eq!(deleted, tried.replace("Would delete", "Deleted"));
    assert_eq!(hosts(&daemon, ""), "1345");
    let deleted = tokens[2].request("DELETE /api/v1/rules?owner=token+noc", "");
    assert_eq!(deleted.json()["deleted"], 2);
    assert_eq!(hosts(&daemon, ""), "45");
    expect_failure(
        daemon.command("rule del --owner noc"),
        2,
        "no local rule has the owner noc",
    );
    expect_failure(
        daemon.command("rule del dst 192.0.2.4 --dry-run"),
        2,
        "--dry-run",
    );
}

#[test]
fn rules_are_listed_and_deleted_by_a_files_name_or_path() {
    let mut daemon = Daemon::start("");
    fs::write(
        daemon.path("edge"),
        "src 192.0.2.1 then drop\nsrc 192.0.2.2 then drop",
    )
    .unwrap();
    daemon.text(&format!("rule apply {}", daemon.path("edge").display()));
    applied(&daemon, "tor", "192.0.2.2\n192.0.2.3\n", "");
    assert_eq!(hosts(&daemon, "--file tor"), "23");
    let mut relative = floodwall(&daemon.socket());
    relative.current_dir(daemon.path("run"));
    assert!(
        output_of(relative.args(["rule", "del", "--file", "../edge"]))
            .status
            .success()
    );
    kill_and_restart(&mut daemon, "");
    assert_eq!(hosts(&daemon, ""), "23");
    daemon.text("rule del --file tor");
    let log = daemon.json("log -n 2");
    assert_eq!(
        [&log[0]["event"], &log[1]["detail"]],
        ["started", "the rules with the file tor: 2"]
    );
    daemon.expect_rules(&[]);
}
