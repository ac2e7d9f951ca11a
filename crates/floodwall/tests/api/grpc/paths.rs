//! Tests adding, listing and deleting paths.

use floodwall_testkit::e2e::{ensure, eventually};
use rustix::process::Signal;
use serde_json::json;

use super::client::*;
use super::{
    action, component, destination, drop_rule, family, held, prefix_route, rate, route, rule, start,
};

const BLACKHOLE: u64 = 0xffff_029a;
/// 65001:777, which FastNetMon gives a whole subnet.
const UNMARKED: u64 = 0xfde9_0309;

#[test]
fn a_typed_rule_is_listed_as_it_was_added_and_in_binary() {
    let (daemon, address) =
        start("[[neighbor]]\naddress = '127.0.0.2'\nasn = 65001\npassive = true\n");
    let client = Client::connect(address, None);
    let path = rule(
        &[destination("198.18.0.1"), component(6, 0x91, 11211)],
        &[rate(125_000.0)],
    );
    let uuid = client.add_for_uuid(path.clone());
    daemon.text("rule add dst 198.18.0.2 then drop");
    assert_eq!(
        held(&daemon)[0],
        "dst 198.18.0.1 sport 11211 then limit 1Mbit/s: [grpc]"
    );

    let listed = client.list(133).unwrap();
    let [ours, operators] = [0, 1].map(|index| values(&listed[index], &[1, 2]).remove(0));
    assert_eq!(values(&ours, &[1]), values(&path, &[3, 1]));
    assert_eq!(values(&ours, &[2, 14]), values(&path, &[3, 2, 14]));
    assert_eq!(
        (values(&ours, &[16]), values(&ours, &[15]).len()),
        (vec![uuid], 0)
    );
    assert_eq!(values(&operators, &[15]), [b"0.0.0.0"]);

    let only = message(4, &[field(1, "198.18.0.1/32"), number(2, 1)]);
    let binary = client
        .call("ListPath", &[family(3, 133), only, number(9, 1)])
        .unwrap();
    let hex_at = |tag| {
        Vec::from_iter(
            values(&binary.concat(), &[1, 2, tag])
                .iter()
                .map(hex::encode),
        )
    };
    assert_eq!(hex_at(20), ["0a0120c612000106912bcb"]);
    let attributes = [
        "40010100",
        "800e1000018500000a0120c612000106912bcb",
        "c010088006000047f42400",
    ];
    assert_eq!(
        (hex_at(21), hex_at(1).len()),
        (attributes.map(String::from).into(), 0)
    );

    let counts = client
        .call("GetTable", &[number(1, 1), family(2, 133)])
        .unwrap();
    assert_eq!(
        counts,
        [[number(1, 2), number(2, 2), number(3, 2)].concat()]
    );
    let peer = client.call("ListPeer", &[]).unwrap().remove(0);
    // An external neighbour that is administratively up, as version 4 numbers them.
    assert_eq!(
        [values(&peer, &[1, 2, 7]), values(&peer, &[1, 5, 15])],
        [[[2]], [[1]]]
    );
    assert_eq!(
        values(&client.call("GetBgp", &[]).unwrap()[0], &[1, 2]),
        [b"192.0.2.1"]
    );
}

