//! Fuzzes the BGP message decoder and the session state machine.
//!
//! An input is an octet of settings, the size of the chunks that the stream is fed in, and then
//! messages without their markers, which mutation would only spoil.

use floodwall_bgp::{
    Announcement, DraftExtensions, FsmState, Message, PathAttributes, SendError, SessionEvent,
    SocketCommand,
};
use floodwall_flowspec::Rule;
use floodwall_testkit::bgp::{self, BASICS, DROP, FAMILIES, RULE, ScriptedSession};

use crate::examples;
use crate::oracles::assert_printable;

const EXTERNAL: u8 = 1;
const TWO_OCTET: u8 = 2;
const DRAFTS: u8 = 4;
const RELAY_UNKNOWN: u8 = 8;
const RESET_ON_MALFORMED: u8 = 16;
const BEFORE_OPEN: u8 = 32;
/// With this setting, the input is used as the stream without adding markers.
const UNFRAMED: u8 = 64;

const MARKER: [u8; 16] = [0xff; 16];

fn speaker(settings: u8) -> ScriptedSession {
    let has = |bit| settings & bit != 0;
    let mut config = bgp::drafts_config();
    if !has(DRAFTS) {
        config.extensions = DraftExtensions::default();
    }
    config.relay_unknown = has(RELAY_UNKNOWN);
    config.reset_on_malformed = has(RESET_ON_MALFORMED);
    config.restart_time = Some(120);
    config.remote_asn = if has(EXTERNAL) { 64496 } else { 65000 };
    let mut capabilities = format!("{FAMILIES} 0600");
    if !has(TWO_OCTET) {
        capabilities += &format!("4104{:08x}", config.remote_asn);
    }
    match has(BEFORE_OPEN) {
        true => ScriptedSession::connected(config),
        false => ScriptedSession::established_with(config, &capabilities),
    }
}

/// Adds the markers, and shortens the last message to the input that is left.
fn framed(mut input: &[u8]) -> Vec<u8> {
    let mut stream = Vec::new();
    while let Some((&length, rest)) = input.split_first_chunk() {
        let length = usize::from(u16::from_be_bytes(length)).saturating_sub(18);
        let (body, rest) = rest.split_at(length.min(rest.len()));
        stream.extend(MARKER);
        stream.extend((body.len() as u16 + 18).to_be_bytes());
        stream.extend(body);
        input = rest;
    }
    stream
}

pub fn check(input: &[u8]) {
    let &[settings, cut, ref rest @ ..] = input else {
        return;
    };
    let stream = match settings & UNFRAMED {
        0 => framed(rest),
        _ => rest.to_vec(),
    };
    match Message::decode(&stream) {
        Ok((_, rest)) => assert!(rest.len() + 19 <= stream.len()),
        Err(error) => assert_printable(error),
    }
    let (mut whole, mut chunked) = (speaker(settings), speaker(settings));
    let events = whole.feed(&stream);
    let chunks = stream.chunks(usize::from(cut) + 1);
    let in_chunks = Vec::from_iter(chunks.flat_map(|chunk| chunked.feed(chunk)));
    assert_eq!(events, in_chunks, "it matters how the stream is cut");
    assert_eq!(whole.neighbor.state(), chunked.neighbor.state());

    let mut is_up = settings & BEFORE_OPEN == 0;
    for event in &events {
        assert_eq!(is_up, !matches!(event, SessionEvent::Up(_)), "{events:?}");
        is_up = !matches!(event, SessionEvent::Down(_));
        if let SessionEvent::Update(update) = event {
            update.errors.iter().for_each(assert_printable);
            (update.announced.iter()).for_each(|each| assert_can_be_relayed(each, settings));
        }
    }
    assert_eq!(is_up, whole.neighbor.state() == FsmState::Established);
    assert_hold_timer_closes(whole);
}

/// Asserts that accepted rules can be sent on, and that the next speaker decodes the same.
fn assert_can_be_relayed(Announcement { attributes, rules }: &Announcement, settings: u8) {
    let mut next = speaker(settings & (DRAFTS | RELAY_UNKNOWN));
    match next.neighbor.announce(next.now, attributes, rules) {
        Err(SendError::TooLong(_)) => return,
        sent => sent.unwrap(),
    }
    let mut expected = PathAttributes::clone(attributes);
    expected.local_pref.get_or_insert(100);
    expected.unknown.sort_by_key(|attribute| attribute.code);
    let wire = next.written();
    let update = next.feed_update(&wire);
    assert_eq!(update.errors, []);
    let again = update.announced.unwrap();
    // The next speaker is not sent AS4_PATH or AS4_AGGREGATOR, and so not their Partial bits.
    if settings & TWO_OCTET != 0 {
        expected.partial = again.attributes.partial;
    }
    assert_eq!((&*again.attributes, &again.rules), (&expected, rules));
}

/// Asserts that a silent neighbour's session is closed, with a reason and only whole messages.
fn assert_hold_timer_closes(mut speaker: ScriptedSession) {
    if speaker
        .neighbor
        .session()
        .is_some_and(|up| up.hold_time == 0)
    {
        return;
    }
    let mut sent = speaker.written();
    speaker.wait(300);
    let Some(SocketCommand::Close { final_bytes, .. }) = speaker.neighbor.poll_command() else {
        panic!("it is still {}", speaker.neighbor.state());
    };
    sent.extend(final_bytes);
    bgp::messages(&sent);
    assert_printable(speaker.error());
}

pub fn seeds() -> Vec<Vec<u8>> {
    let unmarked = |messages: &[Vec<u8>]| {
        let bodies = messages.iter().flat_map(|each| &each[MARKER.len()..]);
        Vec::from_iter(bodies.copied())
    };
    let seed = |settings, messages: &[Vec<u8>]| [vec![settings, 6], unmarked(messages)].concat();
    let mut seeds = Vec::new();
    for Rule { nlri, attributes } in examples::rules() {
        let mut sender = speaker(DRAFTS);
        let path = PathAttributes {
            rule: attributes,
            ..PathAttributes::default()
        };
        if sender.neighbor.announce(sender.now, &path, &[nlri]).is_ok() {
            seeds.push(seed(DRAFTS | RELAY_UNKNOWN, &[sender.written()]));
        }
    }
    // The tests' hex strings are attributes, their values or capabilities. Each is tried as all.
    for digits in examples::octets("bgp").into_iter().map(hex::encode) {
        let updates = [
            bgp::announce(RULE, &format!("{BASICS} {DROP} {digits}")),
            bgp::announce(RULE, &format!("{digits} {BASICS}")),
            bgp::update(&format!("{} {BASICS}", bgp::reach(&digits))),
            bgp::update(&bgp::unreach(&digits)),
        ];
        let others = (1..=5).map(|kind| bgp::message(kind, &digits));
        for message in updates.into_iter().chain(others) {
            let kinds = [DRAFTS, TWO_OCTET, EXTERNAL];
            seeds.extend(kinds.map(|settings| seed(settings, std::slice::from_ref(&message))));
        }
        if digits.len() < 300 {
            let open = bgp::open("04 fde8 005a c0000202", &format!("{FAMILIES} {digits}"));
            let update = bgp::announce(RULE, BASICS);
            let messages = [open, bgp::keepalive(), update];
            seeds.push(seed(BEFORE_OPEN | DRAFTS, &messages));
        }
    }
    seeds
}
