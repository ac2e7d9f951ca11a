//! Tests that no page shows another customer's rules, runs markup, or is wider than a phone.

use std::io::Write;

use floodwall_testkit::e2e::page::Page;
use floodwall_testkit::e2e::page::PagePart::{Body, Css, Region};
use serde_json::json;

use crate::flood::FLOOD_RULE;
use crate::site::{NEIGHBOR, Site};

const MARKUP: &str = r#"<img id=planted src=x onerror=alert(1)><b id="planted">&amp;</b>"#;
const PHONE: (u32, u32) = (360, 740);

/// Starts a site with blackholes, and with a customer, an exporter and a dead member called `name`.
fn site_with_network(name: &str) -> Option<Site> {
    const ADDRESS: &str = "2001:db8:1111:2222:3333:4444:5555:6666";
    let mut token = tempfile::NamedTempFile::new().unwrap();
    token.write_all(b"fw_unused").unwrap();
    Site::start_with(|| {
        format!(
            "[blackhole]\nprefixes = ['198.18.0.0/15', '2001:db8::/32']\n\
             [[customer]]\nname = '{name}'\nprefixes = ['2001:db8:1111:2222:3333:4444:5555:0/112']\n\
             [flows]\nlisten = ['[::1]:6343']\n[[flows.exporter]]\naddress = '{ADDRESS}'\nname = '{name}'\n\
             [[member]]\nname = '{name}'\nurl = 'http://127.0.0.1:1/{name}'\ntoken-file = {:?}\n",
            token.path(),
        )
    })
}

/// Visits each route, waits for the text that shows it has loaded, and calls `check`.
#[track_caller]
fn visit_each(page: &Page, routes: &[(&str, &str)], check: impl Fn(&str)) {
    for (route, words) in routes {
        page.visit(route);
        page.expect(Css("main"), words);
        check(route);
    }
}

#[test]
fn a_customer_sees_nothing_of_other_rules() {
    let Some(site) = site_with_network("rival") else {
        return;
    };
    (site.daemon).text_of(&[
        "blackhole",
        "add",
        "198.19.7.7",
        "--comment",
        "secret plans",
    ]);
    (site.daemon).text_of(&[
        "blackhole",
        "add",
        "198.18.0.77",
        "--comment",
        "secret plans",
    ]);
    let (_neighbor, victim) = (site.neighbor(), site.victim());
    // The other rule covers the customer's prefix too, and matches the flood.
    let (own, other) = (
        "dst 198.18.0.1 proto udp sport 123 then drop",
        "dst 198.18.0.0/16 sport 11211 then drop",
    );
    site.token("rival --prefix 198.19.0.0/16");
    let (own_id, other_id) = (site.add(own, ""), site.add(other, "secret plans"));
    site.add("dst 198.19.7.7 then drop", "secret plans");
    let operator = site.sign_in("night-shift");
    operator.until("the other's rule to be busy", || {
        victim.expect_dropped(10);
        operator.text(Region("Busiest rules")).contains(other)
    });

    let page = site.sign_in("customer --prefix 198.18.0.0/24");
    page.expect(Css("header"), "198.18.0.0/24");
    let secrets = [
        "198.18.0.0/16",
        "198.19.7.7",
        "secret plans",
        "rival",
        "night-shift",
        &other_id,
    ];
    let packet = "explain?packet=src 198.18.0.2 dst 198.18.0.1 proto udp sport 11211 dport 1";
    page.expect(Region("Busiest rules"), "no rule");
    let routes = [
        ("", own),
        ("rules", own),
        ("rules?address=198.19.7.7", "0 rules"),
        (&format!("rules/{own_id}"), own),
        (&format!("rules/{other_id}"), "no rule"),
        ("attacks", "no attack"),
        (&format!("add?edit={own_id}"), "do not hold"),
        (&format!("add?edit={other_id}"), "no longer held"),
        (&format!("add?again={other_id}"), "no text"),
        ("blackholes", "198.18.0.77/32 Held by someone else"),
        ("customers?name=rival", "Your token sees no"),
        ("log", own),
        (&format!("log?rule={other_id}"), "no such entries"),
        (packet, "drop"),
        (
            "add?rule=dst 198.18.0.0/24 sport 11211 then drop",
            "check found",
        ),
        (&format!("neighbors/{NEIGHBOR}"), "token"),
    ];
    visit_each(&page, &routes, |route| {
        let source = page.run("return document.body.outerHTML", &[]).to_string();
        // A page may repeat what the customer typed.
        for secret in secrets
            .iter()
            .chain([&NEIGHBOR])
            .filter(|secret| !route.contains(**secret))
        {
            assert!(!source.contains(secret), "{route} has {secret}: {source}");
        }
    });
    assert_eq!(page.0.errors(), [""; 0]);

    page.visit("add?rule=dst 198.19.7.8 then drop");
    page.expect(Region("Check and add"), "198.18.0.0/24");
    assert!(!page.has_button("Enforce now"));
    // Only the daemon can validate a typed rule, so this 403 is expected.
    assert!(page.0.errors().iter().any(|error| error.contains("403")));
}

