//! Tests the filters of the log and of the rules, and that a list keeps its page.

use floodwall_testkit::e2e::page::PagePart::{Body, Css};
use floodwall_testkit::e2e::page::{Key, Page};
use floodwall_testkit::e2e::{ASN, Neighbor};
use serde_json::json;

use crate::browsing::{expect_listed, host_rule};
use crate::site::{NEIGHBOR, Site};

/// Puts the browser in another zone, until it is dropped.
struct Zone<'a>(Page<'a>);

impl<'a> Zone<'a> {
    fn enter(page: Page<'a>, name: &str) -> Self {
        (page.0).devtools("Emulation.setTimezoneOverride", json!({"timezoneId": name}));
        Self(page)
    }
}

impl Drop for Zone<'_> {
    fn drop(&mut self) {
        (self.0.0).devtools("Emulation.setTimezoneOverride", json!({"timezoneId": ""}));
    }
}

#[test]
fn the_log_is_filtered_by_event_and_by_address() {
    let Some(site) = Site::start() else { return };
    Neighbor::dial(site.daemon.address, 2, ASN).reset();
    (site.daemon).expect("log --event session-down", json!([{}]));
    let [first, second] = [1, 2].map(|host| site.add(&host_rule(host), ""));
    site.daemon.text(&format!("rule del {first}"));
    site.daemon.text(&format!("rule del {second}"));
    let page = site.sign_in("night-shift");
    let expect_events = |events: &str| {
        page.until(events, || page.text(Css("[data-title=Event]")) == events);
    };
    page.follow("Log");
    page.choose("Event", "session-down");
    expect_events("session-down");
    page.choose("Event", "");
    page.fill("Address", &format!("{NEIGHBOR}{}", Key::Enter));
    expect_events("session-down session-up");
    page.fill("Address", &format!("198.19.0.2{}", Key::Enter));
    expect_listed(&page, [2, 2].map(host_rule));
    page.visit("log?event=deleted&address=198.19");
    expect_listed(&page, [2, 1].map(host_rule));
}

#[test]
fn since_is_read_in_the_zone_that_the_log_shows() {
    let Some(site) = Site::start() else { return };
    site.add(&host_rule(1), "");
    let page = site.sign_in("night-shift");
    let search = |text: &str| page.fill("Since", &format!("{text}{}", Key::Enter));
    for (zone, midnight) in [
        ("Asia/Tokyo", "2020-01-30T15:00:00Z"),
        ("America/Lima", "2020-01-31T05:00:00Z"),
    ] {
        let _zone = Zone::enter(site.page(), zone);
        page.visit("log?event=added");
        expect_listed(&page, [host_rule(1)]);
        page.expect(Css("[role=status]"), zone);
        let local = |seconds: &str| {
            let script = "const { dateTime } = document.querySelector('time');
                return new Date(Date.parse(dateTime) + 1000 * arguments[0]).toLocaleString('sv-SE')";
            page.run(script, &[seconds]).as_str().unwrap().to_owned()
        };
        let (shown, later) = (local("0"), local("1"));
        search(&later);
        page.expect(Body, "no such entries");
        for text in [&shown[..], &shown[11..], &shown[..16]] {
            search(text);
            expect_listed(&page, [host_rule(1)]);
        }
        for text in ["2020-01-31", midnight] {
            search(text);
            page.expect(Css("[role=status]"), "since 2020-01-31 00:00:00");
            let script = "return new URLSearchParams(location.hash).get('since')";
            assert_eq!(page.run(script, &[]), midnight);
        }
    }
    search("2020-02-30");
    page.expect(Css("[role=alert]"), "2020-02-30 is not a time");
    expect_listed(&page, []);
}

#[test]
fn a_search_by_address_finds_the_rules_with_no_destination() {
    let Some(site) = Site::start() else { return };
    let rules = [
        "dst 198.19.0.1 then drop",
        "dst 198.19.0.2 then drop",
        "src 203.0.113.0/24 then drop",
        "proto udp sport 11211 then drop",
        "dst ::1/64-128 proto udp dport 53 then drop",
        "src 2001:db8:f::/48 then drop",
    ];
    let texts = rules.map(|rule| {
        let id = site.add(rule, "");
        let shown = site.daemon.json(&format!("rule show {id}"));
        shown["rule"].as_str().unwrap().to_owned()
    });
    let page = site.sign_in("night-shift");
    let expect = |rows: &[usize]| expect_listed(&page, rows.iter().map(|&row| texts[row].clone()));
    page.follow("Rules");
    for (address, rows) in [
        ("2001:db8::1", &[4, 5][..]),
        ("2001:db8::2", &[5]),
        ("203.0.113.9", &[2, 3]),
        ("198.19.0.1", &[0, 2, 3]),
    ] {
        page.fill("Address", address);
        expect(rows);
    }
    page.choose("Rules with no dst", "hide");
    expect(&[0]);

    site.sign_in("customer --prefix 198.19.0.0/24");
    page.visit("rules?address=198.19.0.1");
    page.expect(Body, "may apply too");
    expect(&[0]);
}

#[test]
fn going_back_from_a_rule_shows_the_same_page() {
    let Some(site) = Site::start() else { return };
    let mut neighbor = Neighbor::dial(site.daemon.address, 2, ASN);
    (1..=120).for_each(|host| neighbor.announce(&host_rule(host)));
    (site.daemon).expect("log --address 198.19.0.120", json!([{}]));
    let page = site.sign_in("night-shift");
    let (rising, falling) = (Vec::from_iter(1..=120), Vec::from_iter((1..=120).rev()));
    for (route, back, forward, hosts) in [
        ("rules", "Previous", "Next", rising),
        ("log?event=added", "Newer", "Older", falling),
    ] {
        let pages = Vec::from_iter(hosts.chunks(50));
        let expect =
            |number: usize| expect_listed(&page, pages[number].iter().copied().map(host_rule));
        page.visit(route);
        for number in [1, 2] {
            page.press(forward);
            expect(number);
        }
        page.resize(1280, 400);
        let scrolled = page.run("scrollTo(0, 1e6); return scrollY", &[]);
        assert_ne!(scrolled, 0);
        page.run("shown('table a[href]').at(-1).click()", &[]);
        page.expect(Body, "Origin and path");
        page.run("history.back()", &[]);
        expect(2);
        page.until("the same place", || {
            page.run("return scrollY", &[]) == scrolled
        });
        page.resize(1280, 900);
        for number in [1, 0] {
            page.press(back);
            expect(number);
        }
    }
}
