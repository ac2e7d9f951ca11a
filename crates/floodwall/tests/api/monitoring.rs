//! Tests the metrics of a real filter, and the alerts and dashboard in `contrib/`.

use std::fs;
use std::net::UdpSocket;
use std::process::Command;

use floodwall_flowspec::Family;
use floodwall_testkit::e2e::{LOOPBACK_FILTER, ensure, eventually, packet, passive_neighbor};
use floodwall_testkit::flows::SflowAgent;
use floodwall_testkit::host;
use serde_json::{Value, json};

use crate::{ApiDaemon, rule_texts, send};

const CONTRIB: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../contrib");

/// Runs promtool on `input`, and checks that it succeeds.
fn promtool(words: &str, input: &str) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, input).unwrap();
    let mut command = Command::new("promtool");
    command.args(words.split(' ')).current_dir(CONTRIB);
    match command.stdin(file.reopen().unwrap()).output() {
        Ok(output) => assert!(output.status.success(), "{output:?}\n{input}"),
        Err(error) => host::skip(&format!("promtool ({error})")),
    }
}

#[test]
fn every_alert_has_a_test_that_passes() {
    let [alerts, tests] = ["alerts.yml", "alerts.test.yml"]
        .map(|name| fs::read_to_string(format!("{CONTRIB}/{name}")).unwrap());
    for (_, name) in alerts
        .lines()
        .filter_map(|line| line.split_once("- alert: "))
    {
        assert!(tests.contains(&format!("- alertname: {name}\n")), "{name}");
    }
    promtool("test rules alerts.test.yml", "");
}

#[test]
fn metrics_count_traffic_and_include_every_name_in_contrib_and_the_manual() {
    if !host::isolate() {
        return;
    }
    let member = ApiDaemon::start("");
    let (url, token) = (format!("http://{}", member.api), member.path("token"));
    fs::write(&token, member.text("token add fleet --read-only")).unwrap();
    let daemon = ApiDaemon::start(&format!(
        "[[member]]\nname = 'edge'\nurl = '{url}'\ntoken-file = {token:?}\n\
         {LOOPBACK_FILTER}[[detect]]\nname = 'web'\nprefixes = ['127.5.0.0/24']\n\
         [flows]\nlisten = '127.0.0.1:6343'\n[[flows.exporter]]\naddress = '127.0.0.1'\n\
         [flows.export]\ncollectors = '127.0.0.1:6344'\nsample-rate = 1000000\n\
         [[notify]]\nname = 'log'\ncommand = ['/bin/true']\n\
         [blackhole]\nprefixes = ['127.5.0.0/24']\n{}families = ['ipv4']\nblackhole = true\n",
        passive_neighbor(9, 64500)
    ));
    daemon.text("blackhole add 127.5.0.9");
    let export = SflowAgent::new(10).frames(&[packet("198.51.100.1")]);
    let exporter = UdpSocket::bind("127.0.0.1:0").unwrap();
    exporter.send_to(&export, "127.0.0.1:6343").unwrap();
    let (reader, mut neighbor) = (daemon.client("reader --read-only"), daemon.neighbor());
    let customer = daemon.client("customer --prefix 127.5.0.1");
    for host in 1..=3 {
        neighbor.announce(&format!("dst 127.5.0.{host} then drop"));
    }
    daemon.expect("status", json!({"rules": {"active": 3}}));
    send(1, 3);
    send(2, 5);
    send(9, 2);
    eventually(|| {
        let text = reader.get("/metrics").text();
        let expected = [
            "floodwall_neighbor_up{neighbor=\"127.0.0.2\"} 1\n",
            "floodwall_rules{state=\"active\"} 3\n",
            "floodwall_filter_packets_total{verdict=\"drop\"} 10\n",
            "floodwall_blackhole_packets_total{prefix=\"127.5.0.9/32\"} 2\n",
            "floodwall_interface_filtered{interface=\"lo\"} 1\n",
            "floodwall_flow_packets_total{exporter=\"127.0.0.1\"} 10\n",
            "floodwall_attacks_total{group=\"web\"} 0\n",
            "floodwall_member_current{member=\"edge\"} 1\n",
            "floodwall_member_missing_rules{member=\"edge\"} 3\n",
            "floodwall_update_to_kernel_seconds_count 3\n",
            ",match=\"dst 127.5.0.2\"} 5\n",
            ",match=\"dst 127.5.0.2\"} 500\n",
        ];
        ensure(expected.iter().all(|line| text.contains(line)), text)
    });
    let own = customer.get("/metrics").text();
    assert!(
        own.contains("dst 127.5.0.1\"} 3\n")
            && !own.contains("127.5.0.2")
            && !own.contains("exporter")
            && !own.contains("verdict"),
        "{own}"
    );

    let busiest = reader.get("/api/v1/rules?order=packets&limit=1");
    let next = busiest.next_page().unwrap();
    assert_eq!(
        [rule_texts(busiest), rule_texts(reader.get(&next))],
        [["dst 127.5.0.2 then drop"], ["dst 127.5.0.1 then drop"]]
    );

    neighbor.announce_bytes(Family::ALL[0], &[3, 1, 33, 0], &[]);
    daemon.expect("neighbor list", json!([{"malformed": 1}, {}]));
    let text = reader.get("/metrics").text();
    assert!(text.contains("floodwall_neighbor_malformed_total{neighbor=\"127.0.0.2\"} 1\n"));
    promtool("check metrics", &text);
    let is_in_name = |next: char| next.is_ascii_alphanumeric() || next == '_';
    let served_names = Vec::from_iter(
        text.lines()
            .filter_map(|line| line.split(['{', ' ']).next()),
    );
    for file in [
        "alerts.yml",
        "dashboard.json",
        "../docs/reference/monitoring.md",
    ] {
        let content = fs::read_to_string(format!("{CONTRIB}/{file}")).unwrap();
        let words = content.split(|next| !is_in_name(next));
        let names = Vec::from_iter(words.filter(|word| word.starts_with("floodwall_")));
        let unknown = Vec::from_iter(names.iter().filter(|name| !served_names.contains(name)));
        assert!(names.len() > 5 && unknown.is_empty(), "{file}: {unknown:?}");
    }
}

