//! Tests a real TCP transfer, whose segments reach tc merged into large packets.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::{fs, thread};

use floodwall_flowspec::IpVersion;
use floodwall_testkit::e2e::{TIMEOUT, eventually};
use floodwall_testkit::host::ip;
use serde_json::Value;

use crate::addresses::{VERSIONS, address, expand};
use crate::network::{Router, ip_both, on_both_hooks};
use crate::rules::DualStackRules;

const SIZE: u64 = 4 << 20;
const MTU: u64 = 1500;

/// Sends `SIZE` octets to `@victim.1`, which is at `host`.
fn transfer(router: &Router, version: IpVersion, host: &str) {
    let server = SocketAddr::new(address(version, "@victim.1"), 80);
    let listener = router.at(host, || {
        eventually(|| TcpListener::bind(server).map_err(|error| error.to_string()))
    });
    let mut client = router.at("sender", || {
        TcpStream::connect_timeout(&server, TIMEOUT).unwrap()
    });
    let (mut accepted, _) = listener.accept().unwrap();
    client.set_write_timeout(Some(TIMEOUT)).unwrap();
    accepted.set_read_timeout(Some(TIMEOUT)).unwrap();
    thread::scope(|scope| {
        scope.spawn(move || assert_eq!(io::copy(&mut accepted, &mut io::sink()).unwrap(), SIZE));
        client.write_all(&vec![7; SIZE as usize]).unwrap();
        client.shutdown(Shutdown::Write).unwrap();
    });
    assert_eq!(client.read(&mut [0]).unwrap(), 0);
}

/// Returns how many TCP segments the sender's kernel has sent.
fn segments_sent(router: &Router) -> u64 {
    let table = router.at("sender", || {
        fs::read_to_string("/proc/thread-self/net/snmp").unwrap()
    });
    let rows: Vec<_> = table
        .lines()
        .filter(|row| row.starts_with("Tcp:"))
        .collect();
    let cells = rows[0].split(' ').zip(rows[1].split(' '));
    let sent = cells.filter(|(name, _)| ["OutSegs", "RetransSegs"].contains(name));
    sent.map(|(_, count)| count.parse::<u64>().unwrap()).sum()
}

fn buffers_received() -> u64 {
    let links: Value = serde_json::from_str(&ip("-json -statistics link show sender")).unwrap();
    links[0]["stats64"]["rx"]["packets"].as_u64().unwrap()
}

#[test]
fn merged_segments_are_matched_and_counted_as_they_were_on_the_wire() {
    const OVERSIZED: &str = "dst @victim.1 length >1500 then drop";
    const FULL: &str = "dst @victim.0/25 length 1500 then continue";
    const ALL: &str = "dst @victim.0/24 then mark 8 redirect-ip @far.1";
    on_both_hooks(|router| {
        router.at("scrubber", || ip_both("address add @victim.1 dev eth0"));
        let daemon = router.start("");
        [OVERSIZED, FULL, ALL]
            .iter()
            .for_each(|rule| daemon.add(rule));
        // Each segment has the IP header, TCP's and a timestamp.
        for (version, headers) in VERSIONS.into_iter().zip([52, 72]) {
            let before = segments_sent(router);
            transfer(router, version, "scrubber");
            let count = |rule, unit| daemon.row(&expand(version, rule))[unit].as_u64().unwrap();
            let segments =
                eventually(
                    || match (count(ALL, "packets"), segments_sent(router) - before) {
                        (counted, sent) if counted == sent => Ok(sent),
                        (counted, sent) => Err(format!("{counted} counted of {sent} sent")),
                    },
                );
            assert!((SIZE + segments * headers..=segments * MTU).contains(&count(ALL, "bytes")));
            assert!(count(FULL, "bytes") > SIZE * 9 / 10);
            assert_eq!(count(OVERSIZED, "packets"), 0);
        }
        let were_merged = buffers_received() < segments_sent(router) / 2;
        assert!(were_merged || router.hook != "tc");
    });
}
