//! Tests that no corrupted message causes a panic, or a result that depends on TCP segmentation.

use floodwall_bgp::{FsmState, Message, SessionEvent};
use floodwall_testkit::bgp::*;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::encoding::{full_two_octet_update, full_update};

pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(4271),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// Generates a valid message with octets changed, added or removed, and its length corrected.
fn corrupted() -> impl Strategy<Value = Vec<u8>> {
    let valid = vec![
        full_update(),
        full_two_octet_update(),
        update(&unreach("000286 0f0000fbf00000000101200020010db8")),
        message(
            2,
            &format!("0002 080a 000e {BASICS} 400304c6336401 18c00002"),
        ),
        open("04 fde8 005a c0000202", &format!("{FAMILIES} 41040000fde8")),
        message(
            1,
            "04 fde8 005a c0000202 ff ff 0014 02 0011 010400010085 4006812c00018580 ef0150",
        ),
        update(&unreach("000180 88 000100 000111 0000fbf000000001 c00002")),
        announce(
            RULE,
            &format!(
                "{BASICS} c01707 000700030401aa c02808 05000500010001aa c08008 0000fbf040010100 \
             e0ff0a 010a0000fbf0c6336409"
            ),
        ),
        message(3, "0602 03 627965"),
    ];
    let edit = (any::<Index>(), 0..8, prop_oneof![any::<u8>(), 0..20u8]);
    (select(valid), prop::collection::vec(edit, 1..4)).prop_map(|(mut bytes, edits)| {
        for (offset, kind, octet) in edits {
            let offset = 18 + offset.index(bytes.len() - 18);
            match kind {
                0 => bytes.insert(offset, octet),
                1 => _ = bytes.remove(offset),
                _ => bytes[offset] = octet,
            }
        }
        let length = (bytes.len() as u16).to_be_bytes();
        bytes[16..18].copy_from_slice(&length);
        bytes
    })
}

proptest! {
    #![proptest_config(seeded(4000))]

    #[test]
    fn a_corrupted_message_is_handled_or_reported(
        bytes in corrupted(),
        start in 0..4usize,
        cut in 1..40usize,
    ) {
        let start = [
            with_drafts,
            ScriptedSession::external,
            ScriptedSession::two_octet,
            || ScriptedSession::connected(drafts_config()),
        ][start];
        let (mut whole, mut pieces) = (start(), start());
        let events = whole.feed(&bytes);
        let in_pieces: Vec<_> = bytes
            .chunks(cut)
            .flat_map(|piece| pieces.feed(piece))
            .collect();
        prop_assert_eq!(&events, &in_pieces);
        if whole.neighbor.state() == FsmState::Active {
            prop_assert!(!whole.error().contains(char::is_control));
        }
        if let Ok((_, rest)) = Message::decode(&bytes) {
            prop_assert!(rest.is_empty());
        }
    }

    #[test]
    fn what_is_accepted_can_be_passed_on_unchanged(bytes in corrupted()) {
        let mut script = with_drafts();
        if let [SessionEvent::Update(update)] = &script.feed(&bytes)[..]
            && let Some(first) = &update.announced
        {
            let mut expected = (*first.attributes).clone();
            expected.local_pref.get_or_insert(100);
            expected.unknown.sort_by_key(|attribute| attribute.code);
            script.announce(&first.attributes, &first.rules).unwrap();
            let wire = script.written();
            let second = script.feed_update(&wire);
            prop_assert_eq!((path(&second), rules(&second)), (&expected, rules(update)));
        }
    }
}
