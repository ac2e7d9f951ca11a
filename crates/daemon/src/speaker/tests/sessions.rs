//! Tests sessions as they come up, carry messages and go down.

use bytes::Bytes;
use floodwall_bgp::{MessageCounts, SocketCommand};

use super::*;

fn two_speakers_connect_and_shut_down(address: IpAddr, from: IpAddr) {
    let unrelated = settings(([127, 0, 0, 99], 1), config(1, true, 30));
    let incoming = settings((from, 1), config(1, true, 30));
    let mut waiting = Host::start(address, vec![unrelated, incoming]);
    let mut outgoing = settings(waiting.address, config(2, false, 90));
    outgoing.local_address = Some(from);
    let dialling = Host::start(address, vec![outgoing]);

    assert_eq!(waiting.next().0, from);
    wait_until(|| dialling.status().state == FsmState::Established);
    let session = dialling.status().session.unwrap();
    assert_eq!((session.remote_id.octets()[3], session.hold_time), (1, 30));

    dialling.shut_down(StopReason::Shutdown(Some("back at 10".into())));
    assert_eq!(
        waiting.wait_for_down().to_string(),
        r#"the neighbour sent NOTIFICATION 6/2, administrative shutdown: "back at 10""#
    );
}

#[test]
fn two_speakers_over_ipv4() {
    two_speakers_connect_and_shut_down(LOCALHOST, [127, 0, 0, 7].into());
}

#[test]
fn two_speakers_over_ipv6() {
    two_speakers_connect_and_shut_down(Ipv6Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into());
}

#[test]
fn many_rules_arrive_whole_and_in_order() {
    let mut host = Host::passive(90);
    let mut remote = Remote::establish(&host);
    let sent: Vec<_> = (0..100_000).map(host_rule).collect();
    let mut received = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(|| remote.announce(&sent));
        host.wait_for(|event| {
            if let NeighborEvent::Session(SessionEvent::Update(update)) = event {
                received.extend(update.announced.unwrap().rules);
            }
            (received.len() >= sent.len()).then_some(())
        });
    });
    assert!(received == sent);
}

#[test]
fn a_full_queue_stops_reading_but_not_the_session() {
    let mut host = Host::passive(3);
    // `Up` fills the queue, and the first rule waits for room.
    let mut remote = Remote::establish(&host);
    wait_until(|| !host.queue.is_empty());
    remote.announce(&[host_rule(1)]);
    let started = Instant::now();
    while started.elapsed() < Duration::from_secs(4) {
        let before = Instant::now();
        remote.read();
        assert!(before.elapsed() < Duration::from_secs(3));
    }
    remote.stream.write_all(&[0; 19]).unwrap();
    remote.read();
    assert_eq!(remote.fsm.last_error(), None);
    assert_eq!(host.status().state, FsmState::Established);

    assert!(matches!(host.next().1, NeighborEvent::Up(..)));
    assert!(matches!(host.next_session_event(), SessionEvent::Update(_)));
    assert_eq!(remote.notification(), (1, 1));
}

#[test]
fn a_silent_neighbour_is_dropped() {
    let mut host = Host::passive(3);
    let mut remote = Remote::establish(&host);
    assert!(host.wait_for_down().to_string().contains("silent for 3 s"));
    assert_eq!(remote.notification(), (4, 0));
}

#[test]
fn malformed_rules_are_counted() {
    let mut host = Host::passive(90);
    let mut remote = Remote::establish(&host);
    let update = "002c0200000015800e0b0001850000000003c8810140010100400200";
    remote.stream.write_all(&[0xff; 16]).unwrap();
    let update = hex::decode(update).unwrap();
    remote.stream.write_all(&update).unwrap();
    wait_until(|| host.status().malformed == 3);
    assert!(matches!(host.next().1, NeighborEvent::Up(..)));
    assert_eq!(host.status().state, FsmState::Established);
    // No event from the malformed UPDATE reaches the engine, so `Down` comes next.
    drop(remote);
    assert!(matches!(host.next_session_event(), SessionEvent::Down(_)));
}

