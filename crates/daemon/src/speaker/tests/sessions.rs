//! Sessions coming, going and carrying messages.

use bytes::Bytes;
use floodwall_bgp::{MessageCounts, StopReason};

use super::*;

fn two_speakers_meet_and_part(address: IpAddr, from: IpAddr) {
    let unrelated = settings(([127, 0, 0, 99], 1), config(1, true, 30));
    let mut waiting = Host::start(
        address,
        vec![unrelated, settings((from, 1), config(1, true, 30))],
    );
    let mut outgoing = settings(waiting.address, config(2, false, 90));
    outgoing.local_address = Some(from);
    let dialling = Host::start(address, vec![outgoing]);

    assert_eq!(waiting.next().0, from);
    until(|| dialling.status().state == FsmState::Established);
    let session = dialling.status().session.unwrap();
    assert_eq!((session.remote_id.octets()[3], session.hold_time), (1, 30));

    dialling.shut_down(Farewell::Shutdown(Some("back at 10".into())));
    assert_eq!(
        waiting.wait_for_down().to_string(),
        r#"the neighbour sent NOTIFICATION 6/2, administrative shutdown: "back at 10""#
    );
}

#[test]
fn two_speakers_over_ipv4() {
    two_speakers_meet_and_part(LOCALHOST, [127, 0, 0, 7].into());
}

#[test]
fn two_speakers_over_ipv6() {
    two_speakers_meet_and_part(Ipv6Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into());
}