#[test]
fn binary_paths_are_added_and_withdrawn() {
    let (daemon, address) = start("");
    let client = Client::connect(address, None);
    let path = |family, nlri, attributes: &str, is_withdraw| {
        let attributes = attributes
            .split(' ')
            .flat_map(|it| field(21, hex::decode(it).unwrap()));
        let nlri = field(20, hex::decode(nlri).unwrap());
        message(
            3,
            &[family, nlri, attributes.collect(), number(5, is_withdraw)],
        )
    };
    let ipv6 = message(9, &[number(1, 2), number(2, 1)]);
    let paths = |is_withdraw| {
        let reach = "800e1a000201100100000000000000000000000000000100".to_owned() + "2020010db8";
        [
            // FastNetMon gives a port two octets.
            path(
                family(9, 133),
                "0a0120c61200010691007b",
                "40010102 c010088006000000000000",
                is_withdraw,
            ),
            path(
                family(9, 1),
                "20c6120002",
                "40010102 400304c0000242 c00804fde9029a",
                is_withdraw,
            ),
            path(
                ipv6.clone(),
                "3020010db80001",
                &format!("{reach} d0080004fde9029a"),
                is_withdraw,
            ),
        ]
    };
    paths(0)
        .into_iter()
        .for_each(|path| drop(client.add_for_uuid(path)));
    let expected = [
        "dst 198.18.0.1 sport 123 then drop: [grpc]",
        "198.18.0.2/32: [grpc]",
        "2001:db8:1::/48: [grpc]",
    ];
    assert_eq!(held(&daemon), expected);
    assert_eq!(
        values(&client.list(1).unwrap()[0], &[1, 2, 2, 4, 1]),
        [b"192.0.2.66"]
    );
    // A typed deletion finds the rule in its other encoding, and a withdrawal may be repeated.
    client
        .delete(rule(
            &[destination("198.18.0.1"), component(6, 1, 123)],
            &[],
        ))
        .unwrap();
    assert_eq!(held(&daemon), expected[1..]);
    paths(1)
        .into_iter()
        .for_each(|path| drop(client.add(path).unwrap()));
    assert_eq!(held(&daemon), [""; 0]);
}

#[test]
fn what_is_not_understood_is_refused_and_adds_nothing() {
    let (daemon, address) = start("");
    let client = Client::connect(address, None);
    let host = || destination("198.18.0.1");
    let with_component = |other| rule(&[host(), other], &[rate(0.0)]);
    let with_field = |other| rule(&[host()], &[other]);
    let prefix = |more: &[Vec<u8>]| message(1, &[message(1, &[number(1, 2), more.concat()])]);
    let binary = |afi, nlri| {
        let family = message(9, &[number(1, afi), number(2, 133)]);
        message(3, &[family, field(20, hex::decode(nlri).unwrap())])
    };
    for (path, words) in [
        (
            with_component(message(1, &[message(2, &[number(1, 15)])])),
            "a component has member 2",
        ),
        (with_component(message(1, &[])), "a component is empty"),
        (with_component(field(2, "more")), "FlowSpecNLRI has field 2"),
        (
            with_component(component(13, 1, 7)),
            "component `flow-label`",
        ),
        (
            with_component(component(261, 1, 7)),
            "`type` cannot be as large as 261",
        ),
        (with_component(component(5, 7, 0)), "`true` or `false`"),
        (with_component(component(11, 1, 64)), "reserved bits"),
        (with_component(host()), "component `dst` twice"),
        (
            with_component(prefix(&[field(3, "192.0.2.1")])),
            "no `prefix_len`",
        ),
        (
            with_component(prefix(&[number(2, 32), field(3, "2001:db8::")])),
            "not an IPv4 prefix",
        ),
        (
            with_field(action(7, &[number(1, 5)])),
            "community has member 7",
        ),
        (
            with_field(action(15, &[number(3, 5)])),
            "TrafficRateExtended has field 3",
        ),
        (
            with_field(action(17, &[number(1, 65546)])),
            "`asn` cannot be as large",
        ),
        (
            with_field(action(1, &[number(1, 0x80), field(2, [0x7f; 7])])),
            "action that floodwall does not know",
        ),
        (
            with_field(message(2, &[message(18, &[])])),
            "an attribute has member 18",
        ),
        (with_field(field(21, [0xc0, 99, 0])), "attribute 99"),
        (
            with_field(field(21, [0xc0, 16, 4, 0x80, 6, 0, 0])),
            "wrong length",
        ),
        (
            with_field([rate(1.0), rate(2.0)].concat()),
            "attribute 16 twice",
        ),
        (with_field(rate(f32::NAN)), "not a number"),
        (with_field(number(18, 1)), "ADD-PATH"),
        (with_field(family(9, 1)), "`family` is ipv4"),
        (with_field(family(9, 70)), "SAFI 70"),
        (binary(1, "060120c612000100"), "`nlri_binary` is malformed"),
        (binary(2, "0401181012"), "offset"),
        (message(3, &[family(9, 133)]), "needs one `nlri`"),
        (field(3, [0xff]), "malformed"),
    ] {
        expect_error(client.add(path), INVALID_ARGUMENT, words);
    }
    for (path, words) in [
        (
            with_component(component(20, 1, 7)),
            "declares its component type 20",
        ),
        (rule(&[component(3, 1, 6)], &[rate(0.0)]), "broad"),
        (
            prefix_route("198.18.0.0", 31, UNMARKED),
            "blackhole-communities",
        ),
        (route("100.64.0.1", UNMARKED), "[blackhole] prefixes"),
        (route("100.64.0.1", BLACKHOLE), "[blackhole] prefixes"),
    ] {
        expect_error(client.add(path), FAILED_PRECONDITION, words);
    }
    expect_error(
        client.add(field(3, vec![0; 5 << 20])),
        OUT_OF_RANGE,
        "too large",
    );
    expect_error(
        client.call("AddPeer", &[]),
        UNIMPLEMENTED,
        "floodwall reload",
    );
    assert_eq!(held(&daemon), [""; 0]);

    // No damaged deletion is taken for one of everything.
    client.add(drop_rule("198.18.0.1")).unwrap();
    for request in [
        message(4, &[]),
        message(3, &[]),
        field(5, "short"),
        field(6, "new"),
        number(1, 3),
    ] {
        expect_error(client.call("DeletePath", &[request]), INVALID_ARGUMENT, "");
    }
    assert_eq!(held(&daemon).len(), 1);
}

