//! Tests route refresh, and UPDATEs that are encoded once for many neighbours.

use bytes::Bytes;
use floodwall_bgp::{
    ConnectionSide, Message, MessageCounts, PathAttributes, SendError, SessionEvent, SocketCommand,
    StopReason, UpdateEncoding,
};
use floodwall_flowspec::{Family, Nlri};
use floodwall_testkit::bgp::*;
use proptest::prelude::*;

use crate::corruption::seeded;

/// Returns a rule with this many ports.
fn rule(ports: usize) -> Nlri {
    flow4(&format!(
        "{:04x} 05 {}817b",
        0xf001 + 2 * ports,
        "0135".repeat(ports - 1)
    ))
}

#[test]
fn a_refresh_is_asked_only_of_those_who_offer_it() {
    let mut script = ScriptedSession::established_with(config(1), "010400010085 010400020001 0200");
    script.neighbor.request_refresh(script.now).unwrap();
    assert_eq!(
        script.written(),
        [message(5, "00020001"), message(5, "00010085")].concat()
    );
    let mut script = ScriptedSession::internal();
    assert_eq!(
        script.neighbor.request_refresh(script.now),
        Err(SendError::NoRouteRefresh)
    );
    assert_eq!(
        script.feed(&message(5, "0001ff85")),
        [SessionEvent::Refresh(Family::Flow4.into())]
    );
    assert_eq!(script.feed(&message(5, "00190046")), []);
}

#[test]
fn the_longest_rule_needs_extended_messages() {
    for (offer, fits) in [("", false), ("0601 00", false), ("0600", true)] {
        let mut script =
            ScriptedSession::established_with(config(1), &format!("{FAMILIES} {offer}"));
        let sent = script.announce(&PathAttributes::default(), &[rule(2047)]);
        assert_eq!((sent.is_ok(), script.written().len() > 4096), (fits, fits));
    }
}

#[test]
fn shared_bytes_are_not_copied_nor_cut_by_other_messages() {
    let first = announce(RULE, BASICS);
    let shared = Bytes::from(first.repeat(3));
    let send = |script: &mut ScriptedSession| {
        let messages = shared.clone();
        script.neighbor.send_encoded(script.now, messages).unwrap()
    };
    for written in 0..shared.len() {
        let mut script = ScriptedSession::established_with(config(1), "010400010085 0200");
        send(&mut script);
        assert_eq!(
            script.neighbor.output(ConnectionSide::Accepted).as_ptr(),
            shared.as_ptr()
        );
        script.mark_written(written);
        script.neighbor.request_refresh(script.now).unwrap();
        script.wait(30);
        assert!(!script.neighbor.is_drained());
        let rest = [script.written(), script.written()].concat();
        assert_eq!(rest, [&shared[written..], &message(5, "00010085")].concat());
        let MessageCounts { messages, updates } = script.neighbor.message_stats().sent;
        assert_eq!((messages, updates), (6, 3));

        send(&mut script);
        script.mark_written(written);
        script
            .neighbor
            .stop(script.now, &StopReason::Shutdown(None));
        let unfinished = &shared[written..written.next_multiple_of(first.len())];
        let side = ConnectionSide::Accepted;
        let final_bytes = [unfinished, &message(3, "0602")].concat();
        assert_eq!(
            script.neighbor.poll_command(),
            Some(SocketCommand::Close { side, final_bytes })
        );
    }
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn messages_are_full_and_what_fits_can_be_withdrawn(
        sizes in prop::collection::vec(prop_oneof![1..20usize, 1..2048usize], 0..120),
        communities in prop_oneof![0..100u32, 900..1100u32, 16000..17000u32],
        extended_messages: bool,
    ) {
        let encoding = UpdateEncoding {
            four_octet_as: true,
            extended_messages,
            ..UpdateEncoding::default()
        };
        let longest = if extended_messages { 65535 } else { 4096 };
        let mut attributes = PathAttributes::default();
        attributes.rule.communities = (0..communities).collect();
        let announcing = encoding.announcement_packer(Family::Flow4, &attributes);
        let sent: Vec<_> = sizes
            .into_iter()
            .map(rule)
            .filter(|rule| announcing.fits(rule))
            .collect();
        for packer in [announcing, encoding.withdrawal_packer(Family::Flow4)] {
            let (mut wire, mut received) = (Vec::new(), Vec::new());
            packer.pack(&sent, &mut wire);
            let mut rest = &wire[..];
            while let Ok((Message::Update(update), after)) = Message::decode(rest) {
                let length = rest.len() - after.len();
                prop_assert!(length <= longest && update.errors.is_empty());
                prop_assert!(update.announced.is_none() || path(&update) == &attributes);
                let before = received.len();
                received.extend(update.withdrawn);
                received.extend(update.announced.into_iter().flat_map(|some| some.rules));
                prop_assert!(length <= 4096 || received.len() == before + 1);
                let next = sent.get(received.len());
                prop_assert!(next.is_none_or(|next| length + next.as_bytes().len() >= 4096));
                rest = after;
            }
            prop_assert!(rest.is_empty() && received == sent);
        }
    }
}
