//! Tests TCP MD5 and TTL security, as the kernel enforces them.

use std::os::fd::AsFd;

use floodwall_dataplane::tcp;
use floodwall_testkit::host::isolate;

use super::*;
use crate::model::Password;
use crate::speaker::reporter::Reporter;

const LOOPBACKS: [IpAddr; 2] = [LOCALHOST, IpAddr::V6(Ipv6Addr::LOCALHOST)];

fn with_password(mut settings: SessionSettings, text: &str) -> SessionSettings {
    settings.password = Password::new(text.into()).ok();
    settings
}

fn with_hops(hops: u8, mut settings: SessionSettings) -> SessionSettings {
    settings.ttl_security = Some(hops);
    settings
}

fn signing_socket(address: IpAddr, password: &str) -> Socket {
    let socket = Remote::socket(address);
    if !password.is_empty() {
        tcp::set_md5_key(socket.as_fd(), address, password.as_bytes()).unwrap();
    }
    socket
}

fn socket_with_ttl(address: IpAddr, ttl: u32) -> Socket {
    let socket = Remote::socket(address);
    match address {
        IpAddr::V4(_) => socket.set_ttl_v4(ttl).unwrap(),
        IpAddr::V6(_) => socket.set_unicast_hops_v6(ttl).unwrap(),
    }
    socket
}

/// Reads one of the TCP counters of this thread's network namespace.
fn kernel_count(name: &str) -> u64 {
    let table = std::fs::read_to_string("/proc/thread-self/net/netstat").unwrap();
    let mut rows = table.lines().map(str::split_whitespace);
    let mut columns = rows.next().unwrap().zip(rows.next().unwrap());
    let (_, count) = columns.find(|(column, _)| *column == name).unwrap();
    count.parse().unwrap()
}

/// Dials, and asserts that the kernel drops the SYN and counts it under `counter`.
fn assert_dropped(socket: Socket, to: SocketAddr, counter: &str) {
    let before = kernel_count(counter);
    socket.set_nonblocking(true).unwrap();
    assert!(socket.connect(&to.into()).is_err());
    wait_until(|| kernel_count(counter) > before);
    assert!(socket.peer_addr().is_err());
}

/// Sends OPEN and KEEPALIVE without waiting for an answer.
fn send_handshake(socket: Socket, to: SocketAddr) -> Remote {
    let mut remote = Remote::connect(socket, to);
    let keepalive = [&[0xff; 16][..], &[0, 19, 4]].concat();
    let handshake = [remote.fsm.output(Dialled), &keepalive].concat();
    // The host may have closed the connection already.
    _ = remote.stream.write_all(&handshake);
    remote
}

#[test]
fn two_speakers_connect_with_md5_and_ttl_security() {
    if !isolate() {
        return;
    }
    let secure = |settings| with_hops(1, with_password(settings, &"x".repeat(80)));
    let mut waiting = Host::start_at(None, LOOPBACKS.map(passive).map(secure).into());
    let outgoing = |address| secure(settings((address, BGP_PORT), config(2, false, 90)));
    let mut dialling = Host::start(LOCALHOST, LOOPBACKS.map(outgoing).into());
    for _ in LOOPBACKS {
        waiting.wait_for_up();
        dialling.wait_for_up();
    }
    assert_eq!(kernel_count("TCPMinTTLDrop"), 0);
}

#[test]
fn keys_are_added_changed_and_removed_by_reloads() {
    if !isolate() {
        return;
    }
    for address in LOOPBACKS {
        let mut host = Host::start(address, vec![passive(address)]);
        for (password, wrong, counter) in [
            ("first", "", "TCPMD5NotFound"),
            ("second", "first", "TCPMD5Failure"),
            ("", "second", "TCPMD5Unexpected"),
        ] {
            let changes = host.reload(vec![with_password(passive(address), password)]);
            assert_eq!(changes.reset, [address]);
            assert_dropped(signing_socket(address, wrong), host.address, counter);
            drop(host.accept_session_on(signing_socket(address, password)));
            host.wait_for_down();
        }
    }
}

#[test]
fn a_connection_from_before_the_key_never_becomes_a_session() {
    for old in ["", "old"] {
        let mut host = Host::start(LOCALHOST, vec![with_password(passive(LOCALHOST), old)]);
        // With accepting stopped, the connection waits as if it had come during the reload.
        host.runtime.block_on(host.speaker.accepting.shutdown());
        let mut early = send_handshake(signing_socket(LOCALHOST, old), host.address);
        host.reload(vec![with_password(passive(LOCALHOST), "new")]);

        let _proper = host.accept_session_on(signing_socket(LOCALHOST, "new"));
        assert_eq!(host.status().stats.received.messages, 2);
        early.stream.set_nonblocking(true).unwrap();
        assert!(!matches!(early.stream.read(&mut [0]), Ok(1)));
    }
}

