//! Tests the decoding of unicast routes.

use floodwall_bgp::{
    AddressFamily, AsPath, Destination, ErrorHandling, SessionEvent, UnicastUpdate,
};
use floodwall_testkit::bgp::*;

const NEXT_HOP: &str = "400304c6336401";
const V6_HOP: &str = "20010db8000000000000000000000001";
const RD: &str = "0000fbf000000001";

fn plain(withdrawn: &str, attributes: &str, announced: &str) -> Vec<u8> {
    let counted = |field| format!("{:04x} {field}", bytes(field).len());
    message(
        2,
        &format!("{} {} {announced}", counted(withdrawn), counted(attributes)),
    )
}

fn texts(destinations: &[Destination]) -> Vec<String> {
    destinations.iter().map(Destination::to_string).collect()
}

#[track_caller]
fn routes(input: &[u8]) -> UnicastUpdate {
    match &ScriptedSession::internal().feed(input)[..] {
        [SessionEvent::Routes(routes)] => routes.clone(),
        other => panic!("not just routes: {other:?}"),
    }
}

#[test]
fn plain_routes_come_with_their_path() {
    let attributes = format!("40010100 40020a 0202 0000fbf0 00011170 {NEXT_HOP} 800904c0000208");
    let routes = routes(&plain(
        "00 080a",
        &attributes,
        "18c00002 20c0000201 17c63365",
    ));
    assert_eq!(texts(&routes.withdrawn), ["0.0.0.0/0", "10.0.0.0/8"]);
    assert_eq!(
        texts(&routes.announced),
        ["192.0.2.0/24", "192.0.2.1/32", "198.51.100.0/23"]
    );
    let path = routes.attributes.unwrap();
    assert_eq!(path.as_path, AsPath::sequence([64496, 70000]));
    assert_eq!(path.originator_id, Some([192, 0, 2, 8].into()));
}

#[test]
fn every_family_is_announced_and_withdrawn() {
    use AddressFamily::{Ipv4, Ipv6, Vpnv4, Vpnv6};
    let host = "20010db8000000000000000000000002";
    for (family, code, hop, route, text) in [
        (
            Ipv4,
            "000101",
            "c6336401".into(),
            "18c00002".into(),
            "192.0.2.0/24",
        ),
        (Ipv4, "000101", V6_HOP.into(), "00".into(), "0.0.0.0/0"),
        (
            Ipv6,
            "000201",
            V6_HOP.repeat(2),
            format!("80{host}"),
            "2001:db8::2/128",
        ),
        (
            Vpnv4,
            "000180",
            "00".repeat(12),
            format!("58 000101 {RD}"),
            "rd 64496:1 0.0.0.0/0",
        ),
        (
            Vpnv6,
            "000280",
            "00".repeat(24),
            format!("d8 000101 {RD} {host}"),
            "rd 64496:1 2001:db8::2/128",
        ),
    ] {
        let reach = reach(&format!("{code} {:02x} {hop} 00 {route}", hop.len() / 2));
        let announced = routes(&update(&format!("{reach} {BASICS}"))).announced;
        assert_eq!(texts(&announced), [text]);
        assert_eq!(announced[0].family(), family);
        let withdrawal = routes(&update(&unreach(&format!("{code} {route}"))));
        assert_eq!(withdrawal.withdrawn, announced);
        assert_eq!(withdrawal.attributes, None);
    }
}

#[test]
fn labels_never_change_which_route_is_meant() {
    for labels in [
        "000101",
        "000100",
        "800000",
        "000000",
        "123450",
        "ffffff",
        "000100 000111",
        "003e80 003e90 000031",
    ] {
        let route = format!(
            "{:02x} {labels} {RD} c00002",
            8 * bytes(labels).len() + 64 + 24
        );
        let reach = reach(&format!("000180 0c {} 00 {route}", "00".repeat(12)));
        let both = routes(&update(&format!(
            "{reach} {} {BASICS}",
            unreach(&format!("000180 {route}"))
        )));
        assert_eq!(
            texts(&both.announced),
            ["rd 64496:1 192.0.2.0/24"],
            "{labels}"
        );
        assert_eq!(both.withdrawn, both.announced);
    }
}

#[test]
fn an_error_withdraws_routes_and_rules_alike() {
    let rule = reach(&format!("000185 00 00 {RULE}"));
    for faulty in [
        "",
        "400303 c63364",
        &format!("{NEXT_HOP} c00803 000000"),
        &format!("{NEXT_HOP} c0"),
    ] {
        let input = plain(
            "080a",
            &format!("{rule} {BASICS} {faulty}"),
            "18c00002 18c63364",
        );
        let events = ScriptedSession::internal().feed(&input);
        let [SessionEvent::Update(update), SessionEvent::Routes(routes)] = &events[..] else {
            panic!("{events:?}");
        };
        assert_eq!(error_handling(update), [ErrorHandling::TreatAsWithdraw]);
        assert_eq!(update.announced, None);
        assert_eq!(update.withdrawn, [flow4(RULE)]);
        assert_eq!(
            texts(&routes.withdrawn),
            ["10.0.0.0/8", "192.0.2.0/24", "198.51.100.0/24"]
        );
        assert!(routes.announced.is_empty() && routes.attributes.is_none());
        let reason = &update.errors[0].reason;
        assert!(reason.ends_with("route 192.0.2.0/24 and 1 more"));
        assert_eq!(update.errors[0].update.as_deref(), Some(&input[19..]));
    }
}

#[test]
fn errors_in_rule_attributes_do_not_affect_routes() {
    let attributes = format!("{BASICS} {NEXT_HOP} c01008 800600007fc00000 c0ff01 00 c02301 00");
    let events = with_drafts().feed(&plain("", &attributes, "18c00002"));
    assert!(matches!(&events[..], [SessionEvent::Routes(routes)] if routes.announced.len() == 1));
}

#[test]
fn an_as_path_gives_its_origin_and_can_be_prepended() {
    for (wire, origin, prepended) in [
        ("400200", None, "65000"),
        (
            "40020a 0202 0000fbf0 0000fbf1",
            Some(64497),
            "65000 64496 64497",
        ),
        (
            "40020c 0301 0000fdf2 0201 0000fbf0",
            Some(64496),
            "65000 64496",
        ),
        ("400206 0301 0000fdf2", None, "65000"),
        ("400206 0101 0000fbf0", None, "65000 {64496}"),
    ] {
        let update = decode_internal(&announce(RULE, &format!("40010100 {wire}")));
        let as_path = &path(&update).as_path;
        assert_eq!(as_path.origin_asn(), origin);
        assert_eq!(as_path.prepended(65000).to_string(), prepended);
    }
}
