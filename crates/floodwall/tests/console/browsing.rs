//! Tests the console's overview, rule list, Explain page and log.

use floodwall_testkit::e2e::page::Key;
use floodwall_testkit::e2e::page::Page;
use floodwall_testkit::e2e::page::PagePart::{Body, Css, Region};
use floodwall_testkit::e2e::{ASN, Neighbor};

use crate::flood::{FLOOD_RULE, LINK};
use crate::site::{NEIGHBOR, Site};

pub fn host_rule(host: u8) -> String {
    format!("dst 198.19.0.{host} then drop")
}

/// Waits until the table lists exactly these rules, in this order.
#[track_caller]
pub fn expect_listed(page: &Page, rules: impl IntoIterator<Item = String>) {
    let rules = Vec::from_iter(rules).join(" ");
    page.until(&rules, || page.text(Css("table a[href]")) == rules);
}

#[test]
fn the_overview_shows_a_flood_its_rule_and_what_needs_attention() {
    let Some(site) = Site::start() else { return };
    let victim = site.victim();
    site.add(FLOOD_RULE, "");
    let page = site.sign_in("night-shift");
    page.expect(Region("Needs attention"), NEIGHBOR);
    page.expect(Region("Needs attention"), FLOOD_RULE);
    page.expect(Region("Neighbours"), "down");
    let _neighbor = Neighbor::dial(site.daemon.address, 2, ASN);
    page.until("a busy rule and a chart", || {
        victim.expect_dropped(10);
        page.text(Region("Busiest rules")).contains(FLOOD_RULE)
            && page.run("return shown('[role=img] canvas').length", &[]) == 1
    });
    page.expect(Region("Neighbours"), "established");
    assert!(!page.text(Region("Needs attention")).contains(NEIGHBOR));
}

#[test]
fn rules_are_paged_in_order_searched_and_filtered() {
    let Some(site) = Site::start() else { return };
    let mut neighbor = Neighbor::dial(site.daemon.address, 2, ASN);
    (1..=120)
        .rev()
        .for_each(|host| neighbor.announce(&host_rule(host)));
    site.daemon
        .text(&format!("rule add {} --observe", host_rule(121)));
    site.daemon
        .expect("status", serde_json::json!({ "rules": { "active": 120 } }));
    let page = site.sign_in("night-shift");
    page.follow("Rules");
    expect_listed(&page, (1..=50).map(host_rule));
    page.expect(Css("[role=status]"), "121");
    assert!(!page.has_button("Previous"));
    for (button, hosts) in [
        ("Next", 51..=100),
        ("Next", 101..=121),
        ("Previous", 51..=100),
    ] {
        page.press(button);
        expect_listed(&page, hosts.map(host_rule));
    }

    page.fill("Address", "198.19.0.7");
    expect_listed(&page, [host_rule(7)]);
    page.fill("Address", "198.19.0.700");
    page.expect(Css("[role=alert]"), "198.19.0.700");
    expect_listed(&page, []);
    page.fill("Address", "198.19.0.120/29");
    expect_listed(&page, [120, 121].map(host_rule));
    page.choose("State", "observed");
    expect_listed(&page, [host_rule(121)]);
    page.choose("State", "");
    page.choose("Origin", "local");
    page.fill("Address", "198.19");
    expect_listed(&page, [host_rule(121)]);

    page.visit(&format!("rules?from={NEIGHBOR}&address=198.19.0.120/29"));
    expect_listed(&page, [host_rule(120)]);
    page.follow(&host_rule(120));
    page.expect(Region("Origin and path"), NEIGHBOR);
    assert!(!page.has_button("Withdraw"));
}

#[test]
fn a_packet_is_explained() {
    let Some(site) = Site::start() else { return };
    site.add(FLOOD_RULE, "");
    let page = site.sign_in("night-shift");
    page.follow("Explain");
    for (label, value) in [
        ("Source", "198.18.0.2"),
        ("Destination", "198.18.0.1"),
        ("Protocol", "udp"),
        ("Source port", "11211"),
        ("Destination port", "443"),
    ] {
        page.fill(label, value);
    }
    page.press("Explain");
    page.expect(Css("table"), &format!("decides {FLOOD_RULE}"));

    page.fill("Source port", &format!("11212{}", Key::Enter));
    page.expect(Region("Near misses"), &format!("sport {FLOOD_RULE}"));
    page.expect(Body, "pass");

    page.fill("Protocol", &format!("pigeon{}", Key::Enter));
    page.expect(Css("[aria-live]"), "pigeon");
    assert_eq!(page.text(Css("table")), "");
}

#[test]
fn a_packet_is_explained_for_the_interface_that_is_named() {
    let Some(site) = Site::start() else { return };
    site.add(
        "dst 198.18.0.1/32 proto udp then drop interface-set 65000:1",
        "",
    );
    let page = site.sign_in("night-shift");
    page.visit("explain?packet=src 198.18.0.2 dst 198.18.0.1 proto udp sport 1 dport 1");
    page.expect(Css("table"), "no interface was named");

    page.fill("Interface", &format!("{LINK}{}", Key::Enter));
    page.expect(Css("table"), "decides dst 198.18.0.1 ");
    let url = page.run("return location.hash", &[]);
    assert!(
        url.to_string().contains(&format!("interface={LINK}")),
        "{url}"
    );

    page.fill("Interface", &format!("none{}", Key::Enter));
    page.expect(Css("[aria-live]"), "is named \"none\"");
}

#[test]
fn the_log_has_who_did_what_newest_first_and_is_searched() {
    let Some(site) = Site::start() else { return };
    let [first, second] = [1, 2].map(host_rule);
    let id = site.add(&first, "");
    site.add(&second, "");
    let page = site.sign_in("night-shift");
    page.visit(&format!("rules/{id}"));
    page.press("Withdraw");
    page.press("Withdraw it");
    page.expect(Region("History"), "deleted");

    page.follow("Log");
    expect_listed(&page, [1, 2, 1].map(host_rule));
    let newest = page.text(Css("tbody tr:first-child")).to_lowercase();
    assert!(
        newest.contains("deleted") && newest.contains("night-shift"),
        "{newest}"
    );
    page.fill("By", &format!("night-shift{}", Key::Enter));
    expect_listed(&page, [first.clone()]);
    page.fill("By", &Key::Backspace);
    page.fill("Rule", &id);
    page.press("Search");
    expect_listed(&page, [first.clone(), first]);
}
