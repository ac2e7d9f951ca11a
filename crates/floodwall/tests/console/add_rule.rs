//! Tests adding, enforcing and withdrawing a rule in the console.

use floodwall_testkit::e2e::page::Key;
use floodwall_testkit::e2e::page::PagePart::{Body, Css, Region};
use serde_json::json;

use crate::flood::FLOOD_RULE;
use crate::site::{NEIGHBOR, Site};

const TEXT: &str = "The rule as text";
const OBSERVE: &str = "Observe first";
const ENFORCE: &str = "Enforce now";

#[test]
fn a_rule_is_observed_enforced_sent_counted_and_withdrawn() {
    let Some(site) = Site::start() else { return };
    let (neighbor, victim) = (site.neighbor(), site.victim());
    let page = site.sign_in("night-shift");
    page.follow("Add a rule");
    page.fill("Destination", "198.18.0.1");
    page.press("Memcached");
    page.fill("Comment", "ticket 4711");
    page.press(OBSERVE);
    let rules = site
        .daemon
        .expect_rules(&[&format!("observed local {FLOOD_RULE}")]);
    assert_eq!(rules[0]["comment"], "ticket 4711");
    assert!(rules[0]["expires"].is_string(), "it expires by default");

    page.expect(Region("History"), "night-shift");
    page.until("a sample", || {
        victim.expect_passed(1);
        page.text(Region("Recent samples"))
            .contains("src 198.18.0.2")
    });
    neighbor.expect_rules(&[]);

    page.press("Enforce");
    let rules = site
        .daemon
        .expect_rules(&[&format!("active local {FLOOD_RULE}")]);
    neighbor.expect_rules(&[&format!("active {} {FLOOD_RULE}", site.daemon.address.ip())]);
    // Brings the counter to a number that appears nowhere else on the page.
    victim.expect_dropped(3777 - rules[0]["packets"].as_u64().unwrap() as usize);
    page.expect(Region("Counters"), "3,777");
    page.expect(Region("Sent to"), &format!("{NEIGHBOR} sent"));

    page.press("Withdraw");
    page.expect(Css("dialog"), FLOOD_RULE);
    page.press("Keep it");
    page.press("Withdraw");
    victim.expect_dropped(1);
    page.press("Withdraw it");
    site.daemon.expect_rules(&[]);
    neighbor.expect_rules(&[]);
    victim.expect_passed(1);
    page.expect(Region("History"), "deleted");
    page.until("its buttons to go", || !page.has_button("Withdraw"));
}

#[test]
fn the_form_and_the_text_follow_each_other_and_an_error_is_shown_at_its_position() {
    let Some(site) = Site::start() else { return };
    let page = site.sign_in("night-shift");
    page.follow("Add a rule");
    page.fill("Destination", "198.18.0.1");
    page.fill("Source port", "53, 123");
    page.choose("Action", "limit");
    page.fill("Rate", "5kpps");
    page.expect_field(
        TEXT,
        "value",
        "dst 198.18.0.1 sport 53,123 then limit 5kpps",
    );

    page.paste(
        TEXT,
        "dst 198.18.0.0/24 proto tcp dport 443 dscp 10 then drop",
    );
    for (label, value) in [
        ("Destination", "198.18.0.0/24"),
        ("Protocol", "tcp"),
        ("Source port", ""),
        ("Destination port", "443"),
        ("DSCP", "10"),
        ("Action", "drop"),
    ] {
        page.expect_field(label, "value", value);
    }
    page.until("a button", || page.has_button(ENFORCE));

    page.fill("Destination port", "70000");
    page.until("the error", || page.text(Css("mark")) == "70000");
    page.expect(Region("Text"), "65535");
    page.expect_field("Destination port", "ariaInvalid", "true");
    page.expect_field("Destination", "ariaInvalid", "false");
    assert!(!page.has_button(ENFORCE) && !page.has_button(OBSERVE));

    page.fill("Destination port", "7000");
    page.press(ENFORCE);
    site.daemon
        .expect_rules(&["active local dst 198.18.0.0/24 proto tcp dport 7000 dscp 10 then drop"]);
}

