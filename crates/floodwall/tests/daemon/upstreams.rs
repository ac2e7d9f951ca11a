//! Tests `--to`, what each neighbour is sent, and how the commands report that.

use floodwall_testkit::e2e::{
    ASN, Daemon, HttpClient, Neighbor, capture, free_address, passive_neighbor,
};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::{DRAFTS, expect_failure, expect_lines, expect_warning};

const CUSTOMERS: &str = "[[customer]]\nname = 'a'\nprefixes = ['10.0.1.0/24']\n\
    [[customer]]\nname = 'b'\nprefixes = ['10.0.2.0/24']\n";

/// Returns the tables of external neighbours at 127.0.0.2 and up, each with its own keys.
fn neighbors(keys: &[&str]) -> String {
    let table = |(host, keys)| format!("{}{keys}\n", passive_neighbor(host, asn(host)));
    (2..).zip(keys).map(table).collect()
}

fn asn(host: u8) -> u32 {
    64500 + u32::from(host)
}

/// Brings up the sessions of these hosts, and waits until the daemon can check each.
fn dial(daemon: &Daemon, hosts: impl IntoIterator<Item = u8>) -> Vec<Neighbor> {
    let up = hosts.into_iter().map(|host| {
        let neighbor = Neighbor::dial(daemon.address, host, asn(host));
        daemon.expect(
            &format!("neighbor show 127.0.0.{host}"),
            json!({"lost_intent": {}}),
        );
        neighbor
    });
    up.collect()
}

/// Returns each group of a result's `delivery` as `STATE CAUSE HOSTS`.
fn delivery(result: &Value) -> Vec<String> {
    let describe = |group: &Value| {
        let hosts = group["neighbors"]
            .to_string()
            .replace("127.0.0.", "")
            .replace('"', "");
        let cause = group["cause"].as_str().unwrap_or("-");
        format!("{} {cause} {hosts}", group["state"].as_str().unwrap())
    };
    result["delivery"]
        .as_array()
        .unwrap()
        .iter()
        .map(describe)
        .collect()
}

fn show(daemon: &Daemon, added: &Value) -> Value {
    daemon.json(&format!("rule show {}", added["id"].as_str().unwrap()))
}

#[test]
fn each_neighbour_that_lacks_a_rule_has_its_reason() {
    let policy = "[[policy.no-dns]]\ncomponent = 'dns-flags'\nthen = 'reject'\n\
        [[policy.no-dns]]\nthen = 'accept'\n";
    let keys = [
        "",
        "",
        "export = 'no-dns'",
        "max-rules-out = 1",
        "accepts = ['dst', 'proto']",
        "families = ['flow6']",
        "customer = 'a'",
    ];
    let daemon = Daemon::start(&(neighbors(&keys) + CUSTOMERS + DRAFTS + policy));
    let _up = dial(&daemon, 3..=8);
    daemon.text("rule add dst 10.0.9.1 then drop");
    let add = "rule add dst 10.0.9.2 proto udp length 40 then drop";
    let expected = [
        "sent - [3,4]",
        "withheld component [6]",
        "withheld limit [5]",
        "not-sent customer [8]",
        "not-sent family [7]",
        "not-sent session-down [2]",
    ];
    assert_eq!(
        delivery(&daemon.json(&format!("{add} --dry-run"))),
        expected
    );
    expect_lines(
        &daemon.text(&format!("{add} --dry-run")),
        &[
            "Would be sent to 127.0.0.3, 127.0.0.4",
            "Would not be sent to 127.0.0.2: the session is down",
        ],
    );
    let lines = [
        "Sent to 127.0.0.3, 127.0.0.4",
        "Withheld from 127.0.0.6: the neighbour's `accepts` does not name the component `length`",
        "Withheld from 127.0.0.5: the neighbour is at its max-rules-out limit of 1, so it waits for room",
        "Not sent to 127.0.0.7: the session does not have its family",
        "Not sent to 127.0.0.2: the session is down",
    ];
    expect_lines(&daemon.text(add), &lines);
    let added = daemon.json(add);
    assert_eq!(delivery(&added), expected);
    assert_eq!(delivery(&show(&daemon, &added)), expected);
    let shown = daemon.text(&format!("rule show {}", added["id"].as_str().unwrap()));
    expect_lines(&shown, &["Sent to 127.0.0.3", "Sent to 127.0.0.4"]);
    expect_lines(&shown, &lines[1..]);
    expect_lines(
        &daemon.text("rule add dst 10.0.9.3 dns-flags 7 then drop --to 127.0.0.3 --to 127.0.0.4"),
        &[
            "Withheld from 127.0.0.3: the neighbour's capability bits do not name the component `dns-flags`",
            "Not sent to 127.0.0.4: term 1 of policy no-dns rejects it",
            "Not sent to 127.0.0.2, 127.0.0.5, 127.0.0.6, 127.0.0.7 and 1 more: its --to does not name the neighbour",
        ],
    );
    let observed = daemon.json("rule add dst 10.0.9.4 then drop --observe");
    assert_eq!(delivery(&observed), ["not-sent state [2,3,4,5,6,7,8]"]);
    let private =
        daemon.json("rule add dst 10.0.9.5 then drop community 65535:65281 --to 127.0.0.3");
    assert_eq!(delivery(&private)[0], "not-sent community [3]");
}

