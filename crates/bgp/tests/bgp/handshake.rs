//! Tests message headers, OPENs and NOTIFICATIONs.

use floodwall_bgp::{
    AddressFamily, ConnectionSide, FsmState, NeighborConfig, SessionEvent, SessionInfo, StopReason,
    UpdateEncoding,
};
use floodwall_flowspec::Family;
use floodwall_testkit::bgp::*;

use crate::pair::Pair;

const HEAD: &str = "04 fde8 005a c0000202";

fn flow4_only() -> NeighborConfig {
    NeighborConfig {
        families: [Family::Flow4].into_iter().collect(),
        ..config(1)
    }
}

#[test]
fn our_open_uses_as_trans_for_a_four_octet_as() {
    let mut script = ScriptedSession::connected(NeighborConfig {
        local_asn: 70000,
        ..flow4_only()
    });
    let capabilities = "010400010085 0200 0600 410400011170";
    assert_eq!(
        script.written(),
        open("04 5ba0 005a c0000201", capabilities)
    );
}

#[test]
fn speakers_agree_an_octet_at_a_time() {
    let families = |names: [&str; 2]| {
        let families = names.into_iter().filter_map(AddressFamily::from_name);
        families.collect()
    };
    let mut pair = Pair::new(
        NeighborConfig {
            remote_asn: 70000,
            families: families(["ipv4", "flow6"]),
            ..config(1)
        },
        NeighborConfig {
            local_asn: 70000,
            families: families(["flow6", "vpnv4"]),
            hold_time: 30,
            passive: true,
            ..config(2)
        },
    );
    pair.settle(1);
    let session = SessionInfo {
        local_address: None,
        remote_asn: 70000,
        remote_id: [192, 0, 2, 2].into(),
        internal: false,
        families: [Family::Flow6].into_iter().collect(),
        hold_time: 30,
        four_octet_as: true,
        route_refresh: true,
        extended_messages: true,
        components: None,
        restart: None,
        encoding: UpdateEncoding {
            internal: false,
            four_octet_as: true,
            extended_messages: true,
            redirect_attribute: None,
        },
    };
    assert_eq!(pair.events[0], [SessionEvent::Up(session)]);
}

#[test]
fn a_bad_first_message_gets_its_notification() {
    let header = |rest| bytes(&format!("{}{rest}", "ff".repeat(16)));
    for (input, notification, words) in [
        (b"GET /".to_vec(), "1/1", "marker"),
        (header("0012 04"), "1/2 0012", "18 octets"),
        (header("0014 04"), "1/2 0014", "KEEPALIVE"),
        (header("001c 01"), "1/2 001c", "OPEN"),
        (header("0016 02"), "1/2 0016", "UPDATE"),
        (header("0014 03"), "1/2 0014", "20 octets"),
        (header("1001 01"), "1/2 1001", "4097 octets"),
        (header("0013 09"), "1/3 09", "type 9"),
        (message(1, &format!("{HEAD} 05")), "2/0", "parameter list"),
        (
            message(1, &format!("{HEAD} 00 00")),
            "2/0",
            "parameter list",
        ),
        (message(1, &format!("{HEAD} 02 0205")), "2/0", "a parameter"),
        (
            message(1, &format!("{HEAD} ff ff 0004 020000")),
            "2/0",
            "parameter list",
        ),
        (
            message(1, &format!("{HEAD} ff ff 0003 020001")),
            "2/0",
            "a parameter",
        ),
        (
            message(1, &format!("{HEAD} 04 0200 ff00")),
            "2/4",
            "type 255",
        ),
        (open(HEAD, "0104 0001"), "2/0", "a capability"),
        (open(HEAD, "4102 fde8"), "2/0", "a capability"),
        (
            open("03 fde8 005a c0000202", FAMILIES),
            "2/1 0004",
            "version 3",
        ),
        (
            open("04 fde9 005a c0000202", FAMILIES),
            "2/2",
            "AS 65001, but AS 65000",
        ),
        (open(HEAD, "410400011170"), "2/2", "AS 70000"),
        (open("04 fde8 005a 00000000", FAMILIES), "2/3", "0.0.0.0"),
        (open("04 fde8 005a c0000201", FAMILIES), "2/3", "our own"),
        (message(1, &format!("{HEAD} 02 0100")), "2/4", "type 1"),
        (open("04 fde8 0002 c0000202", FAMILIES), "2/6", "2 s"),
        (
            open(HEAD, "010400020085"),
            "2/7 010400010085",
            "we offer flow4, and the neighbour flow6",
        ),
        (
            message(1, &format!("{HEAD} 00")),
            "2/7 010400010085",
            "the neighbour ipv4",
        ),
        (keepalive(), "5/1 04", "open-sent"),
        (
            [open(HEAD, FAMILIES), update("")].concat(),
            "5/2 02",
            "open-confirm",
        ),
        (
            [open(HEAD, FAMILIES), keepalive(), open(HEAD, FAMILIES)].concat(),
            "5/3 01",
            "established",
        ),
    ] {
        let mut script = ScriptedSession::connected(flow4_only());
        script.feed(&input);
        assert_eq!(script.notification(), notification);
        assert!(script.error().contains(words), "{}", script.error());
        assert_eq!(script.neighbor.state(), FsmState::Active);
    }
}