#[test]
fn another_dialect_is_read_and_findings_come_before_the_button() {
    let Some(site) = Site::start() else { return };
    let earlier = "dst 198.18.0.1 proto tcp,udp then drop";
    site.add(earlier, "");
    let page = site.sign_in("night-shift");
    page.follow("Add a rule");
    page.paste(TEXT, "dst 198.18.0.1 dport 53 then accept");
    page.until("a button", || page.has_button(ENFORCE));
    let findings = page.text(Css("main")).to_lowercase();
    assert!(
        findings.contains("shadowed") && findings.contains(earlier),
        "{findings}"
    );

    page.paste(TEXT, "proto tcp then drop");
    page.expect(Body, "broad");
    assert!(!page.has_button(ENFORCE));

    page.paste(
        TEXT,
        "announce flow route {\n  match { destination 198.18.0.7/32; source-port =123; }\n  \
         then { discard; }\n}",
    );
    page.expect(Region("Text"), "exabgp");
    page.expect_field("Source port", "value", "123");
    page.press(ENFORCE);
    site.daemon.expect_rules(&[
        &format!("active local {earlier}"),
        "active local dst 198.18.0.7 sport 123 then drop",
    ]);
}

#[test]
fn a_rule_is_added_and_withdrawn_by_keyboard_alone() {
    let Some(site) = Site::start() else { return };
    let page = site.page();
    page.open(&site.url());
    page.until("the form", || page.has_button("Sign in"));
    page.press_keys(&format!("{}{}", site.token("night-shift"), Key::Enter));
    page.expect(Css("h1"), "Overview");
    page.tab_to("Add a rule");
    page.press_keys(&Key::Enter);
    page.expect(Css("h1"), "Add a rule");
    for (label, keys) in [
        ("Destination", "198.18.0.1"),
        ("Protocol", "udp"),
        ("Source port", "11211"),
        ("Expires after", "Never"),
        ("Comment", "no mouse"),
    ] {
        page.tab_to(label);
        page.press_keys(keys);
    }
    page.until("a button", || page.has_button(ENFORCE));
    page.tab_to(ENFORCE);
    page.press_keys(&Key::Enter);
    let added =
        json!([{ "rule": FLOOD_RULE, "state": "active", "comment": "no mouse", "expires": null }]);
    site.daemon.expect("rule list", added);

    page.until("the rule's page", || page.has_button("Withdraw"));
    for button in ["Withdraw", "Withdraw it"] {
        page.tab_to(button);
        page.press_keys(&Key::Enter);
    }
    site.daemon.expect_rules(&[]);
}

#[test]
fn withdrawing_a_rule_that_only_a_list_holds_is_a_second_step_that_names_the_list() {
    let Some(site) = Site::start() else { return };
    let (rule, list) = ("src 198.18.9.9 then drop", site.daemon.path("list"));
    std::fs::write(&list, "198.18.9.9").unwrap();
    let (list, each) = (list.to_str().unwrap(), "src {} then drop");
    (site.daemon).text_of(&["rule", "apply", list, "--name", "tor", "--each", each]);
    let id = site.add(rule, "by hand");
    let page = site.sign_in("night-shift");
    page.visit(&format!("rules/{id}"));
    page.press("Withdraw");
    page.expect(
        Css("dialog"),
        "The rule stays, as it is also held by list tor",
    );
    page.press("Withdraw it");
    (site.daemon).expect("rule list", json!([{"holders": ["list tor"]}]));
    page.until("the list's hold", || {
        page.run(
            "return !!document.querySelector('[data-rule$=\"false list tor\"]')",
            &[],
        ) == true
    });
    page.press("Withdraw");
    page.expect(Css("dialog"), "It is held by list tor, and not by you");
    page.press("Withdraw it");
    site.daemon.expect_rules(&[]);
}