#[test]
fn only_a_route_to_more_than_one_host_needs_a_mark() {
    let (daemon, address) = start("");
    let client = Client::connect(address, None);
    let network = || client.add(prefix_route("198.18.2.0", 24, UNMARKED));
    client.add(route("198.18.0.1", UNMARKED)).unwrap();
    expect_error(network(), FAILED_PRECONDITION, "a network's traffic");
    assert_eq!(held(&daemon), ["198.18.0.1/32: [grpc]"]);
    daemon.edit_config("[grpc]\n", "[grpc]\nblackhole-communities = '65001:777'\n");
    daemon.text("reload");
    network().unwrap();
    assert_eq!(held(&daemon)[1], "198.18.2.0/24: [grpc]");
}

#[test]
fn a_request_that_would_swell_in_memory_is_refused() {
    let (_daemon, address) = start("");
    let client = Client::connect(address, None);
    let empty = |tag, count| field(tag, "").repeat(count);
    let withdrawal = rule(
        &[destination("198.18.0.1")],
        &[number(5, 1), empty(2, 70_000)],
    );
    let long_name = [field(2, "v".repeat(256)), drop_rule("198.18.0.1")];
    for (method, request, words) in [
        ("AddPath", withdrawal.clone(), "over 131072 octets"),
        ("AddPathStream", withdrawal, "over 131072 octets"),
        ("AddPathStream", empty(3, 200_001), "over 200000 fields"),
        ("AddPathStream", long_name.concat(), "`vrf_id` has over"),
        ("ListPath", empty(4, 70_000), "over 131072 octets"),
    ] {
        expect_error(client.call(method, &[request]), INVALID_ARGUMENT, words);
    }
    // A stream's message may be longer than any of its paths.
    let path = rule(
        &[destination("198.18.0.1")],
        &[number(5, 1), empty(2, 40_000)],
    );
    client.call("AddPathStream", &[path.repeat(2)]).unwrap();
}

