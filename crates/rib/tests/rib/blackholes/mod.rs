//! Tests blackholes: their bounds, customers' routes, and what each neighbour is sent.

mod isolation;
mod random;

use floodwall_bgp::{AddressFamily, FamilySet, RestartCapability, SessionEvent};
use floodwall_flowspec::Prefix;
use floodwall_rib::{
    BlackholeDelivery, BlackholeHold, BlackholeHolder, BlackholeParty, BlackholeSource,
    BlackholeTerms, BlackholeWithheld, CustomerSettings,
};
use floodwall_syntax::parse_prefix;
use floodwall_testkit::routes::RouteTable;

use crate::*;

const TAGGED: &str = "accept community 65535:666";

fn prefix(text: &str) -> Prefix {
    parse_prefix(text).unwrap()
}

fn acme(max_blackholes: usize) -> Arc<CustomerSettings> {
    let prefixes = ["10.1.0.0/16", "2001:db8:1::/48"].map(prefix);
    Arc::new(CustomerSettings {
        max_blackholes,
        ..CustomerSettings::new("acme", prefixes.into_iter().collect())
    })
}

fn taker(number: u8, asn: u32) -> Router {
    (neighbor(number, asn).with(|settings| settings.blackhole = Some(Arc::default())))
        .with_session(|session| session.local_address = Some(host(1).into()))
}

fn customer(number: u8) -> Router {
    taker(number, 65001).with(|settings| settings.customer = Some(acme(3)))
}

fn restarting(router: Router) -> Router {
    router.with_session(|session| {
        session.restart = Some(RestartCapability {
            time: 60,
            restarting: false,
            families: FamilySet::ALL,
            forwarding_kept: FamilySet::ALL,
        })
    })
}

fn start(routers: &[Router]) -> Harness {
    let mut test = Harness::before_sessions(routers);
    test.reload(|settings| {
        let ours = ["10.0.0.0/8", "192.0.2.0/24", "2001:db8::/32"].map(prefix);
        settings.blackhole_prefixes = Some(ours.into_iter().collect());
        settings.customers = vec![acme(3)];
    });
    routers.iter().for_each(|router| test.up(router));
    test
}

fn holder(party: BlackholeParty) -> BlackholeHolder {
    let source = BlackholeSource::Local;
    BlackholeHolder { party, source }
}

fn operator() -> BlackholeHold {
    BlackholeHold::local(holder(BlackholeParty::Operator), None, false)
}

impl Harness {
    fn hold(&mut self, text: &str, hold: BlackholeHold) {
        self.rib.blackholes_mut().insert(prefix(text), hold);
        self.flush();
    }

    fn tag(&mut self, from: u8, text: &str, as_path: &[u32], actions: &str) {
        self.handle(
            from,
            route(destination(text), Some(&path_with(as_path, actions))),
        );
    }

    fn table(&mut self, number: u8) -> RouteTable {
        let mut table = RouteTable::default();
        (self.received(number).chunks.iter()).for_each(|chunk| table.apply_messages(chunk));
        table
    }

    fn blackholes_at(&mut self, number: u8) -> Vec<String> {
        self.table(number).routes.into_keys().collect()
    }

    fn refusal(&self, text: &str) -> String {
        let hold = &self.rib.blackholes().holds(prefix(text))[0];
        hold.refusal.as_ref().map_or("".into(), ToString::to_string)
    }

    fn withheld(&self, text: &str, number: u8) -> Option<BlackholeWithheld> {
        let mut deliveries = self.rib.blackholes().deliveries(prefix(text));
        match deliveries.find(|(address, _)| *address == host(number))?.1 {
            BlackholeDelivery::Withheld(why) => Some(why),
            _ => None,
        }
    }
}

