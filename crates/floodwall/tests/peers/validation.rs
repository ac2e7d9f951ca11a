//! Tests validation of a real peer's rules against its unicast routes.

use floodwall_testkit::e2e::Daemon;
use floodwall_testkit::host::isolate;

use crate::bird::Bird;
use crate::gobgp::GoBgp;
use crate::peering::{self, OTHER_ASN, RuleOriginator};

/// Checks that `rule` is valid only while the peer announces `route`; `unrelated` does not count.
fn follows_its_route(
    daemon: &Daemon,
    peer: &mut impl RuleOriginator,
    (input, rule): (&str, &str),
    [route, unrelated]: [&str; 2],
) {
    let expect = |state: &str| daemon.expect_rules(&[&format!("{state} 127.0.0.2 {rule}")]);
    peer.announce(unrelated);
    peer.announce(input);
    expect("invalid");
    peer.announce(route);
    expect("active");
    peer.withdraw(route);
    expect("invalid");
    peer.withdraw(input);
    daemon.expect_rules(&[]);
    peering::assert_never_down(daemon);
}

#[test]
fn birds_rules_follow_its_routes() {
    if !isolate() {
        return;
    }
    let mut bird = Bird::start(OTHER_ASN, "");
    let daemon = peering::connect(OTHER_ASN, "families = ['ipv4', 'ipv6', 'flow4', 'flow6']");
    follows_its_route(
        &daemon,
        &mut bird,
        (
            "flow4 { dst 198.51.100.1/32; }",
            "dst 198.51.100.1 then accept",
        ),
        ["198.51.100.0/24 blackhole", "203.0.113.0/24 blackhole"],
    );
    follows_its_route(
        &daemon,
        &mut bird,
        (
            "flow6 { dst 2001:db8:1::/64; }",
            "dst 2001:db8:1::/64 then accept",
        ),
        ["2001:db8:1::/48 blackhole", "2001:db8:2::/48 blackhole"],
    );
}

#[test]
fn gobgps_vpn_rules_follow_its_routes_of_the_same_rd() {
    if !isolate() {
        return;
    }
    let mut gobgp = GoBgp::start(OTHER_ASN);
    let daemon = peering::connect(OTHER_ASN, "families = ['vpnv4', 'vpnflow4']");
    follows_its_route(
        &daemon,
        &mut gobgp,
        (
            "ipv4-l3vpn-flowspec rd 65001:1 match destination 198.51.100.1/32 then discard",
            "rd 65001:1 dst 198.51.100.1 then drop",
        ),
        [
            "vpnv4 198.51.100.0/24 label 16 rd 65001:1 nexthop 192.0.2.2",
            "vpnv4 198.51.100.0/24 label 16 rd 65001:2 nexthop 192.0.2.2",
        ],
    );
}
