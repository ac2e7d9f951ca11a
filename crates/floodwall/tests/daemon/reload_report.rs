//! Tests what `reload` and `reload --dry-run` say of the rules and sessions that change.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use floodwall_testkit::e2e::{
    ASN, DROP, Daemon, LOOPBACK_FILTER, Neighbor, ensure, eventually, passive_neighbor,
};
use floodwall_testkit::host::isolate;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::{expect_failure, expect_lines};

const POLICIES: &str = "[[policy.none]]\nthen = 'reject'\n[[policy.all]]\nthen = 'accept'\n\
    [[policy.slow]]\nset-actions = 'limit 1pps'\nthen = 'accept'\n";
const IPV4_UNICAST: [u8; 6] = [1, 4, 0, 1, 0, 1];

/// The rule's id and source, its old state and its new state.
type Change = [String; 4];

fn text(value: &Value) -> String {
    value.as_str().unwrap().into()
}

/// Returns the state and the text of each row of `rule list`, by its id and source.
fn rows(daemon: &Daemon) -> BTreeMap<[String; 2], [String; 2]> {
    let listing = daemon.socket_client().get("/api/v1/rules").json();
    let row = |it: &Value| {
        (
            ["id", "from"].map(|key| text(&it[key])),
            ["state", "rule"].map(|key| text(&it[key])),
        )
    };
    listing.as_array().unwrap().iter().map(row).collect()
}

