//! Tests the console's figures against the packets that were sent.

use floodwall_testkit::e2e::page::PagePart::{Css, Region};

use crate::figures::{expect_count, expect_rate};
use crate::flood::FLOOD_RULE;
use crate::site::Site;

#[test]
fn the_detectors_rule_stops_a_flood_and_is_listed() {
    let group = "[[detect]]\nname = 'hosting'\nprefixes = ['198.18.0.0/24']\n\
        threshold = '500pps'\nmode = 'mitigate'";
    let Some(site) = Site::start_with(|| group.into()) else {
        return;
    };
    let (page, victim) = (site.sign_in("night-shift"), site.victim());
    let (mut good, flood) = (victim.good_traffic(100), victim.flood(2000));
    flood.expect_dropped();
    good.expect_passed();
    page.visit("rules");
    page.expect(Css("table"), "sport 11211");
    good.stop();
    assert_eq!(good.received(), good.sent());
}

#[test]
fn the_overview_has_the_rates_that_pass_are_dropped_and_are_over_a_limit() {
    let Some(site) = Site::start() else { return };
    site.add(FLOOD_RULE, "");
    site.add("dst 198.18.0.1 sport 50000 then limit 200pps", "");
    let victim = site.victim();
    let _traffic = (victim.good_traffic(500), victim.flood(1000));
    let page = site.sign_in("night-shift");
    expect_rate(&page, "Traffic", "Dropped", 1000.0, 1400.0);
    expect_rate(&page, "Traffic", "Passed", 200.0, 100.0);
    expect_rate(&page, "Traffic", "Over a limit", 300.0, 100.0);
    expect_rate(&page, "Busiest rules", "then drop", 1000.0, 1400.0);
    expect_rate(&page, "Busiest rules", "limit 200pps", 500.0, 100.0);
}

#[test]
fn an_observed_rule_counts_and_samples_what_it_lets_pass() {
    let Some(site) = Site::start() else { return };
    let added = (site.daemon).json(&format!("rule add {FLOOD_RULE} --observe"));
    let (victim, page) = (site.victim(), site.sign_in("night-shift"));
    let mut flood = victim.flood(500);
    expect_rate(&page, "Traffic", "Passed", 500.0, 1400.0);
    expect_rate(&page, "Traffic", "Dropped", 0.0, 0.0);
    page.expect(Region("Busiest rules"), "observed");

    page.visit(&format!("rules/{}", added["id"].as_str().unwrap()));
    expect_rate(&page, "Counters", "Now", 500.0, 1400.0);
    for words in ["would be dropped src 198.19.200.", "length 1400 eth0"] {
        page.expect(Region("Recent samples"), words);
    }
    flood.stop();
    assert_eq!(flood.received(), flood.sent());
    expect_count(&page, flood.sent());

    // A sample's text leaves out the DF flag and a DSCP of zero, but its link must not.
    site.add("dst 198.18.0.1 dscp 0 fragment dont then drop", "");
    page.run("shown('[title=\"Explain this packet\"]')[0].click()", &[]);
    page.expect(Css(".verdict"), "drop");
}

#[test]
fn an_unenforced_rule_shows_no_figures_until_it_is_in_the_filter() {
    let Some(site) = Site::start() else { return };
    let id = site.add(&format!("{FLOOD_RULE} interface-set 65000:2"), "");
    let (victim, page) = (site.victim(), site.sign_in("night-shift"));
    victim.expect_passed(50);
    page.expect(Region("Needs attention"), "1 rule is unenforced");
    page.visit(&format!("rules/{id}"));
    page.expect(Css(".summary"), "unenforced");
    page.expect(Region("Counters"), "not in the filter");

    site.daemon.edit_config("groups = [1]", "groups = [2]");
    site.daemon.text("reload");
    page.expect(Css(".summary"), "active");
    page.expect(Region("Recent samples"), "Waiting for a packet");
    victim.expect_dropped(70);
    expect_count(&page, 70);
    page.expect(Region("Recent samples"), "dropped src 198.18.0.2");
}
