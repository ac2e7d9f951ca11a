//! Tests the pages of customers.

use floodwall_testkit::e2e::page::PagePart::{Body, Css, Region};
use floodwall_testkit::e2e::{Neighbor, passive_neighbor};

use crate::site::Site;

#[test]
fn a_customer_at_its_quota_is_found_among_many_and_leads_to_its_rules() {
    let others = (0..60).map(|n| {
        format!("[[customer]]\nname = 'c{n}'\nprefixes = ['10.{n}.0.0/16', '2001:db8:{n}::/48']\n")
    });
    let tables = format!(
        "{}customer = 'web-shop'\nvalidation = 'off'\n{}\
         [[customer]]\nname = 'web-shop'\nprefixes = ['198.18.7.0/24']\nmax-rules = 1\nmax-blackholes = 0\n",
        passive_neighbor(3, 65001),
        String::from_iter(others),
    );
    let Some(site) = Site::start_with(|| tables) else {
        return;
    };
    let mut session = Neighbor::dial(site.daemon.address, 3, 65001);
    session.announce("dst 198.18.7.1 then drop");
    session.announce("dst 198.18.7.2 then drop");
    site.add("dst 198.18.7.9 then drop", "");

    let page = site.sign_in("night-shift");
    page.expect(Region("Needs attention"), "Customer web-shop is at a quota");
    page.follow("Customers");
    page.expect(
        Css("tbody tr:first-child"),
        "web-shop 198.18.7.0/24 May drop, limit 127.0.0.3 established 1 of 1 full 1 refused none allowed",
    );
    page.expect(Body, "50 of 61");
    page.press("Show more");
    page.expect(Css("table"), "c9 10.9.0.0/16");
    for (address, name) in [("2001:DB8:7::0:1", "c7"), ("198.18.7.200", "web-shop")] {
        page.fill("Find a customer", address);
        page.until(name, || page.text(Css("td b")) == name);
    }
    page.follow("web-shop");
    page.expect(Region("Refused rules"), "dst 198.18.7.2 then drop");
    page.expect(Region("Refused rules"), "is at its max-rules of 1");
    page.follow("1 of 1");
    page.expect(Css("table"), "dst 198.18.7.1 then drop");
    assert!(!page.text(Css("table")).contains("198.18.7.9"));

    let page = site.sign_in("portal --customer web-shop");
    page.expect(Region("Needs attention"), "You are at a quota");
    page.follow("Quotas");
    page.expect(Region("Quotas"), "1 of 1 full");
    page.expect(Region("Refused rules"), "dst 198.18.7.2 then drop");
    page.visit("customers?name=c1");
    page.expect(Css("main"), "Your token sees no other customers");
}