/// Checks that a dry run changes nothing, that the reload then reports the same, and that the
/// listings before and after differ by just that. Returns the report.
#[track_caller]
fn reload_as_foretold(daemon: &Daemon) -> Value {
    let reload = |body| {
        daemon
            .socket_client()
            .request("POST /api/v1/reload", body)
            .json()
    };
    let before = rows(daemon);
    let mut foretold = reload(r#"{"dry_run": true}"#);
    assert_eq!(rows(daemon), before);
    assert_eq!(
        std::mem::replace(&mut foretold["dry_run"], false.into()),
        true
    );
    let done = reload("");
    assert_eq!(foretold, done);

    let after = rows(daemon);
    let changed = before.into_iter().filter_map(|(key, old)| {
        let new = after
            .get(&key)
            .cloned()
            .unwrap_or(["withdrawn".into(), String::new()]);
        let is_counted = old[0] == "active" || old[0] == "observed";
        let ([id, from], is_changed) = (key, old[0] != new[0] || is_counted && old[1] != new[1]);
        is_changed.then(|| [id, from, old[0].clone(), new[0].clone()])
    });
    let mut reported = BTreeSet::<Change>::new();
    for change in done["rule_changes"].as_array().unwrap() {
        assert_eq!(change["count"], change["listed"].as_array().unwrap().len());
        for rule in change["listed"].as_array().unwrap() {
            assert!(
                text(&rule["reason"]).len() > 12 && !text(&rule["reason"]).ends_with(": "),
                "{rule}"
            );
            reported.insert(
                [
                    &rule["id"],
                    &rule["from"],
                    &change["old_state"],
                    &change["new_state"],
                ]
                .map(text),
            );
        }
    }
    assert_eq!(reported, changed.collect());
    done
}

fn random_tables(rng: &mut Rng) -> String {
    let mut pick = |choices: &[&'static str]| format!("{}\n", choices[rng.usize(..choices.len())]);
    let mut tables = POLICIES.to_owned() + "[guard]\n" + &pick(&["", "allow-broad = true"]);
    tables += &("[limits]\n".to_owned() + &pick(&["", "", "rules = 5"]));
    tables += "[[customer]]\nname = 'acme'\n";
    tables += &pick(&["prefixes = ['10.0.0.0/8']", "prefixes = ['10.0.1.0/24']"]);
    tables += &pick(&["", "max-rules = 1"]);
    for (host, asn) in [(2, ASN), (3, ASN), (4, 65001)] {
        let keys = [
            pick(&["", "import = 'all'", "import = 'none'", "import = 'slow'"]),
            pick(&["", "validation = 'relaxed'", "validation = 'off'"]),
            pick(&["", "", "mode = 'observe'"]),
            pick(&["", "", "max-rules = 2"]),
            pick(&["", "", "customer = 'acme'"]),
            pick(&["", "", "", "", "", "", "", "hold-time = 30"]),
        ];
        if !pick(&["", "", "", "", "", "", "", "", "", "removed"]).contains("removed") {
            tables += &(passive_neighbor(host, asn) + &keys.concat());
        }
    }
    tables
}

#[test]
fn a_dry_run_foretells_the_reload_and_both_match_the_listings() {
    let announced = [
        "dst 10.0.1.1 then drop",
        "dst 10.0.1.2 then limit 9Mbit/s",
        "dst 10.0.2.0/24 proto udp then mark 8",
        "dst 192.0.2.1 then drop",
        "src 100.64.0.1 then drop",
        "proto tcp then drop",
    ];
    let mut rng = Rng::with_seed(floodwall_testkit::seed());
    let daemon = Daemon::start(&random_tables(&mut rng));
    daemon.text("rule add dst 10.0.1.0/24 then limit 1Mbit/s");
    daemon.text("rule add dst 10.0.1.1 then drop --observe");
    let (mut sessions, mut kinds) = (BTreeMap::new(), BTreeSet::new());
    let neighbors = || daemon.socket_client().get("/api/v1/neighbors").json();
    for _ in 0..40 {
        for row in neighbors()
            .as_array()
            .unwrap()
            .iter()
            .filter(|it| it["uptime"].is_null())
        {
            let host = text(&row["address"])["127.0.0.".len()..].parse().unwrap();
            let mut neighbor =
                Neighbor::dial(daemon.address, host, row["asn"].as_u64().unwrap() as u32);
            announced.iter().for_each(|rule| neighbor.announce(rule));
            sessions.insert(host, neighbor);
        }
        eventually(|| {
            let all = neighbors();
            ensure(
                all.as_array()
                    .unwrap()
                    .iter()
                    .all(|it| it["rules"] == announced.len()),
                all.to_string(),
            )
        });
        daemon.rewrite(&random_tables(&mut rng));
        let report = reload_as_foretold(&daemon);
        let changes = report["rule_changes"].as_array().unwrap().iter();
        kinds.extend(changes.map(|it| ["old_state", "new_state"].map(|key| text(&it[key]))));
    }
    assert!(kinds.len() >= 15, "{kinds:?}");
}

#[test]
fn what_the_filter_makes_of_a_reload_is_foretold_too() {
    if !isolate() {
        return;
    }
    let vrf = "[[vrf]]\nname = 'blue'\nrd = '1:1'\nimport = '1:1'\ntable = 77\n";
    let blackholes = |prefix| format!("[blackhole]\nprefixes = ['{prefix}']\n");
    let daemon = Daemon::start(&[LOOPBACK_FILTER, vrf, &blackholes("192.0.2.0/24")].concat());
    daemon.text("rule add dst 192.0.2.1 then redirect-vrf 1:1");
    daemon.text("rule add dst 192.0.2.2 then drop");
    daemon.text("rule add dst 192.0.2.3 then redirect-ip 198.51.100.1");
    daemon.text("blackhole add 192.0.2.9");
    let steps = [
        (
            ["", "", "192.0.2.0/24"],
            "rule_changes",
            "unenforced",
            "no [[vrf]] imports",
        ),
        (
            ["", vrf, "192.0.2.0/24"],
            "rule_changes",
            "active",
            "until the reload it was unenforced: no [[vrf]]",
        ),
        (
            ["", vrf, "192.0.3.0/24"],
            "blackhole_changes",
            "refused",
            "[blackhole]",
        ),
        (
            ["mode = 'observe'\n", vrf, "192.0.3.0/24"],
            "rule_changes",
            "observed",
            "every interface",
        ),
    ];
    for ([mode, vrf, prefix], key, state, reason) in steps {
        daemon.rewrite(&[LOOPBACK_FILTER, mode, vrf, &blackholes(prefix)].concat());
        let change = reload_as_foretold(&daemon)[key][0].take();
        assert_eq!(change["new_state"], state);
        assert!(
            text(&change["listed"][0]["reason"]).contains(reason),
            "{change}"
        );
    }
}

#[test]
fn a_session_that_a_lower_max_routes_ends_counts_as_reset() {
    let tables = passive_neighbor(2, ASN) + "families = ['ipv4', 'flow4']\n";
    let daemon = Daemon::start(&tables);
    let mut neighbor = Neighbor::dial_offering(daemon.address, 2, ASN, &IPV4_UNICAST);
    (0..2).for_each(|number| neighbor.announce_route([10, 0, number]));
    neighbor.announce("dst 10.0.0.1 then drop");
    daemon.expect("neighbor list", json!([{"routes": 2, "rules": 1}]));
    daemon.rewrite(&(tables + "max-routes = 1"));
    assert_eq!(reload_as_foretold(&daemon)["reset"], json!(["127.0.0.2"]));
    assert_eq!(neighbor.notification(), (6, 1));
}

#[test]
fn a_large_change_is_counted_in_full_and_listed_in_part() {
    let tables = |keys| [POLICIES, &passive_neighbor(2, ASN), keys].concat();
    let daemon = Daemon::start(&tables(""));
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    neighbor.announce_hosts(0..20_000, DROP);
    daemon.expect("status", json!({"rules": {"active": 20_000}}));
    let nothing = "Would reload: no neighbour would be added, removed or reset; no rule would change state.\n";
    assert_eq!(daemon.text("reload --dry-run"), nothing);

    daemon.rewrite(&(tables("import = 'none'\n") + &passive_neighbor(3, ASN)));
    let change = daemon.json("reload --dry-run")["rule_changes"][0].take();
    assert_eq!(
        json!([change["count"], change["listed"].as_array().unwrap().len()]),
        json!([20_000, 100])
    );
    let (id, reason) = (
        text(&change["listed"][0]["id"]),
        text(&change["listed"][0]["reason"]),
    );
    assert!(reason.contains("policy none"), "{reason}");
    let rule = format!("dst 10.0.0.0 then drop # {reason}");
    expect_lines(
        &daemon.text("reload --dry-run"),
        &[
            "ID FROM WAS WOULD BE RULE",
            &format!("{id} 127.0.0.2 active refused {rule}"),
            "- - active refused and 19980 more",
            "Would reload: add 127.0.0.3; 20000 rules from active to refused.",
        ],
    );
    daemon.expect("neighbor list", json!([{"address": "127.0.0.2"}]));
    assert_eq!(daemon.json("log --event reloaded,refused"), json!([]));

    daemon.signal(Signal::HUP);
    let summary = "added 127.0.0.3; 20000 rules from active to refused";
    daemon.expect(
        "log --event reloaded",
        json!([{"actor": "SIGHUP", "detail": summary}]),
    );
    daemon.expect_log(&format!("reloaded the configuration: {summary}"));
    daemon.expect_log(&format!(
        "rule {id} (127.0.0.2) went from active to refused: dst 10.0.0.0"
    ));
}

#[test]
fn a_dry_run_fails_where_the_reload_would() {
    let daemon = Daemon::start(crate::DRAFTS);
    daemon.text("rule add dst 192.0.2.1 dns-flags 1 then drop");
    for (tables, status, cause) in [("", 1, "needs component type 200"), ("typo = 1", 2, "typo")] {
        daemon.rewrite(tables);
        expect_failure(daemon.command("reload --dry-run"), status, cause);
    }
    assert_eq!(daemon.json("log --event refused"), json!([]));
}