#[test]
fn the_dashboards_queries_are_valid() {
    let dashboard = fs::read_to_string(format!("{CONTRIB}/dashboard.json")).unwrap();
    let dashboard: Value =
        serde_json::from_str(&dashboard.replace("$__rate_interval", "1m")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let targets = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    let rules = targets
        .zip(0..)
        .map(|(target, n)| json!({"record": format!("query{n}"), "expr": target["expr"]}));
    let file = json!({"groups": [{"name": "dashboard", "rules": Vec::from_iter(rules)}]});
    promtool("check rules /dev/stdin", &file.to_string());
}

#[test]
fn a_token_with_prefixes_gets_only_its_own_samples() {
    if !host::isolate() {
        return;
    }
    let daemon = ApiDaemon::start(LOOPBACK_FILTER);
    for host in [1, 2] {
        daemon.text(&format!("rule add dst 127.5.0.{host} then drop sample"));
    }
    let mut own = daemon
        .client("customer --prefix 127.5.0.1")
        .get("/api/v1/samples");
    let mut all = daemon.client("reader --read-only").get("/api/v1/samples");
    send(2, 1);
    assert_eq!(all.line()["destination"], "127.5.0.2");
    send(1, 1);
    assert_eq!(own.line()["destination"], "127.5.0.1");
}

#[test]
fn a_customer_gets_no_sample_of_another_rule() {
    if !host::isolate() {
        return;
    }
    let daemon = ApiDaemon::start(LOOPBACK_FILTER);
    let tokens = ["reader --read-only", "customer --prefix 127.5.0.1"];
    for destination in ["127.5.0.1", "127.5.0.0/24"] {
        daemon.text(&format!("rule add dst {destination} then drop sample"));
    }
    let [mut all, mut own] = tokens.map(|words| daemon.client(words).get("/api/v1/samples"));
    send(2, 1);
    assert_eq!(all.line()["destination"], "127.5.0.2");
    send(1, 1);
    assert_eq!(own.line()["destination"], "127.5.0.1");
}