#[test]
fn a_listener_drops_a_ttl_that_is_too_low_for_every_neighbour() {
    if !isolate() {
        return;
    }
    for address in LOOPBACKS {
        let mut host = Host::start(address, vec![with_hops(2, passive(address))]);
        assert_dropped(socket_with_ttl(address, 253), host.address, "TCPMinTTLDrop");
        host.reload(vec![passive(address)]);
        let _remote = host.accept_session_on(socket_with_ttl(address, 1));
    }
}

#[test]
fn a_shared_listener_applies_each_neighbours_own_ttl_limit() {
    if !isolate() {
        return;
    }
    for (address, other) in LOOPBACKS.into_iter().zip(["127.0.0.2", "::2"]) {
        let neighbors = vec![
            with_hops(2, passive(address)),
            passive(other.parse().unwrap()),
        ];
        let mut host = Host::start(address, neighbors);
        assert!(send_handshake(socket_with_ttl(address, 253), host.address).is_closed());
        wait_until(|| host.status().last_error.is_some());
        let error = host.status().last_error.unwrap();
        assert!(error.ends_with("a TTL of 253: ttl-security = 2 needs 254 or more"));

        let mut near = host.accept_session_on(socket_with_ttl(address, 254));
        assert_eq!(host.status().last_error, None);
        let before = kernel_count("TCPMinTTLDrop");
        let socket = socket2::SockRef::from(&near.stream);
        _ = (socket.set_ttl_v4(253), socket.set_unicast_hops_v6(253));
        near.announce(&[host_rule(1)]);
        wait_until(|| kernel_count("TCPMinTTLDrop") > before);
        assert_eq!(host.status().stats.received.updates, 0);
    }
}

#[test]
fn a_dial_drops_an_answer_whose_ttl_is_too_low() {
    if !isolate() {
        return;
    }
    for address in LOOPBACKS {
        let (far, before) = (socket_with_ttl(address, 254), kernel_count("TCPMinTTLDrop"));
        far.listen(1).unwrap();
        let to = far.local_addr().unwrap().as_socket().unwrap();
        let host = Host::start(
            address,
            vec![with_hops(1, settings(to, config(1, false, 90)))],
        );
        wait_until(|| kernel_count("TCPMinTTLDrop") > before);
        assert_eq!(host.status().state, FsmState::Connect);
    }
}

#[test]
fn silence_is_blamed_on_md5_or_ttl_security() {
    let after_a_minute = |settings: SessionSettings| {
        let (start, shared) = (Instant::now(), Arc::new(SharedStatus::new(LOCALHOST)));
        let mut neighbor = NeighborFsm::new(settings.session.clone(), start, 0);
        let mut reporter = Reporter::new(&settings, shared.clone(), start);
        reporter.publish(start, &neighbor);
        assert_eq!(shared.status.borrow().last_error, None);
        neighbor.handle_timeout(start + Duration::from_secs(60));
        reporter.publish(start + Duration::from_secs(60), &neighbor);
        assert_eq!(reporter.deadline(), None);
        shared.status.borrow().last_error.clone()
    };
    let dialled = settings((LOCALHOST, 1), config(1, false, 90));
    assert_eq!(
        after_a_minute(with_password(dialled, "secret")).unwrap(),
        "cannot connect: no answer in 30 s; if it can be reached, it probably has another password or none"
    );
    let error = after_a_minute(with_hops(1, passive(LOCALHOST))).unwrap();
    assert!(error.starts_with("no connection came in 30 s") && error.ends_with("ttl-security = 1"));
    assert_eq!(after_a_minute(passive(LOCALHOST)), None);
}

#[test]
fn a_password_has_a_limit_and_is_never_shown() {
    for length in [0, 81] {
        let error = Password::new("x".repeat(length)).unwrap_err().to_string();
        assert_eq!(
            error,
            format!("a password has 1 to 80 octets, and this has {length}")
        );
    }
    assert!(!format!("{:?}", with_password(passive(LOCALHOST), "secret")).contains("secret"));
}

#[test]
fn more_passwords_than_a_socket_holds_name_the_kernels_limit() {
    if !isolate() {
        return;
    }
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let _inside = runtime.enter();
    let hosts = (0..10_000u16).map(u16::to_be_bytes);
    let neighbors = hosts.map(|[a, b]| with_password(passive([127, 2, a, b].into()), "secret"));
    let error = Speaker::bind(Some(&[]), neighbors.collect(), &PortBinder::default())
        .err()
        .unwrap();
    assert!(format!("{error:#}").ends_with("raise net.core.optmem_max"));
}