#[test]
fn a_thousand_neighbours_take_a_few_lines() {
    let table = |number: u32| {
        let address = format!("127.1.{}.{}", number / 250, 1 + number % 250);
        format!("[[neighbor]]\naddress = '{address}'\nasn = {ASN}\npassive = true\n")
    };
    let daemon = Daemon::start(&String::from_iter((0..1000).map(table)));
    let text = daemon.text("rule add dst 10.0.9.1 then drop");
    let down =
        "Not sent to 127.1.0.1, 127.1.0.2, 127.1.0.3, 127.1.0.4 and 996 more: the session is down";
    assert_eq!(Vec::from_iter(text.lines().skip(1)), [down]);
    let added = daemon.json("rule add dst 10.0.9.1 then drop");
    assert_eq!(
        added["delivery"][0]["neighbors"].as_array().unwrap().len(),
        1000
    );
}

#[test]
fn waiting_rules_are_summed_up_listed_and_measured() {
    let daemon = Daemon::start(&neighbors(&["max-rules-out = 20", "", ""]));
    let _up = dial(&daemon, 2..=3);
    let rules = (0..5000).map(|it| format!("dst 10.1.{}.{} then drop\n", it >> 8, it & 255));
    let file = daemon.path("rules");
    std::fs::write(&file, String::from_iter(rules)).unwrap();
    let waits = "Withheld from 127.0.0.2 (4980 rules): the neighbour is at its max-rules-out limit \
        of 20, so it waits for room";
    expect_lines(
        &daemon.text(&format!("rule apply {}", file.display())),
        &[
            "Sent to 127.0.0.3 (5000 rules)",
            "Sent to 127.0.0.2 (20 rules)",
            waits,
            "Not sent to 127.0.0.4 (5000 rules): the session is down",
        ],
    );
    let applied = daemon.json(&format!("rule apply {}", file.display()));
    assert_eq!(applied["delivery"][2]["rules"], 4980);
    let counts =
        json!({"sent": 20, "waiting": 4980, "withheld": 4980, "settings": {"max_rules_out": 20}});
    daemon.expect("neighbor show 127.0.0.2", counts);
    let metrics = daemon.socket_client().get("/metrics").text();
    assert!(metrics.contains("floodwall_neighbor_rules_waiting{neighbor=\"127.0.0.2\"} 4980\n"));
    let listed = daemon.json("rule list --address 10.1.0.20");
    assert!(
        listed[0]["reason"]
            .as_str()
            .unwrap()
            .contains("max-rules-out")
    );
    daemon.expect_log("is withheld from 127.0.0.2: the neighbour is at its max-rules-out");
    daemon.edit_config("max-rules-out = 20", "");
    daemon.text("reload");
    daemon.expect(
        "neighbor show 127.0.0.2",
        json!({"sent": 5000, "waiting": 0, "times_up": 1}),
    );
}

