//! Tests the page of blackholes.

use floodwall_testkit::e2e::page::PagePart::{self, Body, Css, Region};
use floodwall_testkit::e2e::{RouteNeighbor, UNICAST_FAMILIES, passive_neighbor};
use serde_json::json;

use crate::site::Site;

const LIST: PagePart = Region("Blackholed prefixes");
const DIALOG: PagePart = Css("dialog");

/// Starts a site with the upstreams 127.0.0.3 and 127.0.0.4, and with 127.0.0.5 as customer `acme`.
fn provider() -> Option<Site> {
    let upstream = |host| passive_neighbor(host, 64500) + UNICAST_FAMILIES + "blackhole = true\n";
    Site::start_with(|| {
        format!(
            "{}{}{}{UNICAST_FAMILIES}customer = 'acme'\n[blackhole]\nprefixes = ['198.18.0.0/16']\n\
             [[customer]]\nname = 'acme'\nprefixes = ['198.18.7.0/24']\nmax-blackholes = 1\n",
            upstream(3),
            upstream(4),
            passive_neighbor(5, 64501),
        )
    })
}

#[test]
fn a_blackhole_is_added_and_removed_only_after_a_question_that_says_what_it_does() {
    let Some(site) = provider() else { return };
    let mut upstream = RouteNeighbor::dial(site.daemon.address, 3, 64500);
    let sessions = json!([{}, { "state": "established" }, {}, {}]);
    site.daemon.expect("neighbor list", sessions);
    let page = site.sign_in("night-shift");
    page.follow("Blackholes");
    page.expect(LIST, "Nothing is blackholed");
    page.fill("Address or prefix", "198.19.0.1");
    page.press("Blackhole…");
    page.expect(Css("form [role=alert]"), "not within [blackhole] prefixes");
    assert!(page.0.errors().iter().all(|error| error.contains("422")));

    page.fill("Address or prefix", "198.18.0.0/24");
    page.press("Blackhole…");
    page.expect(DIALOG, "All traffic to these 256 addresses is dropped");
    page.press("Cancel");
    assert_eq!(site.daemon.json("blackhole list"), json!([]));

    page.fill("Address or prefix", "198.18.0.1");
    page.fill("Comment", "ticket 7");
    page.choose("Expires", "6h");
    page.press("Blackhole…");
    for words in [
        "198.18.0.1/32",
        "It expires in 6 h.",
        "will be sent 127.0.0.3",
        "not sent 127.0.0.4 The session is down",
    ] {
        page.expect(DIALOG, words);
    }
    page.press("Blackhole it");
    upstream.expect(&["198.18.0.1/32"]);
    let mut traffic = site.victim().good_traffic(500);
    traffic.expect_dropped();
    traffic.stop();
    assert_eq!(traffic.received(), 0);
    for words in [
        "the operator · added by token night-shift · expires in 5 h 59 min",
        "ticket 7",
        "sent 127.0.0.3",
        &format!("down. {} ", traffic.sent()),
    ] {
        page.expect(LIST, words);
    }

    page.follow("Overview");
    page.follow("1 blackhole is in force");
    page.press("Remove");
    page.expect(DIALOG, "lifted here and at 127.0.0.3");
    page.press("Remove it");
    page.expect(LIST, "Nothing is blackholed");
    upstream.expect(&[]);
    site.victim().expect_passed(1);
}

#[test]
fn each_holder_is_shown_and_removing_says_whose_hold_goes_and_whose_stays() {
    const BLACKHOLE: &str = "ffff029a";
    let Some(site) = provider() else { return };
    let customer = site.sign_in("portal --customer acme");
    customer.visit("blackholes?prefix=198.18.7.1");
    customer.press("Blackhole…");
    customer.press("Blackhole it");
    customer.expect(LIST, "Held by customer acme");
    let mut session = RouteNeighbor::dial(site.daemon.address, 5, 64501);
    session.announce("198.18.7.1/32", BLACKHOLE);
    session.announce("198.18.7.2/32", BLACKHOLE);
    site.daemon
        .text("blackhole add 198.18.7.1 --comment secret");
    customer.expect(LIST, "at its max-blackholes of 1");
    customer.expect(LIST, "The operator's blackholes are not shown");
    assert!(!customer.text(Body).contains("secret"));
    assert!(!customer.text(Body).contains("127.0.0.3"));

    let reader = site.sign_in("reader --read-only");
    reader.visit("blackholes");
    reader.expect(LIST, "Held by the operator");
    reader.expect(LIST, "never expires");
    reader.expect(
        LIST,
        "(a route from 127.0.0.5) · until the route is withdrawn",
    );
    assert_eq!(reader.text(Css("main button")), "");

    let page = site.sign_in("night-shift");
    page.visit("blackholes");
    page.press("Remove all holds");
    page.expect(DIALOG, "the hold of the operator, customer acme.");
    page.press("Keep it");
    page.press("Remove my hold");
    page.expect(
        DIALOG,
        "stays blackholed, as it is also held by customer acme",
    );
    page.press("Remove it");
    let left = json!([{ "held_by": "customer acme", "other_holders": [{ "from": "127.0.0.5" }] }]);
    site.daemon.expect("blackhole list", left);
    page.press("Remove");
    page.expect(
        DIALOG,
        "also held by customer acme (a route from 127.0.0.5)",
    );
    page.press("Remove it");
    page.until("only the routes", || {
        page.text(Css("table button")).is_empty()
    });
    let left = json!([{ "from": "127.0.0.5", "other_holders": [] }]);
    site.daemon.expect("blackhole list", left);
}