#[test]
fn many_rules_arrive_whole_and_in_order() {
    let mut host = Host::passive(90);
    let mut remote = Remote::establish(&host);
    let sent: Vec<_> = (0..100_000).map(host_rule).collect();
    let mut received = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(|| remote.announce(&sent));
        host.wait_for(|report| {
            if let Report::SessionEvent(SessionEvent::Update(update)) = report {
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
    until(|| !host.queue.is_empty());
    remote.announce(&[host_rule(1)]);
    let started = Instant::now();
    while started.elapsed() < Duration::from_secs(4) {
        let before = Instant::now();
        remote.read();
        assert!(before.elapsed() < Duration::from_secs(3));
    }
    remote.stream.write_all(&[0; 19]).unwrap();
    remote.read();
    assert_eq!(remote.neighbor.last_error(), None);
    assert_eq!(host.status().state, FsmState::Established);

    assert!(matches!(host.next().1, Report::Up(..)));
    assert!(matches!(
        host.next().1,
        Report::SessionEvent(SessionEvent::Update(_))
    ));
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
    remote
        .stream
        .write_all(&hex::decode(update).unwrap())
        .unwrap();
    until(|| host.status().malformed == 3);
    assert!(matches!(host.next().1, Report::Up(..)));
    assert_eq!(host.status().state, FsmState::Established);
    // Nothing of them waits for the engine.
    drop(remote);
    assert!(matches!(
        host.next().1,
        Report::SessionEvent(SessionEvent::Down(_))
    ));
}

#[test]
fn a_second_connection_is_refused_until_the_first_has_gone() {
    let mut host = Host::passive(90);
    let first = Remote::establish(&host);
    host.wait_for_up();
    assert_eq!(Remote::dial(&host).notification(), (6, 7));
    assert_eq!(host.status().state, FsmState::Established);

    drop(first);
    assert_eq!(
        host.wait_for_down().to_string(),
        "the neighbour closed the connection"
    );
    let _second = Remote::establish(&host);
    until(|| host.status().state == FsmState::Established);
}

#[test]
fn a_stranger_is_closed_and_counted() {
    let host = Host::start(LOCALHOST, vec![]);
    assert_eq!(Remote::dial(&host).stream.read(&mut [0]).unwrap(), 0);
    until(|| host.speaker.monitor().strangers() == 1);
}

#[test]
fn a_failed_dial_shows_in_the_status() {
    // Bound, so that nothing else has the port, but not listening.
    let closed = socket::new((LOCALHOST, 0).into()).unwrap();
    closed.bind((LOCALHOST, 0).into()).unwrap();
    let address = closed.local_addr().unwrap();
    let host = Host::start(LOCALHOST, vec![settings(address, config(1, false, 90))]);
    until(|| host.status().last_error.is_some());
    let error = host.status().last_error.unwrap();
    assert!(error.starts_with(&format!("cannot connect to {address}: Connection refused")));
}

#[test]
fn what_cannot_start_says_why() {
    let host = Host::start(LOCALHOST, vec![]);
    let _entered = host.runtime.enter();
    let error = |listen: &[SocketAddr], neighbors| {
        Speaker::bind(Some(listen), neighbors)
            .err()
            .unwrap()
            .to_string()
    };
    let taken = format!("cannot listen for BGP on {}: it is in use", host.address);
    assert!(error(&[host.address], vec![]).starts_with(&taken));
    let twice = vec![settings(host.address, config(1, true, 90)); 2];
    assert_eq!(error(&[], twice), "neighbour 127.0.0.1 is configured twice");
}

/// UPDATEs of about 64 kB in all, and how many rules they withdraw.
fn withdrawals(session: SessionInfo) -> (Bytes, usize) {
    let (rules, mut bytes) = ((0..9000).map(host_rule).collect::<Vec<_>>(), Vec::new());
    let packer = session.encoding.withdrawal_packer(Family::Flow4);
    rules
        .chunks(1000)
        .for_each(|rules| packer.pack(rules, &mut bytes));
    (bytes.into(), rules.len())
}

#[test]
fn a_neighbour_that_stops_reading_holds_up_only_itself() {
    let mut host = Host::start(LOCALHOST, vec![awaited(loopback(2)), awaited(loopback(3))]);
    let mut deaf = Remote::establish_from(loopback(2), host.address);
    let (session, to_deaf) = host.wait_for_up();
    let mut eager = Remote::establish_from(loopback(3), host.address);
    let (_, to_eager) = host.wait_for_up();
    let (messages, rules) = withdrawals(session);
    let hear = |remote: &mut Remote, mut left: usize| {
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
        if to_deaf.has_room() {
            to_deaf.send(messages.clone());
            taken += 1;
        }
        to_eager.send(messages.clone());
        hear(&mut eager, rules);
    }
    hear(&mut deaf, taken * rules);
    assert!(matches!(host.next(), (from, Report::Room) if from == loopback(2)));
    assert!(to_deaf.has_room());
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
fn a_notification_is_heard_even_if_writing_fails_first() {
    let mut host = Host::passive(90);
    let mut remote = Remote::establish(&host);
    let (session, outbox) = host.wait_for_up();
    // The first fills the queue, and the second stops the reading.
    for count in 1..=2 {
        remote.announce(&[host_rule(1)]);
        until(|| host.status().traffic.received.updates == count);
    }
    remote
        .neighbor
        .stop(Instant::now(), &StopReason::Shutdown(None));
    let Some(floodwall_bgp::SocketCommand::Close {
        final_bytes: farewell,
        ..
    }) = std::iter::from_fn(|| remote.neighbor.poll_command()).last()
    else {
        panic!("the connection is still open");
    };
    remote.stream.set_nodelay(true).unwrap();
    remote.stream.write_all(&farewell).unwrap();
    drop(remote);
    // Only what cannot be written fills the outbox for good.
    let (messages, mut refusals) = (withdrawals(session).0, 0);
    until(|| {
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
    let mut remote = Remote::establish(&host);
    host.wait_for_up();
    assert!(!monitor.request_refresh(loopback(2)));
    assert!(monitor.request_refresh(LOCALHOST));
    assert_eq!(remote.event(), SessionEvent::Refresh(Family::Flow4.into()));

    remote.neighbor.request_refresh(Instant::now()).unwrap();
    remote.announce(&[host_rule(1)]);
    assert!(matches!(
        host.next().1,
        Report::SessionEvent(SessionEvent::Refresh(_))
    ));
    assert!(matches!(
        host.next().1,
        Report::SessionEvent(SessionEvent::Update(_))
    ));
    let (status, tally) = (host.status(), |messages, updates| MessageCounts {
        messages,
        updates,
    });
    assert_eq!(
        (status.traffic.sent, status.traffic.received),
        (tally(3, 0), tally(4, 1))
    );
    assert_eq!((status.address, status.times_up), (LOCALHOST, 1));
}

#[test]
fn graceful_restart_in_both_roles() {
    let mut graceful = awaited(loopback(2));
    graceful.session.restart_time = Some(120);
    let mut host = Host::start(LOCALHOST, vec![graceful, awaited(loopback(3))]);
    let mut plain = Remote::establish_from(loopback(3), host.address);
    host.wait_for_up();
    let mut before = Remote::establish_from(loopback(2), host.address);
    host.wait_for_up();

    let mut after = Remote::establish_from(loopback(2), host.address);
    assert!(host.wait_for_down().allows_restart());
    host.wait_for_up();
    assert!(before.is_cut_off());

    host.shut_down(Farewell::Restart);
    assert!(after.is_cut_off());
    assert_eq!(plain.notification(), (6, 2));
}
