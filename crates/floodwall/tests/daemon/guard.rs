//! Tests that BGP sessions and protected traffic pass ahead of every rule.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use floodwall_testkit::e2e::{
    ASN, Daemon, LOOPBACK_FILTER, Neighbor, eventually, passive_neighbor,
};
use floodwall_testkit::host::{ip, isolate};
use serde_json::json;
use socket2::{Domain, Socket, Type};

use crate::loopback::{add, arrives};

/// Tries briefly to connect, and returns the connection if it was made.
fn dial(from: SocketAddr, to: SocketAddr) -> Option<TcpStream> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_reuse_port(true).unwrap();
    socket.bind(&from.into()).unwrap();
    (socket.connect_timeout(&to.into(), Duration::from_millis(100))).ok()?;
    Some(socket.into())
}

#[test]
fn a_rule_against_a_neighbour_spares_its_session_and_protected_traffic() {
    if !isolate() {
        return;
    }
    let tables = passive_neighbor(2, ASN) + LOOPBACK_FILTER;
    let daemon = Daemon::start(&tables);
    add(&daemon, "src 127.0.0.2 then drop");
    Neighbor::dial(daemon.address, 2, ASN);
    assert!(!arrives("127.0.0.2"));

    daemon.rewrite(&(tables + "[guard]\nprotect = ['dst 127.0.0.2 proto udp dport 4000']"));
    daemon.text("reload");
    assert!(arrives("127.0.0.2"));
}

#[test]
fn a_dialled_session_is_protected_on_a_new_address_and_its_port_opens_nothing_else() {
    if !isolate() {
        return;
    }
    let daemon = Daemon::start(LOOPBACK_FILTER);
    let id = add(&daemon, "src 198.51.100.2 then drop");
    let theirs: SocketAddr = "198.51.100.2:179".parse().unwrap();
    let neighbor = format!("[[neighbor]]\naddress = '198.51.100.2'\nasn = {ASN}\n");
    daemon.rewrite(&(neighbor + LOOPBACK_FILTER));
    daemon.text("reload");
    ip("address add 192.0.2.1 dev lo");
    ip("route add local 198.51.100.2 dev lo src 192.0.2.1");

    let service = TcpListener::bind("192.0.2.1:0").unwrap();
    assert!(dial(theirs, service.local_addr().unwrap()).is_none());
    assert_ne!(daemon.json(&format!("rule show {id}"))["packets"], 0);

    let listener = TcpListener::bind(theirs).unwrap();
    listener.set_nonblocking(true).unwrap();
    let (stream, _) = eventually(|| listener.accept().map_err(|_| daemon.log()));
    let _session = Neighbor::open(stream, 2, ASN);
    daemon.expect("neighbor list", json!([{"state": "established"}]));
}