#[test]
fn a_caller_deletes_only_its_own_paths_even_after_a_restart() {
    let (mut daemon, address) = start("");
    let secret = daemon.text("token add noc");
    let connect = || {
        (
            Client::connect(address, None),
            Client::connect(address, None).with_token(&secret),
        )
    };
    let (local, noc) = connect();
    daemon.text("rule add dst 198.18.0.1 then limit 8kbit/s");
    daemon.text("blackhole add 198.18.0.9");
    for client in [&local, &noc] {
        client.add(drop_rule("198.18.0.1")).unwrap();
        client.add(route("198.18.0.9", BLACKHOLE)).unwrap();
    }
    daemon.expect_log("is also held by the operator, whose actions apply");
    let replaced = local.add_for_uuid(rule(&[destination("198.18.0.2")], &[rate(5.0)]));
    let uuids =
        [drop_rule("198.18.0.2"), route("198.18.0.8", BLACKHOLE)].map(|it| local.add_for_uuid(it));
    daemon.end_with(Signal::KILL);
    daemon.restart();

    let (local, noc) = connect();
    let by_uuid = |client: &Client, uuid| client.call("DeletePath", &[field(5, uuid)]);
    expect_error(by_uuid(&local, &replaced), NOT_FOUND, "replaced");
    expect_error(
        noc.delete(drop_rule("198.18.0.2")),
        FAILED_PRECONDITION,
        "held by grpc",
    );
    for uuid in &uuids {
        expect_error(by_uuid(&noc, uuid), NOT_FOUND, "uuid");
        by_uuid(&local, uuid).unwrap();
    }
    let expect_holders = |of_rule: &str, of_blackhole: &str| {
        let rule = format!("dst 198.18.0.1 then limit 8kbit/s: [operator{of_rule}]");
        assert_eq!(
            held(&daemon),
            [rule, format!("198.18.0.9/32: [local{of_blackhole}]")]
        );
    };
    expect_holders(",grpc,grpc noc", ",grpc,grpc noc");
    local.call("DeletePath", &[family(3, 133)]).unwrap();
    expect_holders(",grpc noc", ",grpc,grpc noc");
    noc.call("DeletePath", &[]).unwrap();
    expect_holders("", ",grpc");
    local.delete(route("198.18.0.9", 0)).unwrap();
    expect_error(
        local.delete(route("198.18.0.9", 0)),
        FAILED_PRECONDITION,
        "another holder",
    );
    expect_holders("", "");
    let deletions = json!([{"detail": "from grpc"}, {"rule": "blackhole 198.18.0.9/32"}]);
    daemon.expect("log --actor noc --event deleted", deletions);
    daemon.end_with(Signal::KILL);
    daemon.restart();
    assert_eq!(
        held(&daemon),
        [
            "dst 198.18.0.1 then limit 8kbit/s: [operator]",
            "198.18.0.9/32: [local]"
        ]
    );
}

#[test]
fn a_stream_keeps_its_order_and_a_stalled_listing_holds_nothing_up() {
    let (daemon, address) = start("");
    let client = Client::connect(address, None);
    let host = |number: u32| format!("10.0.{}.{}", number >> 8, number & 255);
    let withdrawal = |number| rule(&[destination(&host(number))], &[super::number(5, 1)]);
    let mut stream = client.open("AddPathStream");
    (0..4000).for_each(|number| stream.send(&[drop_rule(&host(number))]));
    let limit = rule(&[destination(&host(0))], &[rate(1000.0)]);
    stream.send(&[
        withdrawal(0),
        withdrawal(1),
        withdrawal(1),
        drop_rule(&host(0)),
        limit,
    ]);
    stream.finish().unwrap();
    assert_eq!(
        daemon.json("rule list --address 10.0.0.0/31")[0]["rule"],
        "dst 10.0.0.0 then limit 8kbit/s"
    );

    // The listing is larger than HTTP/2's window and the daemon's buffers.
    let mut stalled = client.open("ListPath");
    stalled.send(&[family(3, 133), number(7, 1), number(8, 1)]);
    stalled.end_requests();
    assert_eq!(client.list(133).unwrap().len(), 3999);
    daemon.text("reload");
    client.call("DeletePath", &[]).unwrap();
    assert!((1..3999).contains(&stalled.outcome().unwrap().len()));

    // A stream's paths take effect before it ends, and it ends at the first error.
    let mut stream = client.open("AddPathStream");
    stream.send(&[drop_rule("10.0.0.1")]);
    eventually(|| ensure(held(&daemon).len() == 1, "the rule is missing"));
    stream.send(&[
        drop_rule("10.0.0.2"),
        drop_rule("host"),
        drop_rule("10.0.0.4"),
    ]);
    expect_error(stream.outcome(), INVALID_ARGUMENT, "path 3 of the stream");
    assert_eq!(held(&daemon).len(), 2);
}