#[test]
fn a_second_connection_is_refused_until_the_first_has_gone() {
    let mut host = Host::passive(90);
    let first = host.accept_session(LOCALHOST);
    assert_eq!(Remote::dial(&host).notification(), (6, 7));
    assert_eq!(host.status().state, FsmState::Established);

    drop(first);
    assert_eq!(
        host.wait_for_down().to_string(),
        "the neighbour closed the connection"
    );
    let _second = Remote::establish(&host);
    wait_until(|| host.status().state == FsmState::Established);
}

#[test]
fn an_unknown_address_is_closed_and_counted() {
    let host = Host::start(LOCALHOST, vec![]);
    assert_eq!(Remote::dial(&host).stream.read(&mut [0]).unwrap(), 0);
    wait_until(|| host.speaker.monitor().unknown_connections() == 1);
}

#[test]
fn a_failed_dial_shows_in_the_status() {
    // The socket is bound so that nothing else takes the port, but it does not listen.
    let closed = socket::new((LOCALHOST, 0).into()).unwrap();
    closed.bind((LOCALHOST, 0).into()).unwrap();
    let address = closed.local_addr().unwrap();
    let host = Host::start(LOCALHOST, vec![settings(address, config(1, false, 90))]);
    wait_until(|| host.status().last_error.is_some());
    let error = host.status().last_error.unwrap();
    assert!(error.starts_with(&format!("cannot connect to {address}: Connection refused")));
}

#[test]
fn a_failure_to_bind_says_why() {
    let host = Host::start(LOCALHOST, vec![]);
    let _entered = host.runtime.enter();
    let error = |listen: &[SocketAddr], neighbors| {
        let result = Speaker::bind(Some(listen), neighbors, &PortBinder::default());
        result.err().unwrap().to_string()
    };
    let taken = format!("cannot listen for BGP on {}: it is in use", host.address);
    assert!(error(&[host.address], vec![]).starts_with(&taken));
    let twice = vec![settings(host.address, config(1, true, 90)); 2];
    assert_eq!(error(&[], twice), "neighbour 127.0.0.1 is configured twice");
}

/// Returns UPDATEs of about 64 kB in all, and how many rules they withdraw.
fn withdrawals(session: SessionInfo) -> (Bytes, usize) {
    let (rules, mut bytes) = ((0..9000).map(host_rule).collect::<Vec<_>>(), Vec::new());
    let packer = session.encoding.withdrawal_packer(Family::Flow4);
    for chunk in rules.chunks(1000) {
        packer.pack(chunk, &mut bytes);
    }
    (bytes.into(), rules.len())
}

#[test]
fn a_neighbour_that_stops_reading_holds_up_only_itself() {
    let mut host = Host::start(LOCALHOST, vec![passive(loopback(2)), passive(loopback(3))]);
    let mut stalled = Remote::establish_from(loopback(2), host.address);
    let (session, to_stalled) = host.wait_for_up();
    let mut reading = Remote::establish_from(loopback(3), host.address);
    let (_, to_reading) = host.wait_for_up();
    let (messages, rules) = withdrawals(session);
    let read_withdrawals = |remote: &mut Remote, mut left: usize| {
        while left > 0 {
            let SessionEvent::Update(update) = remote.event() else {
                panic!("the session ended");
            };
            left -= update.withdrawn.len();
        }
    };

    // The kernel's buffers take some megabytes, and then the outbox stays full.
    let (mut offered, mut taken) = (0, 0);
    while offered < taken + 10 {
        offered += 1;
        assert!(offered < 1000, "the outbox never filled");
        if to_stalled.has_room() {
            to_stalled.send(messages.clone());
            taken += 1;
        }
        to_reading.send(messages.clone());
        read_withdrawals(&mut reading, rules);
    }
    read_withdrawals(&mut stalled, taken * rules);
    assert!(matches!(host.next(), (from, NeighborEvent::OutboxReady) if from == loopback(2)));
    assert!(to_stalled.has_room());
}

