//! Tests that editing a rule, or adding it again, changes only what the user changed.

use floodwall_testkit::e2e::page::PagePart::{Body, Css, Region};
use floodwall_testkit::e2e::page::{Key, Page};
use serde_json::{Value, json};

use crate::requests::{fail_requests, restore_requests};
use crate::site::{NEIGHBOR, Site};

const SAVE: &str = "Save and enforce";
const EXPIRY: &str = "Expires after";
const REPORT: &str = "Check and save";
const NOTICES: &str = "#notices";

/// Returns what an edit must keep of the only local rule.
fn settings(site: &Site) -> Value {
    let rules = site.daemon.json("rule list --from local");
    assert_eq!(rules.as_array().unwrap().len(), 1, "{rules}");
    let names = "id nlri rule state expires comment to file holders".split(' ');
    Value::from_iter(names.map(|name| (name, rules[0][name].clone())))
}

fn open_editor(page: &Page, rule: &Value) {
    page.visit(&format!("rules/{}", rule["id"].as_str().unwrap()));
    page.follow(match rule["expires"].is_null() {
        true => "Edit",
        false => "Edit or extend",
    });
}

/// Presses a button, and waits for the rule's page.
fn save(page: &Page, button: &str) {
    page.press(button);
    page.until("the rule's page", || page.has_button("Withdraw"));
}

fn end_of(rule: &Value) -> std::time::SystemTime {
    humantime::parse_rfc3339(rule["expires"].as_str().unwrap()).unwrap()
}

#[test]
fn editing_a_rate_or_a_comment_keeps_all_else() {
    let Some(site) = Site::start() else { return };
    let page = site.sign_in("night-shift");
    // A broad match in an unusual encoding, with actions that have no field of their own.
    site.daemon.text(&format!(
        "rule add nlri 0403910011 then limit 1Mbit/s limit 9kpps mark 8 community 65000:1 \
         --force --for 30d --comment why --to {NEIGHBOR}"
    ));
    let mut expected = settings(&site);
    open_editor(&page, &expected);
    page.fill("Rate", "2Mbit/s");
    save(&page, SAVE);
    expected["rule"] = "proto udp then limit 2Mbit/s limit 9kpps mark 8 community 65000:1".into();
    assert_eq!(settings(&site), expected);

    open_editor(&page, &expected);
    page.fill("Comment", &Key::Backspace);
    save(&page, SAVE);
    expected["comment"] = Value::Null;
    assert_eq!(settings(&site), expected);
    site.daemon.text("rule del proto udp");

    let file = site.daemon.path("edge.rules");
    std::fs::write(&file, "dst 198.18.0.1 then limit 1kpps").unwrap();
    site.daemon.text(&format!("rule apply {}", file.display()));
    let mut expected = settings(&site);
    open_editor(&page, &expected);
    page.fill("Rate", "2kpps");
    save(&page, SAVE);
    expected["rule"] = "dst 198.18.0.1 then limit 2kpps".into();
    assert_eq!(settings(&site), expected);
    assert!(expected["expires"].is_null() && expected["file"].is_string());
}

#[test]
fn an_extended_rule_is_still_observed_and_ends_later() {
    let Some(site) = Site::start() else { return };
    (site.daemon).text("rule add dst 198.18.0.1 then drop --observe --for 3d");
    let before = settings(&site);
    let page = site.sign_in("night-shift");
    open_editor(&page, &before);
    page.choose(EXPIRY, "1h");
    page.expect(Region(REPORT), "end sooner");
    page.choose(EXPIRY, "+1h");
    save(&page, "Save and keep observing");
    let after = settings(&site);
    assert_eq!(after["state"], "observed");
    let gained = end_of(&after).duration_since(end_of(&before)).unwrap();
    assert_eq!(gained.as_millis(), 3_600_000);
}

#[test]
fn editing_a_match_replaces_the_rule_or_says_that_the_old_one_stays() {
    let Some(site) = Site::start() else { return };
    let rule = |port: u16| format!("active local dst 198.18.0.1 sport {port} then drop");
    site.add("dst 198.18.0.1 sport 1 then drop", "why");
    let first = settings(&site);
    let page = site.sign_in("night-shift");
    open_editor(&page, &first);
    page.fill("Source port", "2");
    page.expect(Region(REPORT), "the old rule is withdrawn");
    fail_requests(&page, "POST", "/edit");
    page.press(SAVE);
    page.expect(Css(NOTICES), "the old rule stays as it was");
    site.daemon.expect_rules(&[&rule(1)]);
    page.expect(Region(REPORT), "cannot be checked");
    restore_requests(&page);
    page.press("Check again");
    save(&page, SAVE);
    let second = settings(&site);
    site.daemon.expect_rules(&[&rule(2)]);
    for kept in ["expires", "comment"] {
        assert_eq!(second[kept], first[kept]);
    }
    let log = site.daemon.json("log --event added,deleted");
    let events = Value::from_iter(log.as_array().unwrap().iter().map(|it| it["event"].clone()));
    assert_eq!(events, json!(["added", "added", "deleted"]));

    open_editor(&page, &second);
    page.fill("Source port", "3");
    fail_requests(&page, "DELETE", "/rules/");
    save(&page, SAVE);
    page.expect(Css(NOTICES), "but withdrawing the old rule");
    restore_requests(&page);

    page.follow("Edit or extend");
    page.fill("Source port", "4");
    page.expect(Region(REPORT), "the old rule is withdrawn");
    page.tab_to("Withdraw the old rule");
    page.press_keys(" ");
    page.expect(Region(REPORT), "The old rule stays");
    save(&page, SAVE);
    site.daemon.expect_rules(&[&rule(2), &rule(3), &rule(4)]);
}

#[test]
fn a_rule_is_added_again_as_it_was_and_a_refused_text_is_not_offered() {
    let Some(site) = Site::start() else { return };
    site.daemon.text(&format!(
        "rule add proto udp then drop --force --observe --for 3d --comment a,b --to {NEIGHBOR}"
    ));
    let mut before = settings(&site);
    site.daemon.text("rule del proto udp");
    for refused in ["proto udp then limit 1kpps", "proto tcp then drop"] {
        let output = site.daemon.command(&format!("rule add {refused}"));
        assert!(!output.status.success());
    }
    let page = site.sign_in("night-shift");
    page.visit("log");
    page.follow("proto tcp then drop");
    page.expect(Region("History"), "broad");
    assert!(!page.text(Body).contains("Add it again"));

    page.visit(&format!("rules/{}", before["id"].as_str().unwrap()));
    page.follow("Add it again");
    save(&page, "Observe first");
    let after = settings(&site);
    let later = end_of(&after).duration_since(end_of(&before)).unwrap();
    assert!(later.as_secs() < 600, "it lasts three days again");
    before["expires"] = after["expires"].clone();
    assert_eq!(after, before);
}