#[test]
fn a_limited_token_is_offered_nothing_that_it_would_be_refused() {
    const CONTESTED: &str = "dst 198.18.0.9 then drop";
    let Some(site) = Site::start() else { return };
    let (neighbor, operator_id) = (site.neighbor(), site.add(FLOOD_RULE, ""));
    let changes = |page: &Page| {
        let script = "return shown('main button, main a.button').map(nameOf)
            .filter((name) => /^(Add|Edit|Enforce|Observe|Withdraw)/.test(name))";
        page.run(script, &[])
    };
    let (rule, peer) = (
        format!("rules/{operator_id}"),
        format!("neighbors/{NEIGHBOR}"),
    );
    for (token, neighbor_text) in [
        ("reader --read-only", "established"),
        ("guest --read-only --prefix 198.18.0.0/24", "no neighbours"),
    ] {
        let page = site.sign_in(token);
        let routes = [
            ("", FLOOD_RULE),
            ("rules", FLOOD_RULE),
            (&rule, "at work"),
            (&peer, neighbor_text),
            ("add", "read-only"),
            (
                "explain?packet=src 198.18.0.2 dst 198.18.0.1 proto udp sport 1 dport 1",
                "pass",
            ),
            ("log", FLOOD_RULE),
        ];
        visit_each(&page, &routes, |route| {
            assert_eq!(changes(&page), json!([]), "{route}")
        });
    }

    let page = site.sign_in("customer --prefix 198.18.0.0/24");
    visit_each(&page, &[(&rule, "at work")], |_| {
        assert_eq!(changes(&page), json!([]))
    });
    page.visit(&format!("add?rule={CONTESTED}"));
    page.press("Observe first");
    page.until("its own rule", || page.has_button("Enforce"));
    neighbor.text(&format!("rule add {CONTESTED}"));
    page.until("the neighbour's rule to prevail", || {
        changes(&page) == json!(["Withdraw"])
    });
}

#[test]
fn markup_in_comments_and_messages_is_shown_as_text() {
    let Some(site) = site_with_network("edge") else {
        return;
    };
    (site.daemon).text_of(&["blackhole", "add", "198.18.0.77", "--comment", MARKUP]);
    let neighbor = site.neighbor();
    let id = site.add(FLOOD_RULE, MARKUP);
    neighbor.text_of(&["stop", "--message", MARKUP]);
    // A token's name cannot bring markup to a page, as the daemon refuses such a name.
    let output = site.daemon.command("token add a<b>c");
    assert!(String::from_utf8_lossy(&output.stderr).contains("a token's name is"));

    let page = site.sign_in("night-shift");
    let tag = "<img id=planted src=x onerror=alert(1)>";
    let routes = [
        ("", tag),
        ("rules", MARKUP),
        (&format!("rules/{id}"), MARKUP),
        (&format!("neighbors/{NEIGHBOR}"), tag),
        ("blackholes", MARKUP),
        ("customers?name=<b/id=planted>", "<b/id=planted>"),
        ("fleet?member=<b/id=planted>", "no member \"<b/id=planted>"),
        ("log", tag),
        (&format!("add?edit={id}"), MARKUP),
        ("add?rule=dst <b/id=planted> then drop", "<b/id=planted>"),
        ("explain?packet=<b/id=planted>", "<b/id=planted>"),
    ];
    visit_each(&page, &routes, |route| {
        assert_eq!(
            page.run("return document.querySelectorAll('#planted').length", &[]),
            0,
            "{route}"
        );
    });
}

#[test]
fn no_page_is_wider_than_a_phone() {
    let name = "w".repeat(64);
    let Some(site) = site_with_network(&name) else {
        return;
    };
    let (_neighbor, victim) = (site.neighbor(), site.victim());
    let ports = Vec::from_iter((1..40).map(|port| (port * 1001).to_string())).join(",");
    let address = "2001:db8:1111:2222:3333:4444:5555:6666";
    let long_rule = format!("dst {address} proto udp dport {ports} then limit 5Mbit/s");
    let unbroken = "w".repeat(200);
    let [busy, long] = [FLOOD_RULE, &long_rule].map(|rule| site.add(rule, &unbroken));
    (site.daemon).text(&format!(
        "blackhole add 2001:db8:1111:2222:3333:4444:5555:7777 --comment {unbroken}"
    ));
    let page = site.page();
    page.resize(PHONE.0, PHONE.1);
    let fits = |route: &str| {
        let script = "const { scrollWidth, clientWidth } = document.documentElement;
            return scrollWidth <= clientWidth ? [] : shown('body *')
                .filter((it) => it.getBoundingClientRect().left + it.scrollWidth > clientWidth)
                .map((it) => it.cloneNode().outerHTML).concat(`${scrollWidth} pixels`)";
        assert_eq!(page.run(script, &[]), json!([]), "on {route:?}");
    };
    page.open(&site.url());
    page.expect(Body, "Sign in");
    fits("the sign-in");

    site.sign_in(&unbroken[..40]);
    for (route, region, words) in [
        (String::new(), "Busiest rules", FLOOD_RULE),
        (format!("rules/{busy}"), "Recent samples", "src 198.18.0.2"),
    ] {
        page.visit(&route);
        page.until(region, || {
            victim.expect_dropped(10);
            page.text(Region(region)).contains(words)
        });
        fits(&route);
    }
    let routes = [
        ("rules", &*ports),
        ("log", &ports),
        (&format!("neighbors/{NEIGHBOR}"), "established"),
        (&format!("add?rule={long_rule}"), &ports),
        (&format!("add?rule={long_rule} oops"), "oops"),
        (
            &format!("explain?packet=src ::1 dst {address} proto udp sport 1 dport 1001"),
            &ports,
        ),
        (&format!("add?edit={long}"), &unbroken),
        ("blackholes", &unbroken),
        ("customers", &name),
        (&format!("customers?name={name}"), "Refused rules"),
        ("exporters", &name),
        ("fleet", &ports),
        ("nowhere", "Not found"),
        (&format!("rules/{long}"), &unbroken),
    ];
    visit_each(&page, &routes, fits);
    page.press("Withdraw");
    page.expect(Css("dialog"), &ports);
    let script = "const [it] = shown('dialog');
        return it.scrollWidth <= it.clientWidth && it.offsetWidth <= innerWidth";
    assert_eq!(page.run(script, &[]), true);
}