#[test]
fn extended_parameters_are_read_at_any_length() {
    let padding = format!("c8ff {}", "00".repeat(255));
    for (first, capabilities) in [
        ("ff", format!("{padding} {FAMILIES}")),
        ("01", FAMILIES.into()),
    ] {
        let length = bytes(&capabilities).len();
        let body = format!(
            "{HEAD} {first} ff {:04x} 02 {length:04x} {capabilities}",
            length + 3
        );
        let events = ScriptedSession::connected(flow4_only())
            .feed(&[message(1, &body), keepalive()].concat());
        assert!(matches!(events[..], [SessionEvent::Up(_)]));
    }
}

#[test]
fn what_we_do_not_know_or_offer_is_ignored() {
    let mut script =
        ScriptedSession::established_with(config(1), "0200 ef027ffc 010400190046 010400010085");
    assert_eq!(
        script.neighbor.session().unwrap().families.to_string(),
        "flow4"
    );
    assert_eq!(script.feed(&message(5, "00020085")), []);
}

#[test]
fn a_notification_is_shown_in_words_and_escaped() {
    for (body, shown) in [
        (
            "0602 07 62791b5b324a0a",
            r#"6/2, administrative shutdown: "by\u{1b}[2J\n""#,
        ),
        ("0604 03 e280ae", r#"6/4, administrative reset: "\u{202e}""#),
        ("0602 00", "6/2, administrative shutdown"),
        ("0602 01 ff", "6/2, administrative shutdown, data 01ff"),
        ("0602 05 61", "6/2, administrative shutdown, data 0561"),
        ("6363", "99/99, unknown error"),
    ] {
        let mut script = ScriptedSession::internal();
        assert!(matches!(
            script.feed(&message(3, body))[..],
            [SessionEvent::Down(_)]
        ));
        assert_eq!(
            script.error(),
            format!("the neighbour sent NOTIFICATION {shown}")
        );
    }
}

#[test]
fn every_way_to_lose_a_session_reports_one_down() {
    let endings: [fn(&mut ScriptedSession); 3] = [
        |script| {
            script
                .neighbor
                .handle_input(script.now, ConnectionSide::Accepted, &message(3, "0602"))
        },
        |script| script.reset(),
        |script| script.wait(90),
    ];
    for end in endings {
        let mut script = ScriptedSession::internal();
        script.feed_update(&announce(RULE, BASICS));
        end(&mut script);
        assert!(matches!(script.events()[..], [SessionEvent::Down(_)]));
        assert_eq!(script.neighbor.session(), None);
        assert_eq!(script.neighbor.handle_accepted(script.now), Ok(()));
    }
}

#[test]
fn a_shutdown_is_permanent() {
    let mut pair = Pair::new(config(1), config(2));
    pair.run(1);
    pair.speakers[0].stop(pair.now, &StopReason::Shutdown(None));
    pair.run(0);
    let error = |pair: &Pair| pair.speakers[1].last_error().unwrap().to_string();
    assert!(error(&pair).ends_with("6/2, administrative shutdown"));
    pair.run(600);
    assert!(error(&pair).ends_with("6/5, connection rejected"));
    assert_eq!(pair.speakers[0].state(), FsmState::Idle);
    assert_eq!(pair.speakers[0].poll_timeout(), None);
}
