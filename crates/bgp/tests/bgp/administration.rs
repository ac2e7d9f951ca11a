//! Tests what an operator can do to a session: reset, disable and enable.

use floodwall_bgp::{FsmState, SessionEvent};
use floodwall_testkit::bgp::*;

use crate::pair::Pair;

#[test]
fn a_reset_is_no_restart_and_ends_an_idle_hold() {
    let mut script = ScriptedSession::internal();
    script.neighbor.reset(script.now, None);
    assert_eq!(script.notification(), "6/4");
    assert!(matches!(&script.events()[..], [SessionEvent::Down(error)] if !error.allows_restart()));

    let mut pair = Pair::new(config(1), passive(2));
    pair.run(1);
    pair.speakers[0].cease_for_max_routes(pair.now, 7);
    pair.run(1);
    pair.speakers[0].reset(pair.now, None);
    pair.run(3);
    pair.established_link();
}

#[test]
fn a_disabled_neighbour_is_neither_dialled_nor_accepted_until_it_is_enabled() {
    let mut pair = Pair::new(config(1), passive(2));
    pair.run(1);
    pair.speakers[0].disable(pair.now, Some("back at 5"));
    pair.speakers[0].reset(pair.now, None);
    pair.run(600);
    let told = pair.speakers[1].last_error().unwrap().to_string();
    assert!(
        told.ends_with("6/2, administrative shutdown: \"back at 5\""),
        "{told}"
    );
    let speaker = &mut pair.speakers[0];
    assert_eq!(
        (speaker.state(), speaker.poll_timeout()),
        (FsmState::Idle, None)
    );
    assert!(
        speaker
            .handle_accepted(pair.now)
            .unwrap_err()
            .ends_with(&[6, 5])
    );
    speaker.enable(pair.now);
    pair.run(1);
    pair.established_link();
}
