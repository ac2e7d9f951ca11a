//! Tests the traffic history that the API records from a real filter.

use std::time::UNIX_EPOCH;

use floodwall_testkit::e2e::{HttpClient, LOOPBACK_FILTER, eventually};
use floodwall_testkit::host;
use serde_json::{Value, json};

use crate::{ApiDaemon, announce_hosts, expect_bad_request, send};

const VERDICTS: [&str; 3] = ["passed", "dropped", "limited"];

fn traffic(client: &HttpClient, query: &str) -> Value {
    client.get(&format!("/api/v1/traffic?{query}")).json()
}

fn numbers(array: &Value) -> Vec<f64> {
    serde_json::from_value(array.clone()).unwrap()
}

fn rule_texts(traffic: &Value) -> Vec<&str> {
    let rules = traffic["rules"].as_array().unwrap().iter();
    rules.map(|rule| rule["rule"].as_str().unwrap()).collect()
}

/// Waits until this many rules have matched and their rates are back at zero, and returns the
/// history.
fn final_traffic(client: &HttpClient, rules: usize) -> Value {
    let since = format!("since={}", traffic(client, "")["now"]);
    eventually(|| {
        let later = traffic(client, &since);
        let is_quiet = |rule: &Value| rule["packet_rate"] == 0.0;
        let is_over = numbers(&later["times"]).len() >= 2
            && rule_texts(&later).len() == rules
            && later["rules"].as_array().unwrap().iter().all(is_quiet);
        is_over.then_some(()).ok_or(later.to_string())
    });
    traffic(client, "")
}

/// Checks that the rates add up to about `count`. A point spans two seconds, or more under load.
#[track_caller]
fn expect_about(rates: &Value, count: f64) {
    let found = 2.0 * numbers(rates).iter().sum::<f64>();
    assert!(
        (count / 3.0..count * 2.1).contains(&found),
        "{rates} for {count}"
    );
}

#[test]
fn traffic_is_recorded_and_a_customer_sees_only_its_own() {
    if !host::isolate() {
        return;
    }
    let daemon = ApiDaemon::start(LOOPBACK_FILTER);
    let reader = daemon.client("reader --read-only");
    let customer = daemon.client("customer --prefix 127.5.0.1");
    // These rules come first, so that the rules that match lie far into the table.
    let mut neighbor = daemon.neighbor();
    announce_hosts(&mut neighbor, 0..1500);
    daemon.expect("status", json!({"rules": {"active": 1500}}));
    let [own, large, limit] = [
        "dst 127.5.0.1 then drop",
        "dst 127.5.0.2 then drop",
        "dst 127.5.0.3 then limit 1pps",
    ];
    for rule in [own, large, limit] {
        daemon.text(&format!("rule add {rule} --comment secret"));
    }
    send(1, 10);
    send(2, 400);
    send(3, 4000);

    let all = final_traffic(&reader, 3);
    assert_eq!(rule_texts(&all), [limit, large, own]);
    assert!(all["matched"].is_null() && all["rules"][1]["packets"] == 400);
    assert_eq!(all["rules"][1]["comment"], "secret");
    expect_about(&all["rules"][1]["recent"], 400.0);
    expect_about(&all["dropped"]["packets"], 410.0);
    expect_about(&all["dropped"]["bits"], 410.0 * 800.0);
    expect_about(&all["limited"]["packets"], 4000.0);
    assert!(numbers(&all["passed"]["packets"])[0] > 0.0);
    let (times, now) = (numbers(&all["times"]), all["now"].as_f64().unwrap());
    assert!(times.is_sorted_by(|a, b| a < b) && times.iter().all(|&time| time <= now));
    assert!((now - UNIX_EPOCH.elapsed().unwrap().as_secs_f64()).abs() < 30.0);
    assert!((VERDICTS.iter()).all(|name| numbers(&all[name]["bits"]).len() == times.len()));
    let later = traffic(&reader, &format!("since={}&limit=1", times[0]));
    assert!(numbers(&later["times"]).starts_with(&times[1..]) && rule_texts(&later) == [limit]);

    let own_view = traffic(&customer, "limit=1");
    assert_eq!(rule_texts(&own_view), [own]);
    assert!(VERDICTS.iter().all(|name| own_view[name].is_null()));
    assert!(!own_view.to_string().contains("secret"));
    expect_about(&own_view["matched"]["packets"], 10.0);
    let [of_large, of_own] =
        [1, 2].map(|rank| format!("rule={}", all["rules"][rank]["id"].as_str().unwrap()));
    assert_eq!(rule_texts(&traffic(&reader, &of_large)), [large]);
    assert_eq!(rule_texts(&traffic(&customer, &of_own)), [own]);
    assert_eq!(traffic(&customer, &of_large)["rules"], json!([]));

    daemon.text("rule del dst 127.5.0.3");
    assert_eq!(rule_texts(&traffic(&reader, "limit=1")), [large]);
}

#[test]
fn with_no_interface_there_are_no_series() {
    let daemon = ApiDaemon::start("");
    for words in ["operator", "customer --prefix 10.0.0.0/8"] {
        let mut found = traffic(&daemon.client(words), "since=4294967295");
        assert!(found["now"].take().as_u64().unwrap() > 1_000_000_000);
        let nothing = json!({"now": null, "times": [], "rules": [],
            "passed": null, "dropped": null, "limited": null, "matched": null});
        assert_eq!(found, nothing);
    }
    let client = daemon.client("careless");
    for (query, cause) in [
        ("limit=0", "from 1 to 100"),
        ("limit=101", "from 1 to 100"),
        ("rule=u", "not a rule id"),
        ("since=noon", "cannot be read"),
        ("top=1", "unknown field"),
    ] {
        expect_bad_request(&client, &format!("/api/v1/traffic?{query}"), cause);
    }
}
