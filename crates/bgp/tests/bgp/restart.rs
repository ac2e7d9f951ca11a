//! Tests graceful restart (RFC 4724), and the other ways in which we end a session.

use floodwall_bgp::{
    ConnectionSide, FamilySet, Message, NeighborConfig, RestartCapability, SessionEvent,
    SocketCommand, StopReason,
};
use floodwall_flowspec::Family;
use floodwall_testkit::bgp::*;

/// A restart capability: 300 s, the R bit, flow4 with the F bit, and flow6 without.
const RESTART: &str = "400a 812c 00018580 00028500";

fn graceful() -> NeighborConfig {
    NeighborConfig {
        restart_time: Some(120),
        ..config(1)
    }
}

fn established(config: NeighborConfig, restart: &str) -> ScriptedSession {
    ScriptedSession::established_with(config, &format!("{FAMILIES} {restart}"))
}

/// Returns the R and F bits of the OPEN that the neighbour gets if it dials now.
fn next_restart_bits(script: &mut ScriptedSession) -> (bool, bool) {
    script.neighbor.handle_accepted(script.now).unwrap();
    let [Message::Open(open)] = &messages(&script.written())[..] else {
        panic!("no OPEN");
    };
    let restart = open.restart.unwrap();
    assert_eq!((restart.time, restart.families), (120, FamilySet::ALL));
    (
        restart.restarting,
        restart.forwarding_kept == FamilySet::ALL,
    )
}

fn silent_close() -> Option<SocketCommand> {
    let (side, final_bytes) = (ConnectionSide::Accepted, vec![]);
    Some(SocketCommand::Close { side, final_bytes })
}

#[test]
fn our_capability_on_the_wire() {
    let mut script = ScriptedSession::connected(NeighborConfig {
        families: [Family::Flow4].into_iter().collect(),
        restart_time: Some(5000),
        keeps_forwarding: true,
        ..config(1)
    });
    let capabilities = "010400010085 0200 0600 4006 8fff 00018580 41040000fde8";
    assert_eq!(
        script.written(),
        open("04 fde8 005a c0000201", capabilities)
    );
}

#[test]
fn we_are_restarting_until_the_first_session_or_the_restart_time() {
    let mut script = ScriptedSession::connected(graceful());
    script.wait(119);
    assert_eq!(next_restart_bits(&mut script), (true, false));
    script.wait(1);
    assert_eq!(next_restart_bits(&mut script), (false, false));
    assert_eq!(
        next_restart_bits(&mut established(graceful(), RESTART)),
        (false, true)
    );
}

#[test]
fn graceful_restart_needs_both_sides_to_offer_it() {
    let agreed = |config, restart| {
        let session = established(config, restart).neighbor.session();
        session.unwrap().restart
    };
    let expected = RestartCapability {
        time: 300,
        restarting: true,
        families: [Family::Flow4, Family::Flow6].into_iter().collect(),
        forwarding_kept: [Family::Flow4].into_iter().collect(),
    };
    assert_eq!(agreed(graceful(), RESTART), Some(expected));
    assert_eq!(
        agreed(graceful(), "4002 0001 400e f12c 000185ff 0002857f 00194680"),
        Some(expected)
    );
    for restart in ["", "4000", "4003 012c00"] {
        assert_eq!(agreed(graceful(), restart), None);
    }
    assert_eq!(agreed(config(1), RESTART), None);
    let flow6_only = NeighborConfig {
        families: [Family::Flow6].into_iter().collect(),
        ..graceful()
    };
    let narrowed = agreed(flow6_only, RESTART).unwrap();
    assert!(narrowed.forwarding_kept.is_empty() && !narrowed.families.contains(Family::Flow4));
}

#[test]
fn a_new_connection_replaces_the_session_only_where_agreed() {
    let mut script = established(graceful(), RESTART);
    script.neighbor.handle_accepted(script.now).unwrap();
    assert_eq!(script.neighbor.poll_command(), silent_close());
    assert_eq!(script.neighbor.poll_command(), None);
    let events = script.feed(&[open("04 fde8 005a c0000202", FAMILIES), keepalive()].concat());
    let [SessionEvent::Down(error), SessionEvent::Up(_)] = &events[..] else {
        panic!("{events:?}");
    };
    assert!(error.allows_restart());

    for (config, restart) in [
        (config(1), RESTART),
        (graceful(), ""),
        (graceful(), "4002 012c"),
    ] {
        let mut script = established(config, restart);
        assert!(script.neighbor.handle_accepted(script.now).is_err());
        assert_eq!(script.events(), []);
    }
}

#[test]
fn a_notification_either_way_rules_out_a_restart() {
    for input in [message(3, "0602"), vec![0; 19]] {
        let events = established(graceful(), RESTART).feed(&input);
        assert!(matches!(&events[..], [SessionEvent::Down(error)] if !error.allows_restart()));
    }
}

#[test]
fn each_stop_reason_has_its_notification() {
    let long = StopReason::Shutdown(Some("é".repeat(200)));
    for (stop_reason, restart, notification) in [
        (StopReason::Shutdown(None), RESTART, "6/2".into()),
        (
            StopReason::Shutdown(Some("bye".into())),
            "",
            "6/2 03627965".into(),
        ),
        (long, "", format!("6/2 fe{}", "c3a9".repeat(127))),
        (StopReason::Restart, "", "6/2".into()),
        (StopReason::Removed, RESTART, "6/3".into()),
        (StopReason::Reconfigured, RESTART, "6/6".into()),
    ] {
        let mut script = established(graceful(), restart);
        script.neighbor.stop(script.now, &stop_reason);
        assert_eq!(script.notification(), notification);
    }
    for mut script in [
        established(graceful(), RESTART),
        ScriptedSession::connected(graceful()),
    ] {
        script.neighbor.stop(script.now, &StopReason::Restart);
        assert_eq!(script.neighbor.poll_command(), silent_close());
    }
}
