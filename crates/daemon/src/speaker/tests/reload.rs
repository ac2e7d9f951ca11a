//! Tests reloads that change neighbours and listeners while sessions are up.

use std::net::TcpListener;

use floodwall_testkit::host::isolate;

use super::*;

#[test]
fn only_neighbours_that_changed_are_reset() {
    let mut neighbors = [2, 3, 4, 5].map(|host| passive(loopback(host)));
    let mut host = Host::start(LOCALHOST, neighbors[..3].to_vec());
    let monitor = host.speaker.monitor();
    let [mut removed, mut changed, mut kept] =
        [2, 3, 4].map(|from| host.accept_session(loopback(from)));

    neighbors[1].session.hold_time = 30;
    let expected = NeighborChanges {
        added: vec![loopback(5)],
        removed: vec![loopback(2)],
        reset: vec![loopback(3)],
    };
    assert_eq!(host.reload(neighbors[1..].to_vec()), expected);
    assert_eq!(host.pending.len() + host.queue.len(), 2);
    assert!(!host.wait_for_down().allows_restart() && !host.wait_for_down().allows_restart());
    assert_eq!(removed.notification(), (6, 3));
    assert_eq!(changed.notification(), (6, 6));

    let _again = Remote::establish_from(loopback(3), host.address);
    assert_eq!(host.wait_for_up().0.hold_time, 30);
    let _added = host.accept_session(loopback(5));
    kept.announce(&[host_rule(1)]);
    assert!(matches!(host.next_session_event(), SessionEvent::Update(_)));
    assert!(Remote::connect(Remote::socket(loopback(2)), host.address).is_closed());

    let shown = (monitor.neighbors().into_iter()).map(|one| (one.address, one.times_up));
    let times_up = [(3, 2), (4, 1), (5, 1)].map(|(host, times)| (loopback(host), times));
    assert_eq!(shown.collect::<Vec<_>>(), times_up);
    let unchanged = host.reload(neighbors[1..].to_vec());
    assert_eq!(unchanged, NeighborChanges::default());
}

#[test]
fn a_reload_does_not_set_the_restart_flag() {
    let mut neighbor = passive(LOCALHOST);
    neighbor.session.restart_time = Some(120);
    let mut host = Host::start(LOCALHOST, vec![neighbor.clone()]);
    let mut offers = Vec::new();
    for _ in 0..2 {
        let remote = host.accept_session(LOCALHOST);
        let restart = remote.fsm.session().unwrap().restart.unwrap();
        offers.push((restart.restarting, restart.forwarding_kept.is_empty()));
        host.reload(vec![]);
        host.reload(vec![neighbor.clone()]);
    }
    assert_eq!(offers, [(true, true), (false, false)]);
}

#[test]
fn a_listener_can_narrow_and_widen_on_its_port() {
    if !isolate() {
        return;
    }
    let at = |address: &str| SocketAddr::new(address.parse().unwrap(), BGP_PORT);
    let answers = || ["127.0.0.1", "127.0.0.9", "::1"].map(|to| TcpStream::connect(at(to)).is_ok());
    let neighbors = || vec![passive(loopback(2))];
    let mut host = Host::start_at(None, neighbors());
    let mut remote = Remote::establish_from(loopback(2), at("127.0.0.9"));
    host.wait_for_up();
    for (listen, expected) in [
        (vec![at("127.0.0.1"), at("::1")], [true, false, true]),
        (vec![at("0.0.0.0")], [true, true, false]),
        (vec![], [false; 3]),
        (vec![at("0.0.0.0"), at("::")], [true; 3]),
    ] {
        let changes = host.apply(host.prepare(&listen, neighbors()).unwrap());
        assert_eq!((changes, answers()), (NeighborChanges::default(), expected));
        let _entered = host.runtime.enter();
        for address in listen {
            assert!(
                Listener::bind(address, &[], &PortBinder::default()).is_err(),
                "{address} is shared"
            );
        }
    }
    remote.announce(&[host_rule(1)]);
    assert!(matches!(host.next_session_event(), SessionEvent::Update(_)));
}

#[test]
fn a_reload_that_fails_or_is_dropped_changes_nothing() {
    if !isolate() {
        return;
    }
    let mut host = Host::passive(90);
    let at = |address: IpAddr| SocketAddr::new(address, host.address.port());
    let (spare, everywhere) = (at(loopback(8)), at(Ipv4Addr::UNSPECIFIED.into()));
    let error = |listen: &[_]| host.prepare(listen, vec![]).err().unwrap().to_string();
    assert!(
        error(&[everywhere, host.address]).ends_with(&format!("`listen` has {everywhere} too"))
    );
    drop(host.prepare(&[everywhere], vec![]).unwrap());
    let _rival = TcpListener::bind(at(loopback(9))).unwrap();
    assert!(error(&[everywhere]).contains("it is in use"));
    assert!(error(&[spare, at(loopback(9))]).contains("it is in use"));

    assert!(TcpStream::connect(spare).is_err());
    let _remote = host.accept_session(LOCALHOST);
}