#[test]
fn a_rule_keeps_to_its_neighbours_until_it_is_widened() {
    let mut daemon = Daemon::start(&neighbors(&[
        "groups = ['transit']",
        "groups = ['peers']",
        "",
    ]));
    let _up = dial(&daemon, 2..=4);
    let add = "rule add dst 10.0.9.1 then";
    for (to, error) in [
        ("transot", "did you mean `transit`?"),
        ("127.0.0.9", "there is no neighbour 127.0.0.9"),
        ("all --to peers", "give no other name"),
    ] {
        expect_failure(daemon.command(&format!("{add} drop --to {to}")), 2, error);
    }
    let body = r#"{"rule": "dst 10.0.9.1 then drop", "to": []}"#;
    assert_eq!(
        daemon
            .socket_client()
            .request("POST /api/v1/rules", body)
            .status,
        400
    );
    daemon.expect_rules(&[]);
    daemon.text(&format!(
        "{add} drop --to transit --to ::ffff:127.0.0.4 --observe"
    ));
    let id = daemon.json("rule list")[0]["id"].take();
    let narrow = ["sent - [2,4]", "not-sent to [3]"];
    let added = daemon.json(&format!("rule enforce {}", id.as_str().unwrap()));
    assert_eq!(delivery(&added), narrow);
    assert_eq!(added["to"], json!(["127.0.0.4", "transit"]));
    assert_eq!(
        delivery(&daemon.json(&format!("{add} limit 9pps --for 1h"))),
        narrow
    );
    let file = daemon.path("rules");
    std::fs::write(&file, "dst 10.0.9.1 then drop\n").unwrap();
    assert_eq!(
        delivery(&daemon.json(&format!("rule apply {}", file.display()))),
        narrow
    );
    assert!(daemon.text("log").contains("only to 127.0.0.4 transit"));

    daemon.edit_config("['transit']", "['old']");
    daemon.edit_config("['peers']", "['transit']");
    daemon.text("reload");
    let sent = json!([{"sent": 0}, {"sent": 1}, {"sent": 1}]);
    daemon.expect("neighbor list", sent.clone());
    assert_eq!(daemon.log().matches(" is up:").count(), 3);
    daemon.end_with(Signal::TERM);
    daemon.restart();
    let _up = dial(&daemon, 2..=4);
    daemon.expect("neighbor list", sent);
    assert_eq!(
        delivery(&daemon.json(&format!("{add} drop --to all"))),
        ["sent - [2,3,4]"]
    );
    daemon.edit_config("['old']", "['all']");
    expect_failure(daemon.command("reload"), 2, "\"all\" cannot name a group");
}

