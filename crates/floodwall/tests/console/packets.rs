//! Tests the console's figures against the packets that were sent.

use floodwall_testkit::e2e::page::PagePart::Css;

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
