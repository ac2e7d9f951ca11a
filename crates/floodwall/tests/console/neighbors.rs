//! Tests what the console says of a session that is down, and of the rules that a neighbour lacks.

use std::fs;

use floodwall_testkit::e2e::page::PagePart::{Css, Region};
use floodwall_testkit::e2e::{ASN, Neighbor, passive_neighbor};
use serde_json::json;

use crate::site::{NEIGHBOR, Site};

#[test]
fn a_lost_session_is_at_the_top_with_when_and_why() {
    let Some(mut site) = Site::start() else {
        return;
    };
    (site.neighbor()).text_of(&["stop", "--message", "fibre cut"]);
    let down = (site.daemon).expect("neighbor list", json!([{"last_down": {}}]));
    let time = down[0]["last_down"]["time"].as_str().unwrap();
    let neighbor_page = format!("neighbors/{NEIGHBOR}");
    let (first_item, outage) = (".attention li:first-child", ".heading ~ [role=status]");
    let page = site.sign_in("night-shift");
    for (route, part) in [("", first_item), (&neighbor_page, outage)] {
        page.visit(route);
        page.expect(Css(part), "fibre cut");
        page.expect(Css(&format!("{part} time[datetime='{time}']")), ":");
    }

    site.daemon.stop();
    site.daemon.restart();
    let page = site.sign_in("day-shift");
    page.expect(Css(first_item), "no session since the daemon started");
    page.visit(&neighbor_page);
    page.expect(Css(outage), "no session since the daemon started");
    page.expect(Css(outage), "The last session in the log went down");
    page.expect(Css(outage), "fibre cut");

    let _neighbor = Neighbor::dial(site.daemon.address, 2, ASN);
    page.expect(Region("Session"), "established");
    assert_eq!(page.text(Css(outage)), "");
}

#[test]
fn every_rule_that_a_neighbour_lacks_is_listed_with_the_reason() {
    let tables = || {
        passive_neighbor(3, ASN)
            + "accepts = ['dst']\nexport = 'edge'\n\
               [[policy.edge]]\ndst-within = '198.19.1.0/24'\nthen = 'reject'\n\
               [[policy.edge]]\nthen = 'accept'\n\
               [experimental]\ncapability-bits = 239\n\
               [[experimental.component]]\ntype = 200\nname = 'dns-flags'\nat = 'payload+2'\nsize = 2"
    };
    let Some(site) = Site::start_with(tables) else {
        return;
    };
    let _narrow = Neighbor::dial(site.daemon.address, 3, ASN);
    let rule = |host| format!("dst 198.19.0.{host} length 100 then drop");
    let rejected = "dst 198.19.1.1 then drop";
    let declared = "dst 198.19.2.1 dns-flags 1 then drop";
    let others = [rejected, declared, "dst 198.19.3.1 then drop"].map(String::from);
    let file = site.daemon.path("rules");
    fs::write(
        &file,
        Vec::from_iter((1..=55).map(rule).chain(others)).join("\n"),
    )
    .unwrap();
    site.daemon.text(&format!("rule apply {}", file.display()));

    let page = site.sign_in("night-shift");
    page.visit("neighbors/127.0.0.3");
    page.expect(Region("Withheld from it"), "1–50 of 57 rules");
    page.press("Next");
    for (rule, reason) in [
        (&*rule(55), "the component length"),
        (rejected, "term 1 of policy edge rejects it"),
        (declared, "the component dns-flags"),
    ] {
        page.expect(Region("Withheld from it"), "51–57 of 57 rules");
        page.expect(Region("Withheld from it"), reason);
        page.follow(rule);
        page.expect(Region("Sent to"), reason);
        page.expect(
            Region("Sent to"),
            &format!("{NEIGHBOR} the session is down"),
        );
        let text = page.text(Css("main"));
        assert!(!text.contains("type 200"), "{text}");
        page.run("history.back()", &[]);
    }
}