#[test]
fn a_confined_token_learns_nothing_of_the_neighbours() {
    let api = free_address();
    let tables = neighbors(&["groups = ['transit']\nmax-rules-out = 1", ""]);
    let daemon = Daemon::start(&format!("{tables}{CUSTOMERS}[api]\nlisten = '{api}'\n"));
    let _up = dial(&daemon, [2]);
    let operators = daemon.json("rule add dst 10.0.1.9 then drop --to transit");
    for (host, words) in [(1, "one --customer a"), (2, "two --prefix 10.0.1.0/24")] {
        let secret = daemon.text(&format!("token add {words}"));
        let client = HttpClient::new(api, Some(secret.trim()));
        let add = |more: &str| {
            let body = format!(r#"{{"rule": "dst 10.0.1.{host} then drop"{more}}}"#);
            client.request("POST /api/v1/rules", &body)
        };
        let refusals = ["transit", "nobody", "127.0.0.2", "127.0.0.9"].map(|name| {
            let response = add(&format!(r#", "to": ["{name}"]"#));
            (response.status, response.text())
        });
        assert!(
            refusals.iter().all(|it| *it == refusals[0] && it.0 == 403),
            "{refusals:?}"
        );
        let (tried, added) = (add(r#", "dry_run": true"#).json(), add("").json());
        assert_eq!([&tried["delivery"], &added["delivery"]], [&json!([]); 2]);
        let shown =
            [&added, &operators].map(|it| format!("/api/v1/rules/{}", it["id"].as_str().unwrap()));
        let routes = [
            &shown[0],
            &shown[1],
            "/api/v1/rules",
            "/api/v1/log",
            "/metrics",
        ];
        let seen = routes.map(|route| client.get(route).text()).concat() + &added.to_string();
        for secret in ["127.0.0.2", "127.0.0.3", "transit", "max-rules-out"] {
            assert!(!seen.contains(secret), "{secret} in {seen}");
        }
    }
}

#[test]
fn a_customer_is_sent_only_its_own_rules_unless_a_policy_says_more() {
    let api = free_address();
    let keys = [
        "customer = 'a'\nvalidation = 'off'",
        "customer = 'b'",
        "customer = 'b'\nexport = 'all'",
        "",
        "export = 'customers'",
        "export = 'only-b'",
    ];
    let policies = "[[policy.all]]\nthen = 'accept'\n\
        [[policy.customers]]\ncustomer = '*'\nthen = 'accept'\n\
        [[policy.only-b]]\ncustomer = 'b'\nthen = 'accept'\n";
    let daemon = Daemon::start(&format!(
        "{}{CUSTOMERS}{policies}[api]\nlisten = '{api}'\n",
        neighbors(&keys)
    ));
    let mut up = dial(&daemon, 2..=7);
    up[0].announce("dst 10.0.1.1 then drop");
    let announced = daemon.expect("rule list", json!([{"state": "active"}]))[0].take();
    let secret = daemon.text("token add portal --customer b");
    let body = r#"{"rule": "dst 10.0.2.1 then drop"}"#;
    let by_token = HttpClient::new(api, Some(secret.trim()))
        .request("POST /api/v1/rules", body)
        .json();
    let operators = daemon.json("rule add dst 10.0.2.9 then drop");
    for (rule, sent) in [
        (&announced, "[4,6]"),
        (&by_token, "[3,4,5,6,7]"),
        (&operators, "[4,5]"),
    ] {
        assert_eq!(delivery(&show(&daemon, rule))[0], format!("sent - {sent}"));
    }
    let own = floodwall_syntax::parse_match("dst 10.0.2.1").unwrap();
    assert_eq!(up[1].read_rules(1), [own.as_bytes()]);
    let counts = |counts: [u8; 6]| json!(counts.map(|sent| json!({"sent": sent})));
    daemon.expect("neighbor list", counts([0, 1, 3, 2, 2, 1]));
    daemon.edit_config(
        "64505\npassive = true\n",
        "64505\npassive = true\ncustomer = 'a'\n",
    );
    daemon.text("reload");
    daemon.expect("neighbor list", counts([0, 1, 3, 0, 2, 1]));
    daemon.edit_config("customer = '*'", "customer = 'c'");
    expect_failure(daemon.command("reload"), 2, "there is no customer \"c\"");
}

#[test]
fn a_check_says_why_a_rule_is_missing_and_finds_a_stripped_interface_set() {
    let policy = "[[policy.bare]]\nremove-community = 'extended-community *'\nthen = 'accept'\n";
    let keys = "export = 'bare'\nfamilies = ['flow4']\nmax-rules-out = 1";
    let daemon = Daemon::start(&(neighbors(&[keys]) + policy));
    let _up = dial(&daemon, [2]);
    let added = daemon.json("rule add dst 10.0.9.1 then drop interface-set 65000:7");
    assert_eq!(delivery(&added), ["sent interface-set [2]"]);
    daemon.text("rule add dst 10.0.9.2 then drop");
    daemon.text("rule add dst 2001:db8::1 then drop");
    let output = daemon.command("check --neighbor 127.0.0.2 --json");
    assert_eq!(output.status.code(), Some(1));
    let checked: Value = serde_json::from_slice(&output.stdout).unwrap();
    let expected = [
        "sent interface-set [2]",
        "withheld limit [2]",
        "not-sent family [2]",
    ];
    assert_eq!(delivery(&checked), expected);
    let findings = &checked["findings"];
    assert!(
        findings[0]["not_sent"]
            .as_str()
            .unwrap()
            .contains("max-rules-out"),
        "{checked}"
    );
    assert_eq!(
        [&findings[1]["kind"], &findings[1]["id"]],
        [&json!("lost-interface-set"), &added["id"]]
    );
    let text = String::from_utf8(daemon.command("check --neighbor 127.0.0.2").stdout).unwrap();
    expect_lines(
        &text,
        &["Not sent to 127.0.0.2 (1 rule): the session does not have its family"],
    );
}

#[test]
fn a_suggestion_keeps_to_what_the_neighbour_takes() {
    let keys = [
        "",
        "accepts = ['dst', 'proto', 'sport']",
        "export = 'no-length'",
        "accepts = ['dst', 'proto']",
        "families = ['flow6']",
    ];
    let policy = "[[policy.no-length]]\ncomponent = 'length'\nthen = 'reject'\n\
        [[policy.no-length]]\nthen = 'accept'\n";
    let daemon = Daemon::start(&(neighbors(&keys) + policy));
    let _up = dial(&daemon, 2..=4);
    let file = daemon.path("attack.pcap");
    std::fs::write(&file, capture::udp_to_victim(10_000, |_| (123, 468))).unwrap();
    let suggest = |host: u8| format!("suggest {} --neighbor 127.0.0.{host}", file.display());
    for (host, expected) in [
        (
            2,
            json!([{"rule": "dst 192.0.2.1 proto udp sport 123 length 468 then drop"}]),
        ),
        (
            3,
            json!([{"rule": "dst 192.0.2.1 proto udp sport 123 then drop"}]),
        ),
        (
            4,
            json!([{"rule": "dst 192.0.2.1 proto udp sport 123 then drop"}]),
        ),
        // Without the port, nothing shows that the traffic is an attack.
        (
            5,
            json!([{"rule": "dst 192.0.2.1 proto udp then limit 1kpps"}]),
        ),
        (6, json!([])),
    ] {
        daemon.expect(&suggest(host), json!({"rules": expected}));
    }
    expect_warning(daemon.command(&suggest(5)), "the session is down");
    expect_warning(
        daemon.command(&suggest(6)),
        "does not have the family flow4",
    );
    expect_failure(
        daemon.command(&suggest(9)),
        2,
        "there is no neighbour 127.0.0.9",
    );
    daemon.expect_rules(&[]);
}
