//! Tests of decoding MRT dumps.

use std::time::Duration;

use floodwall_capture::ReadError;
use floodwall_testkit::captures::files::gzip;
use floodwall_testkit::captures::messages::*;

use crate::{announced, decode};

const PEERS: &str = "c0000201 0001 76 0002 \
    00 c0000202 c0000202 fde8 03 c0000203 20010db8000000000000000000000003 0000fde9";

fn bgp4mp(subtype: u16, asns: &str, message: &[u8]) -> Vec<u8> {
    let message = hex::encode(message);
    let body = format!("{asns} 0000 0001 c0000201 c0000202 {message}");
    mrt_record(16, subtype, &body)
}

pub fn messages() -> Vec<u8> {
    let (narrow, wide) = ("fde8 fde9", "0000fde8 0000fde9");
    let with_path_id = announcement_with(FOUR_OCTET_PATH, &format!("7f000001 {}", rule(3)));
    let ipv6 = "0002 20010db8000000000000000000000001 20010db8000000000000000000000002";
    let update = hex::encode(announcement(4));
    let extended = format!("00000007 {wide} 0000 {ipv6} {update}");
    [
        mrt_record(16, 0, "fde8 fde9 0000 0001 c0000201 c0000202 0005 0006"),
        bgp4mp(1, narrow, &announcement_with(TWO_OCTET_PATH, &rule(1))),
        bgp4mp(7, wide, &announcement(2)),
        bgp4mp(9, wide, &with_path_id),
        mrt_record(17, 4, &extended),
    ]
    .concat()
}

pub fn table() -> Vec<u8> {
    let reach = |value| attribute("800e", value);
    let redirect = |value| with_length(&format!("c01008 0800000000000000 {}", reach(value)));
    let short = redirect("04 c6336401");
    let whole = redirect("000185 04 c6336402 00 03038106");
    let [one, two, three] = [1, 2, 3].map(rule);
    let dropping = with_length(&path(FOUR_OCTET_PATH));
    let generic =
        |subtype, rest: String| mrt_record(13, subtype, &format!("00000000 000185 {rest}"));
    [
        mrt_record(13, 1, PEERS),
        mrt_record(13, 2, "00000000 18c00002 0000"),
        mrt_record(13, 6, "00000000 000180 ff"),
        generic(
            6,
            format!("{one} 0002 0000 00000005 {short} 0001 00000006 {whole}"),
        ),
        generic(12, format!("00000001 {two} 0001 0000 00000007 {dropping}")),
        generic(
            12,
            format!("{three} 0001 0009 00000008 00000001 {dropping}"),
        ),
    ]
    .concat()
}

fn senders(decoded: &crate::Decoded) -> Vec<(Duration, String)> {
    let senders = decoded.senders.iter();
    let sender = |from: Option<_>| from.as_ref().map(ToString::to_string).unwrap_or_default();
    Vec::from_iter(senders.map(|seen| (seen.time, sender(seen.from))))
}

#[test]
fn recorded_messages_give_their_rules() {
    let decoded = decode(&gzip(&messages()));
    let expected = [
        (0, "192.0.2.1"),
        (0, "192.0.2.2"),
        (0, "192.0.2.1"),
        (7000, "2001:db8::1"),
    ];
    let expected = expected.map(|(nanos, from)| (Duration::new(1000, nanos), from.into()));
    assert_eq!(senders(&decoded), expected);
    assert_eq!(decoded.clean(), announced(1..=4));
}

#[test]
fn a_table_gives_a_rule_for_each_peer() {
    let decoded = decode(&table());
    let expected = [
        (5, "192.0.2.2"),
        (6, "2001:db8::3"),
        (7, "192.0.2.2"),
        (8, ""),
    ];
    let expected = expected.map(|(time, from)| (Duration::from_secs(time), from.into()));
    assert_eq!(senders(&decoded), expected);
    let next_hops = Vec::from_iter(decoded.actions.iter().map(|actions| actions.next_hop));
    let hop = |host| Some([198, 51, 100, host].into());
    assert_eq!(next_hops, [hop(1), hop(2), None, None]);
    let community = decoded.actions[2].extended_communities[0];
    assert_eq!(community.as_bytes(), bytes("8006000000000000"));
    assert_eq!(decoded.clean(), announced([1, 1, 2, 3]));
}

#[test]
fn a_bad_record_is_named_and_the_rest_read() {
    let file = [mrt_record(16, 4, "0000"), messages()].concat();
    let decoded = decode(&file[..file.len() - 1]);
    assert_eq!(
        decoded.malformed,
        ["record 1: its fields do not fit its length"]
    );
    assert_eq!(decoded.rules, announced(1..=3));
    assert!(matches!(decoded.error, Some(ReadError::CutOff { .. })));
}