#[test]
fn each_neighbour_gets_blackholes_in_its_own_terms() {
    let terms = BlackholeTerms {
        communities: vec![64500 << 16 | 666],
        large_communities: vec![[4_200_000_000, 0, 666]],
        next_hop: Some(host(66)),
        next_hop6: "100::1".parse().ok(),
    };
    let mut test = start(&[
        taker(2, 64500).with(|settings| settings.blackhole = Some(terms.into())),
        taker(3, OUR_AS),
        taker(4, 64501).with_session(|it| it.local_address = "2001:db8:f::1".parse().ok()),
        taker(5, 64502).with_session(|it| it.families = [FLOW4].into_iter().collect()),
        neighbor(6, OUR_AS),
    ]);
    test.hold("10.0.0.1", operator());
    test.hold("2001:db8::/48", operator());
    let given = BlackholeHold::local(operator().holder, Some(host(9).into()), false);
    test.hold("10.0.2.0/24", given);
    let tags = "path 65000 64500:666 4200000000:0:666";
    let expected = [
        format!("10.0.0.1/32 via 192.0.2.66 {tags}"),
        format!("10.0.2.0/24 via 192.0.2.66 {tags}"),
        format!("2001:db8::/48 via 100::1 {tags}"),
    ];
    assert_eq!(test.table(2).lines(), expected);
    let expected = [
        "10.0.0.1/32 via 192.0.2.1 pref 100 65535:666",
        "10.0.2.0/24 via 192.0.2.9 pref 100 65535:666",
        "2001:db8::/48 via ::ffff:192.0.2.1 pref 100 65535:666",
    ];
    assert_eq!(test.table(3).lines(), expected);
    let expected = [
        "10.0.2.0/24 via 192.0.2.9 path 65000 65535:666",
        "2001:db8::/48 via 2001:db8:f::1 path 65000 65535:666",
    ];
    assert_eq!(test.table(4).lines(), expected);
    assert_eq!(
        test.withheld("10.0.0.1", 4),
        Some(BlackholeWithheld::NoNextHop)
    );
    let lacks_family = BlackholeWithheld::Family(AddressFamily::Ipv4);
    assert_eq!(test.withheld("10.0.0.1", 5), Some(lacks_family));
    assert!(test.blackholes_at(5).is_empty() && test.blackholes_at(6).is_empty());
    assert!(test.listing().is_empty() && test.received(6).rules.is_empty());
    test.down(2);
    assert_eq!(
        test.withheld("10.0.0.1", 2),
        Some(BlackholeWithheld::SessionDown)
    );
}

#[test]
fn a_customers_route_is_passed_on_with_its_path_but_never_back() {
    let mut test = start(&[
        taker(2, 64500),
        taker(3, OUR_AS),
        customer(4),
        neighbor(5, 64509),
    ]);
    test.tag(
        4,
        "10.1.0.1",
        &[65001, 65002],
        &format!("{TAGGED} community 1:2"),
    );
    test.tag(
        4,
        "10.1.0.2",
        &[65001],
        &format!("{TAGGED} community no-export"),
    );
    test.tag(
        4,
        "10.1.0.3",
        &[65001],
        &format!("{TAGGED} community no-advertise"),
    );
    test.tag(4, "10.1.0.0/24", &[65001], "accept");
    test.tag(5, "10.0.0.5", &[64509], TAGGED);
    let upstream = ["10.1.0.1/32 via 192.0.2.1 path 65000 65001 65002 65535:666"];
    assert_eq!(test.table(2).lines(), upstream);
    assert_eq!(test.blackholes_at(3), ["10.1.0.1/32", "10.1.0.2/32"]);
    assert_eq!(
        test.withheld("10.1.0.1", 4),
        Some(BlackholeWithheld::Source)
    );
    assert!(test.blackholes_at(4).is_empty());

    let long_path = [65001; 300];
    for (text, as_path, why) in [
        (
            "10.2.0.1",
            &[65001][..],
            "not within the prefixes of customer acme",
        ),
        ("10.1.2.0/23", &[65001], "shorter than /24"),
        ("10.1.0.4", &[65001, OUR_AS], "looped"),
        ("10.1.0.5", &[65002], "does not begin with"),
        ("10.1.0.6", &long_path, "too long"),
        ("10.1.0.7", &[65001], "max-blackholes of 3"),
    ] {
        test.tag(4, text, as_path, TAGGED);
        assert!(test.refusal(text).contains(why), "{text}");
    }
    assert_eq!(test.table(2).lines(), upstream);
    test.tag(4, "10.1.0.1", &[65001], "accept");
    assert_eq!(test.blackholes_at(2), ["10.1.0.7/32"]);
    test.down(4);
    assert!(test.blackholes_at(2).is_empty() && test.rib.blackholes().prefixes().count() == 0);
}

#[test]
fn an_internal_customers_route_cannot_loop() {
    let inside = taker(4, OUR_AS).with(|settings| settings.customer = Some(acme(3)));
    let mut test = start(&[taker(2, 64500), taker(3, OUR_AS), inside]);
    test.tag(4, "10.1.0.1", &[], TAGGED);
    let reflected = ["10.1.0.1/32 via 192.0.2.1 pref 100 65535:666 originator 192.0.2.4"];
    assert_eq!(test.table(3).lines(), reflected);
    assert_eq!(
        test.table(2).lines(),
        ["10.1.0.1/32 via 192.0.2.1 path 65000 65535:666"]
    );
}

#[test]
fn a_customer_that_floods_us_with_blackholes_fills_no_memory() {
    let mut test = start(&[customer(4)]);
    for number in 0..3000 {
        test.tag(4, &format!("2001:db8:1::{number:x}"), &[65001], TAGGED);
    }
    let table = test.rib.blackholes();
    assert_eq!((table.count(), table.prefixes().count()), (3, 1003));
}

