//! Tests that BGP is sent as network control, by capturing two daemons' sessions on loopback.

use std::io::Read;

use floodwall_flowspec::{Frame, IpVersion, Transport};
use floodwall_testkit::e2e::{
    ASN, Daemon, Neighbor, packet_socket, passive_neighbor, uninterrupted,
};
use floodwall_testkit::host::{ip, isolate};
use rustix::process::Signal;
use serde_json::json;
use socket2::Socket;

const CS6: u8 = 48;
const FIN: u16 = 1;
const SYN: u16 = 2;
const PSH: u16 = 8;
const ACK: u16 = 16;

/// A captured TCP segment.
#[derive(Debug)]
struct Segment {
    version: IpVersion,
    source_port: u16,
    flags: u16,
    dscp: u8,
}

/// Returns the segments that `tap` has captured so far.
fn segments(mut tap: &Socket) -> Vec<Segment> {
    let (mut found, mut buffer) = (Vec::new(), [0; 8192]);
    tap.set_nonblocking(true).unwrap();
    while let Ok(length) = uninterrupted(|| tap.read(&mut buffer)) {
        if let Frame::Ip(packet) = Frame::from_ethernet(&buffer[..length])
            && let Some(Transport::Tcp {
                source_port, flags, ..
            }) = packet.transport
        {
            found.push(Segment {
                version: packet.version(),
                source_port,
                flags,
                dscp: packet.dscp,
            });
        }
    }
    found
}

#[test]
fn every_segment_of_a_session_is_cs6_in_both_directions_and_ip_versions() {
    if !isolate() {
        return;
    }
    ip("address add 2001:db8::1/128 dev lo nodad");
    let neighbor =
        |address, keys: &str| format!("[[neighbor]]\naddress = '{address}'\nasn = {ASN}\n{keys}\n");
    let passive = ["127.0.0.2", "2001:db8::1"].map(|from| neighbor(from, "passive = true"));
    let mut waiting = Daemon::start(&passive.concat());
    // By default a daemon listens on every address of both IP versions.
    waiting.end_with(Signal::KILL);
    waiting.edit_config(&format!("listen = ['{}']", waiting.address), "");
    waiting.restart();

    let tap = packet_socket("lo");
    let tables = [("127.0.0.1", "127.0.0.2"), ("::1", "2001:db8::1")]
        .map(|(to, from)| neighbor(to, &format!("local-address = '{from}'")));
    let mut dialling = Daemon::start_as(2, ([127, 0, 0, 2], 1179).into(), &tables.concat());
    waiting.expect("status", json!({"neighbors": {"established": 2}}));
    dialling.stop();
    waiting.expect("status", json!({"neighbors": {"established": 0}}));

    // The kernel itself acknowledges for a socket that is closed, so bare ACKs prove nothing.
    let mut segments = segments(&tap);
    segments.retain(|segment| segment.flags & (SYN | PSH | FIN) != 0);
    assert!(segments.iter().all(|it| it.dscp == CS6), "{segments:?}");
    for version in [IpVersion::V4, IpVersion::V6] {
        for (is_listener, flags) in [
            (false, SYN),
            (true, SYN | ACK),
            (false, PSH | ACK),
            (true, PSH | ACK),
        ] {
            let wanted = (version, is_listener, flags);
            let is_wanted = |it: &Segment| (it.version, it.source_port == 179, it.flags) == wanted;
            assert!(segments.iter().any(is_wanted), "{wanted:?} {segments:?}");
        }
    }
}

#[test]
fn messages_are_cs6_where_the_kernel_would_copy_the_class_of_the_syn() {
    if !isolate() {
        return;
    }
    std::fs::write("/proc/sys/net/ipv4/tcp_reflect_tos", "1").unwrap();
    let (daemon, tap) = (
        Daemon::start(&passive_neighbor(2, ASN)),
        packet_socket("lo"),
    );
    let _neighbor = Neighbor::dial(daemon.address, 2, ASN);
    daemon.expect("status", json!({"neighbors": {"established": 1}}));
    let mut sent = segments(&tap);
    sent.retain(|it| it.source_port == daemon.address.port() && it.flags & PSH != 0);
    assert!(
        !sent.is_empty() && sent.iter().all(|it| it.dscp == CS6),
        "{sent:?}"
    );
}
