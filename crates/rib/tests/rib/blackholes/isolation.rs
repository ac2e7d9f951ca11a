//! Tests that a customer cannot weaken other holders' blackholes, or keep the RIB busy with them.

use super::*;

/// An upstream discards a route that has the upstream's own AS in its path.
#[test]
fn a_customers_path_never_replaces_that_of_a_blackhole_added_here() {
    for party in [
        BlackholeParty::Operator,
        BlackholeParty::Customer("acme".into()),
        BlackholeParty::Token("detector".into()),
    ] {
        let mut test = start(&[taker(2, 64500), customer(4)]);
        test.hold("10.1.0.1", BlackholeHold::local(holder(party), None, false));
        test.tag(4, "10.1.0.1", &[65001, 64500], TAGGED);
        let expected = ["10.1.0.1/32 via 192.0.2.1 path 65000 65535:666"];
        assert_eq!(test.table(2).lines(), expected);
    }
}

/// A customer can connect to any address on which we listen.
#[test]
fn the_address_that_a_customer_connects_to_limits_only_its_own_blackholes() {
    let router = customer(4);
    let mut test = start(&[taker(2, 64500), router.clone()]);
    test.hold("10.1.0.0/30", operator());
    test.tag(4, "10.1.0.0/24", &[65001], TAGGED);
    test.up(&router.with_session(|it| it.local_address = "10.1.0.1".parse().ok()));
    test.tag(4, "10.1.0.0/24", &[65001], TAGGED);
    test.hold("10.1.0.1", operator());
    for _ in 0..2 {
        assert_eq!(test.blackholes_at(2), ["10.1.0.0/30", "10.1.0.1/32"]);
        assert!(test.refusal("10.1.0.0/24").contains("BGP session"));
        test.reload(|_| {});
    }
}

#[test]
fn repeated_refreshes_are_answered_once_a_second() {
    let mut test = start(&[customer(4)]);
    test.hold("10.0.0.1", operator());
    for _ in 0..10 {
        test.handle(4, SessionEvent::Refresh(AddressFamily::Ipv4));
    }
    assert_eq!(test.table(4).announcements, 2);
    for _ in 0..2 {
        test.wait(1);
        assert_eq!(test.table(4).announcements, 3);
    }
}
