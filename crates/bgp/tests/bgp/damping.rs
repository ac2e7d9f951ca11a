//! Tests the idle hold of a neighbour that flaps, or that sends too many routes.

use std::time::Duration;

use floodwall_bgp::{FsmState, SessionEvent};
use floodwall_testkit::bgp::*;

use crate::pair::Pair;

/// Ends the session after `seconds`, reconnects as soon as allowed, and returns the idle hold.
fn flap(script: &mut ScriptedSession, seconds: u64) -> u64 {
    script.wait(seconds);
    script.reset();
    let hold =
        (script.neighbor.idle_hold_until()).map_or(0, |until| (until - script.now).as_secs());
    if hold > 0 {
        script.wait(hold - 1);
        assert_eq!(script.neighbor.state(), FsmState::Idle);
        assert!(script.neighbor.handle_accepted(script.now).is_err());
        script.wait(1);
    }
    reconnect(script);
    hold
}

fn reconnect(script: &mut ScriptedSession) {
    script.neighbor.handle_accepted(script.now).unwrap();
    script.feed(&open("04 fde8 00f0 c0000202", FAMILIES));
    assert!(matches!(
        script.feed(&keepalive())[..],
        [SessionEvent::Up(_)]
    ));
}

#[test]
fn repeated_flaps_cause_an_idle_hold_until_a_session_lasts() {
    let mut script = ScriptedSession::internal();
    let holds = [0; 8].map(|seconds| flap(&mut script, seconds));
    assert_eq!(holds, [0, 0, 0, 0, 0, 1, 1, 1]);
    assert!((0..50).all(|_| flap(&mut script, 59) == 1));
    assert_eq!([60, 0].map(|seconds| flap(&mut script, seconds)), [0, 0]);
}

#[test]
fn old_flaps_are_forgotten() {
    let mut script = ScriptedSession::internal();
    assert_eq!([0; 6].map(|seconds| flap(&mut script, seconds))[5], 1);
    script.reset();
    script.wait(600);
    reconnect(&mut script);
    assert_eq!(flap(&mut script, 0), 0);
}

#[test]
fn too_many_routes_end_the_session_with_cease() {
    let mut script = ScriptedSession::internal();
    script.neighbor.cease_for_max_routes(script.now, 7);
    assert_eq!(script.notification(), "6/1");
    assert!(matches!(&script.events()[..], [SessionEvent::Down(error)] if !error.allows_restart()));
    assert!(script.neighbor.handle_accepted(script.now).is_err());
    script.wait(60);
    reconnect(&mut script);
}

#[test]
fn a_neighbour_is_not_dialled_during_an_idle_hold() {
    let mut pair = Pair::new(config(1), passive(2));
    pair.run(1);
    pair.speakers[0].cease_for_max_routes(pair.now, 7);
    let end = pair.now + Duration::from_secs(60);
    assert_eq!(pair.speakers[0].poll_timeout(), Some(end));
    pair.run(61);
    pair.established_link();
}
