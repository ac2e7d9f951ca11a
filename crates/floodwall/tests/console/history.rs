//! Tests a rule's history, among more rules than the log lists one by one.

use std::fs;

use floodwall_testkit::e2e::page::Page;
use floodwall_testkit::e2e::page::PagePart::{Css, Region};
use floodwall_testkit::e2e::{ASN, Neighbor};
use serde_json::json;

use crate::site::{NEIGHBOR, Site};

const RULES: u32 = 5000;
const DROP: &str = "8006000000000000";

fn open_rule(site: &Site, address: &str) {
    let rules = site.daemon.json(&format!("rule list --address {address}"));
    let id = rules[0]["id"].as_str().unwrap();
    site.page().visit(&format!("rules/{id}"));
}

/// Waits until the history has exactly these events and actors, newest first.
#[track_caller]
fn expect_history(page: &Page, rows: &[(&str, &str)]) {
    let cells = Css("[aria-label=History] :is([data-title=Event], [data-title=By])");
    let rows = Vec::from_iter(rows.iter().map(|(event, actor)| format!("{event} {actor}")));
    page.until(&rows.join(", "), || page.text(cells) == rows.join(" "));
}

#[test]
fn each_rule_of_a_large_file_has_its_whole_history() {
    let Some(site) = Site::start() else { return };
    let file = site.daemon.path("rules");
    let apply = |action: &str| {
        let rule = |host| format!("dst 10.0.{}.{} then {action}\n", host / 256, host % 256);
        fs::write(&file, String::from_iter((0..RULES).map(rule))).unwrap();
        site.daemon.text(&format!("rule apply {}", file.display()));
    };
    apply("drop");
    apply("accept");
    let owner = site.daemon.json("rule list --limit 1")[0]["owner"].clone();
    let owner = owner.as_str().unwrap();
    let page = site.sign_in("night-shift");
    for address in ["10.0.0.7", "10.0.19.7"] {
        open_rule(&site, address);
        page.expect(Region("Origin and path"), &format!("Added by {owner}"));
        expect_history(&page, &[("replaced", owner), ("added", owner)]);
        let history = page.text(Region("History"));
        assert!(history.contains(file.to_str().unwrap()), "{history}");
        assert!(!history.contains("Not recorded"), "{history}");
    }
    page.expect(Region("History"), "Recorded without its actions");

    for rate in 1..=50 {
        (site.daemon).text(&format!("rule add dst 10.0.19.7 then limit {rate}pps"));
    }
    page.expect(Css("[aria-label=History] tr:first-child"), "limit 50pps");
    page.press("Older");
    expect_history(&page, &[("replaced", owner), ("added", owner)]);
}

#[test]
fn each_of_a_neighbours_many_rules_has_its_whole_history() {
    let Some(site) = Site::start() else { return };
    let expect_active = |count: u32| {
        (site.daemon).expect("status", json!({"rules": {"active": count}}));
    };
    let mut neighbor = Neighbor::dial(site.daemon.address, 2, ASN);
    neighbor.announce_hosts(0..10, DROP);
    expect_active(10);
    neighbor.withdraw("dst 10.0.0.7 then drop");
    neighbor.announce_hosts((0..RULES).rev(), DROP);
    expect_active(RULES);
    neighbor.withdraw("dst 10.0.9.7 then drop");
    neighbor.announce("dst 10.0.9.7 then drop");
    let page = site.sign_in("night-shift");
    let [added, withdrawn] = [("added", NEIGHBOR), ("withdrawn", NEIGHBOR)];
    for (address, rows) in [
        ("10.0.0.7", &[added, withdrawn, added][..]),
        ("10.0.1.7", &[added]),
        ("10.0.9.7", &[added, withdrawn, added]),
    ] {
        open_rule(&site, address);
        expect_history(&page, rows);
        assert!(!page.text(Region("History")).contains("Not recorded"));
    }

    site.add("dst 10.0.9.7 then drop", "");
    neighbor.withdraw("dst 10.0.9.7 then drop");
    page.expect(Css("[aria-label=History] tr:first-child"), "the rule stays");
}

#[test]
fn a_rule_whose_entry_the_log_has_dropped_still_shows_who_added_it() {
    let Some(site) = Site::start_with(|| "[limits]\nlog-entries = 100".into()) else {
        return;
    };
    let id = site.add("dst 198.19.0.1 then drop", "");
    let file = site.daemon.path("rules");
    let rules = (0..100).map(|host| format!("dst 10.0.0.{host} then drop\n"));
    fs::write(&file, String::from_iter(rules)).unwrap();
    site.daemon.text(&format!("rule apply {}", file.display()));
    let owner = site.daemon.json(&format!("rule show {id}"))["owner"].clone();
    let page = site.sign_in("night-shift");
    page.visit(&format!("rules/{id}"));
    expect_history(&page, &[("added", owner.as_str().unwrap())]);
    page.expect(Region("History"), "Not recorded added dst 198.19.0.1");
}