#[test]
fn an_outbox_belongs_to_one_session() {
    let mut host = Host::passive(90);
    let first = Remote::establish(&host);
    let (session, old) = host.wait_for_up();
    drop(first);
    host.wait_for_down();
    let mut second = Remote::establish(&host);
    let (_, new) = host.wait_for_up();
    assert!(!old.has_room());
    old.send(withdrawals(session).0);
    let mut marker = Vec::new();
    floodwall_bgp::write_end_of_rib(Family::Flow4.into(), &mut marker);
    new.send(marker.into());
    assert_eq!(second.event(), SessionEvent::EndOfRib(Family::Flow4.into()));
}

#[test]
fn a_notification_is_read_even_if_writing_fails_first() {
    let mut host = Host::passive(90);
    let mut remote = Remote::establish(&host);
    let (session, outbox) = host.wait_for_up();
    // The first UPDATE fills the queue, and the second stops the host from reading.
    for count in 1..=2 {
        remote.announce(&[host_rule(1)]);
        wait_until(|| host.status().stats.received.updates == count);
    }
    remote.fsm.stop(Instant::now(), &StopReason::Shutdown(None));
    let last_command = std::iter::from_fn(|| remote.fsm.poll_command()).last();
    let Some(SocketCommand::Close { final_bytes, .. }) = last_command else {
        panic!("the connection is still open");
    };
    remote.stream.set_nodelay(true).unwrap();
    remote.stream.write_all(&final_bytes).unwrap();
    drop(remote);
    // The outbox stays full only once writing has failed.
    let (messages, mut refusals) = (withdrawals(session).0, 0);
    wait_until(|| {
        outbox.send(messages.clone());
        refusals += usize::from(!outbox.has_room());
        refusals > 20
    });
    assert!(matches!(host.wait_for_down(), SessionError::Received(_)));
}

#[test]
fn refreshes_go_both_ways_and_messages_are_counted() {
    let mut host = Host::passive(0);
    let monitor = host.speaker.monitor();
    assert!(!monitor.request_refresh(LOCALHOST));
    let mut remote = host.accept_session(LOCALHOST);
    assert!(!monitor.request_refresh(loopback(2)));
    assert!(monitor.request_refresh(LOCALHOST));
    assert_eq!(remote.event(), SessionEvent::Refresh(Family::Flow4.into()));

    remote.fsm.request_refresh(Instant::now()).unwrap();
    remote.announce(&[host_rule(1)]);
    assert!(matches!(
        host.next_session_event(),
        SessionEvent::Refresh(_)
    ));
    assert!(matches!(host.next_session_event(), SessionEvent::Update(_)));
    let status = host.status();
    let counts = |messages, updates| MessageCounts { messages, updates };
    assert_eq!(status.stats.sent, counts(3, 0));
    assert_eq!(status.stats.received, counts(4, 1));
    assert_eq!((status.address, status.times_up), (LOCALHOST, 1));
}

#[test]
fn graceful_restart_in_both_roles() {
    let mut graceful = passive(loopback(2));
    graceful.session.restart_time = Some(120);
    let mut host = Host::start(LOCALHOST, vec![graceful, passive(loopback(3))]);
    let mut plain = host.accept_session(loopback(3));
    let mut before = host.accept_session(loopback(2));

    let mut after = Remote::establish_from(loopback(2), host.address);
    assert!(host.wait_for_down().allows_restart());
    host.wait_for_up();
    assert!(before.is_closed());

    host.shut_down(StopReason::Restart);
    assert!(after.is_closed());
    assert_eq!(plain.notification(), (6, 2));
}