#[test]
fn a_blackhole_over_either_end_of_a_session_must_be_forced() {
    let late = taker(3, 64501).with_session(|it| it.local_address = "10.0.0.1".parse().ok());
    let mut test = start(&[taker(2, 64500)]);
    for text in ["192.0.2.1", "192.0.2.2", "192.0.2.0/24"] {
        test.hold(text, operator());
        assert!(test.refusal(text).contains("BGP session"), "{text}");
    }
    test.hold(
        "192.0.2.2",
        BlackholeHold::local(operator().holder, None, true),
    );
    test.hold("10.0.0.0/30", operator());
    test.reload(|settings| settings.neighbors.push(late.settings.clone()));
    assert_eq!(test.blackholes_at(2), ["10.0.0.0/30", "192.0.2.2/32"]);
    test.up(&late);
    assert_eq!(test.blackholes_at(2), ["192.0.2.2/32"]);
}

#[test]
fn routes_come_before_end_of_rib_and_again_after_a_refresh() {
    let upstream = taker(2, 64500);
    let mut test = start(std::slice::from_ref(&upstream));
    test.down(2);
    for number in 0..5000 {
        let host = Prefix::host([10, 0, (number >> 8) as u8, number as u8].into());
        let six = prefix(&format!("2001:db8::{number:x}"));
        for prefix in [host, six] {
            test.rib.blackholes_mut().insert(prefix, operator());
        }
    }
    test.enqueue(2, SessionEvent::Up(upstream.session));
    test.received(2).is_stalled = true;
    test.flush();
    assert!(test.table(2).ends_of_rib.is_empty());
    test.received(2).is_stalled = false;
    test.flush();
    assert_eq!(test.table(2).ends_of_rib, [10_000]);
    assert!(test.received(2).updates < 40);
    test.hold("10.0.0.1", operator());
    assert_eq!(test.table(2).announcements, 10_000);
    test.handle(2, SessionEvent::Refresh(AddressFamily::Ipv6));
    assert_eq!(test.table(2).announcements, 15_000);
    test.reload(|settings| settings.blackhole_prefixes = None);
    assert!(test.blackholes_at(2).is_empty());
}

#[test]
fn a_restarting_customer_keeps_its_blackholes_until_its_end_of_rib_or_its_time() {
    let router = restarting(customer(4));
    let mut test = start(&[taker(2, 64500), router.clone()]);
    test.tag(4, "10.1.0.1", &[65001], TAGGED);
    test.tag(4, "10.1.0.2", &[65001], TAGGED);
    test.down(4);
    test.wait(30);
    test.up(&router);
    test.tag(4, "10.1.0.2", &[65001], TAGGED);
    assert_eq!(test.table(2).announcements, 2);
    assert_eq!(test.blackholes_at(2), ["10.1.0.1/32", "10.1.0.2/32"]);
    test.handle(4, SessionEvent::EndOfRib(AddressFamily::Ipv4));
    assert_eq!(test.blackholes_at(2), ["10.1.0.2/32"]);
    test.down(4);
    test.wait(61);
    assert!(test.blackholes_at(2).is_empty());
}

#[test]
fn a_reload_changes_terms_bounds_and_customers() {
    let mut test = start(&[taker(2, 64500), neighbor(3, 64501), neighbor(4, 65001)]);
    test.hold("10.0.0.1", operator());
    test.tag(4, "10.1.0.1", &[65001], TAGGED);
    test.reload(|settings| {
        let terms = BlackholeTerms {
            communities: vec![666],
            next_hop: Some(host(66)),
            ..BlackholeTerms::default()
        };
        settings.neighbors[0].blackhole = None;
        settings.neighbors[1].blackhole = Some(terms.into());
        settings.neighbors[2].customer = Some(acme(3));
    });
    assert!(test.blackholes_at(2).is_empty());
    assert_eq!(test.blackholes_at(3), ["10.0.0.1/32", "10.1.0.1/32"]);
    test.reload(|settings| {
        let terms = settings.neighbors[1].blackhole.as_mut().unwrap();
        Arc::make_mut(terms).communities = vec![667];
        settings.neighbors[2].observed = true;
    });
    assert_eq!(
        test.table(3).lines(),
        ["10.0.0.1/32 via 192.0.2.66 path 65000 0:667"]
    );
    test.reload(|settings| {
        settings.blackhole_prefixes = Some([prefix("10.9.0.0/16")].into_iter().collect());
        settings.neighbors[2].observed = false;
    });
    assert_eq!(test.blackholes_at(3), ["10.1.0.1/32"]);
    test.reload(|settings| drop(settings.neighbors.pop()));
    assert!(test.blackholes_at(3).is_empty());
}
