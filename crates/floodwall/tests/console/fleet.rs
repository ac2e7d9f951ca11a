//! Tests the fleet's page and a rule's card, at a controller with 100 members.

use std::fs;
use std::net::SocketAddr;

use floodwall_testkit::e2e::page::PagePart::{self, Css, Region};
use floodwall_testkit::e2e::{ASN, Daemon, free_address, passive_neighbor};
use serde_json::json;

use crate::flood::FLOOD_RULE;
use crate::site::{NEIGHBOR, Site};

const RULES: PagePart = Region("Where the rules are in force");
const FIRST_RULE: &str = "dst 198.18.0.9 then drop";

/// Starts a controller that peers with the site's daemon and with `full`, and follows those two
/// and 98 members that are dead. Returns it with its URL for signing in.
fn controller(site: &Site, full: &Daemon, full_api: SocketAddr) -> (Daemon, String) {
    let api = free_address();
    let mut tables = format!("[api]\nlisten = '{api}'\n");
    let mut follow = |name: &str, url: &str, of: &Daemon| {
        let file = of.path("token");
        tables += &format!("[[member]]\nname = '{name}'\nurl = '{url}'\ntoken-file = {file:?}\n");
    };
    follow("paris", &site.url(), &site.daemon);
    follow("oslo", &format!("http://{full_api}"), full);
    for host in 1..=98 {
        follow(
            &format!("dead{host}"),
            &format!("http://127.0.1.{host}:1"),
            full,
        );
    }
    for member in [&site.daemon, full] {
        let token = member.text("token add fleet --read-only");
        fs::write(member.path("token"), token).unwrap();
        let (address, port) = (member.address.ip(), member.address.port());
        tables += &format!(
            "[[neighbor]]\naddress = '{address}'\nport = {port}\nasn = {ASN}\nlocal-address = '{NEIGHBOR}'\n"
        );
    }
    let daemon = Daemon::start_as(2, free_address(), &tables);
    let url = format!(
        "http://{api}/#token={}",
        daemon.text("token add noc").trim()
    );
    (daemon, url)
}

#[test]
fn the_fleet_tells_in_force_from_missing_from_unknown_and_sums_the_drops() {
    let Some(site) = Site::start() else { return };
    let (api, mut address) = (free_address(), free_address());
    address.set_ip([127, 0, 0, 3].into());
    let tables =
        passive_neighbor(2, ASN) + &format!("[api]\nlisten = '{api}'\n[limits]\nrules = 1");
    let mut full = Daemon::start_as(3, address, &tables);
    let (controller, url) = controller(&site, &full, api);
    controller.text(&format!("rule add {FIRST_RULE}"));
    full.expect("rule list", json!([{ "state": "active" }]));
    controller.text(&format!("rule add {FLOOD_RULE}"));
    let mut flood = site.victim().flood(1000);

    let page = site.page();
    page.open(&url);
    page.expect(Region("Needs attention"), "98 members are unreachable");
    page.follow("Member oslo lacks 1 rule");
    page.expect(RULES, "1 rule");
    page.expect(RULES, "in force paris missing oslo Refused:");
    page.expect(
        RULES,
        "unknown dead1, dead2, dead3, dead4 and 94 more 1 of 100 at least",
    );
    page.until("the sum", || !page.text(RULES).contains("at least 0 pps"));
    assert!(!page.text(RULES).contains(FIRST_RULE));

    page.follow("Fleet");
    page.expect(
        Css(".figures"),
        "Have every rule 1 of 100 Lack rules 1 of 100 Unknown 98 of 100 Drop at least",
    );
    // The member that needs something else than the 98 is not buried under them.
    page.expect(Region("Members"), "lacks rules oslo");
    page.expect(Region("Members"), "1 in force 1 missing no filter");
    page.expect(RULES, "in force paris no filter oslo");
    page.fill("Find a member", "dead98");
    page.expect(Region("Members"), "unreachable dead98");
    page.expect(Region("Members"), "unknown unknown");

    flood.stop();
    let dropped = flood.sent() - flood.received();
    let dropped = page.run(&format!("return ({dropped}).toLocaleString('en-US')"), &[]);
    page.follow(FLOOD_RULE);
    let card = Region("In the fleet");
    page.expect(
        card,
        &format!("at least {} packets", dropped.as_str().unwrap()),
    );
    page.expect(card, "dead97, dead98 The member is unreachable");
    // A member that dies may have the rule after all.
    full.stop();
    page.expect(card, "unknown oslo, dead1");
    assert!(!page.text(card).contains("missing"));
    page.open("about:blank");
}
