//! Tests connection collisions, where both speakers dial (RFC 4271 6.8).

use floodwall_bgp::{
    ConnectionSide, FsmState, Message, NeighborConfig, SessionEvent, SocketCommand,
};
use floodwall_testkit::bgp::*;
use proptest::prelude::*;

use crate::corruption::seeded;
use crate::pair::Pair;

/// Returns the link that survives, and checks that the order of the OPENs does not matter.
fn survivor(first: NeighborConfig, second: NeighborConfig) -> usize {
    let survivors = [(0, 0), (0, 1), (1, 0), (1, 1)].map(|(early_for_0, early_for_1)| {
        let mut pair = Pair::new(first.clone(), second.clone());
        assert!(pair.connect(0) && pair.connect(1));
        let open_length = ScriptedSession::connected(first.clone()).written().len();
        for (link, to) in [
            (early_for_0, 0),
            (early_for_1, 1),
            (1 - early_for_0, 0),
            (1 - early_for_1, 1),
        ] {
            pair.deliver(link, to, open_length);
        }
        pair.settle(usize::MAX);
        for (events, speaker) in pair.events.iter().zip(&pair.speakers) {
            assert!(matches!(events[..], [SessionEvent::Up(_)]), "{events:?}");
            assert_eq!(speaker.last_error(), None);
        }
        pair.established_link()
    });
    assert_eq!(survivors, [survivors[0]; 4]);
    survivors[0]
}

#[test]
fn the_higher_identifier_keeps_its_connection() {
    assert_eq!(survivor(config(1), config(2)), 1);
    assert_eq!(survivor(config(2), config(1)), 0);
}

#[test]
fn with_equal_identifiers_the_higher_as_keeps_its_connection() {
    let between = |local_asn, remote_asn| NeighborConfig {
        local_asn,
        remote_asn,
        ..config(1)
    };
    assert_eq!(survivor(between(64496, 70000), between(70000, 64496)), 1);
    assert_eq!(survivor(between(70000, 64496), between(64496, 70000)), 0);
}

#[test]
fn an_established_session_cancels_the_dial() {
    let mut pair = Pair::new(config(1), config(2));
    pair.settle(usize::MAX);
    assert_eq!(pair.established_link(), 0);
    assert!(!pair.connect(1));
}

#[test]
fn a_connection_beside_a_session_is_refused() {
    let mut script = ScriptedSession::internal();
    let final_bytes = script.neighbor.handle_accepted(script.now).unwrap_err();
    assert_eq!(final_bytes, message(3, "0607"));
    assert_eq!(script.neighbor.state(), FsmState::Established);
    assert_eq!(script.neighbor.poll_command(), None);
}

#[test]
fn a_new_connection_replaces_a_stalled_one() {
    let mut script = ScriptedSession::connected(config(1));
    script.feed(&[0xff; 10]);
    script.neighbor.handle_accepted(script.now).unwrap();
    assert!(matches!(
        script.neighbor.poll_command(),
        Some(SocketCommand::Close {
            side: ConnectionSide::Accepted,
            ..
        })
    ));
    script.feed(&open("04 fde8 005a c0000202", FAMILIES));
    assert!(matches!(
        messages(&script.written())[..],
        [Message::Open(_), Message::Keepalive]
    ));
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn any_interleaving_ends_in_one_session(
        steps in prop::collection::vec(
            (0..3usize, 0..2usize, prop::sample::select(&[1, 19, 85, 999][..])),
            0..30,
        )
    ) {
        let mut pair = Pair::new(config(1), config(2));
        for (to, link, most) in steps {
            if to == 2 { pair.connect(link) } else { pair.deliver(link, to, most) };
        }
        pair.run(5);
        pair.established_link();
        for events in &pair.events {
            for (index, event) in events.iter().enumerate() {
                prop_assert_eq!(matches!(event, SessionEvent::Up(_)), index % 2 == 0);
            }
        }
    }
}
