//! Tests connection retries, keepalives, and the hold and send hold timers.

use std::time::{Duration, Instant};

use floodwall_bgp::{ConnectionSide, FsmState, NeighborFsm, SessionEvent, SocketCommand};
use floodwall_testkit::bgp::*;

use crate::pair::Pair;

#[test]
fn dialling_starts_at_once_and_backs_off() {
    let mut now = Instant::now();
    let mut neighbor = NeighborFsm::new(config(1), now, 7);
    for most in [1, 2, 4, 8, 16, 32, 60, 60].map(Duration::from_secs) {
        assert_eq!(neighbor.poll_command(), Some(SocketCommand::Dial));
        assert_eq!(neighbor.state(), FsmState::Connect);
        neighbor.handle_closed(now, ConnectionSide::Dialled, "refused".into());
        let command = neighbor.poll_command();
        assert!(matches!(command, Some(SocketCommand::Close { .. })));
        let wait = neighbor.poll_timeout().unwrap() - now;
        assert!((most * 3 / 4..most).contains(&wait), "{wait:?}");
        now += wait;
        neighbor.handle_timeout(now);
    }
    assert_eq!(neighbor.poll_timeout(), Some(now + Duration::from_secs(30)));
    neighbor.handle_timeout(now + Duration::from_secs(30));
    let error = neighbor.last_error().unwrap().to_string();
    assert!(error.contains("no answer"));
}

#[test]
fn only_a_lasting_session_clears_the_back_off() {
    let mut pair = Pair::new(config(1), passive(2));
    let waits = [10, 10, 10, 100].map(|seconds| {
        pair.run(seconds);
        pair.established_link();
        pair.speakers[0].handle_closed(pair.now, ConnectionSide::Dialled, "reset".into());
        (pair.speakers[0].poll_timeout().unwrap() - pair.now)
            .as_secs_f32()
            .ceil() as u32
    });
    assert_eq!(waits, [1, 2, 4, 1]);
}

#[test]
fn a_passive_speaker_never_dials() {
    let mut neighbor = NeighborFsm::new(passive(1), Instant::now(), 1);
    assert_eq!(neighbor.poll_command(), None);
    assert_eq!(neighbor.poll_timeout(), None);
}

#[test]
fn keepalives_hold_a_session_up() {
    for hold_time in [0, 3, 90, u16::MAX] {
        let mut first = config(1);
        first.hold_time = hold_time;
        let mut pair = Pair::new(first, config(2));
        pair.run(3600);
        for events in &pair.events {
            assert!(matches!(events[..], [SessionEvent::Up(_)]));
        }
        assert_eq!(pair.speakers[1].poll_timeout().is_none(), hold_time == 0);
    }
}

#[test]
fn a_keepalive_goes_within_a_third_of_the_hold_time() {
    let mut script = ScriptedSession::internal();
    script.wait(22);
    assert_eq!(script.written(), b"");
    script.wait(8);
    assert_eq!(script.written(), keepalive());
}

#[test]
fn silence_for_the_hold_time_ends_the_session() {
    let mut script = ScriptedSession::internal();
    script.wait(89);
    script.feed_update(&announce(RULE, BASICS));
    script.wait(89);
    assert_eq!(script.neighbor.state(), FsmState::Established);
    script.wait(1);
    assert_eq!(script.notification(), "4/0");
}

#[test]
fn a_handshake_cannot_hang_even_with_no_hold_time() {
    for input in [vec![], open("04 fde8 0000 c0000202", FAMILIES)] {
        let mut script = ScriptedSession::connected(config(1));
        script.feed(&input);
        script.wait(239);
        assert_eq!(script.neighbor.poll_command(), None);
        script.wait(1);
        assert_eq!(script.notification(), "4/0");
    }
}

#[test]
fn our_own_slowness_does_not_run_the_hold_timer() {
    let mut script = ScriptedSession::internal();
    script.neighbor.set_reading(script.now, false);
    for _ in 0..20 {
        script.wait(30);
        assert_eq!(script.written(), keepalive());
    }
    script.neighbor.set_reading(script.now, true);
    script.wait(89);
    assert_eq!(script.neighbor.state(), FsmState::Established);
    script.wait(1);
    assert_eq!(script.notification(), "4/0");
}

#[test]
fn a_neighbour_that_stops_reading_is_dropped() {
    let mut script = ScriptedSession::internal();
    for _ in 0..16 {
        script.wait(30);
        script.feed(&keepalive());
        assert_eq!(
            script.neighbor.output(ConnectionSide::Accepted),
            keepalive()
        );
    }
    script.wait(30);
    assert_eq!(script.notification(), "8/0");
}
