//! Runs the decoders of the journal and of netlink on any bytes, for the fuzz targets.

use std::io;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

use floodwall_flowspec::{ParseOptions, Rule};
use netlink_packet_route::RouteNetlinkMessage::{GetLink, GetRoute, GetRule};

use crate::netlink::{self, Netlink};
use crate::restart::Deadlines;
use crate::restart::journal::{self, Author};
use crate::{attach, routes};

/// Gives each message of a datagram to every decoder, whatever the message's type.
pub fn read_netlink(datagram: &[u8]) {
    for reply in netlink::decode(datagram) {
        attach::decode(&reply);
        routes::decode(&reply);
    }
}

/// Returns the messages that describe this namespace's links, routes and policy rules.
pub fn dump_netlink() -> io::Result<Vec<Vec<u8>>> {
    let (mut netlink, mut messages) = (Netlink::open()?, Vec::new());
    let (links, routes, rules) = Default::default();
    for request in [GetLink(links), GetRoute(routes), GetRule(rules)] {
        messages.extend(netlink.dump(request)?.into_iter().map(|reply| reply.0));
    }
    Ok(messages)
}

/// Reads the rules of a journal that holds `octets`.
pub fn read_journal(octets: &[u8]) -> io::Result<Vec<Rule>> {
    let words = octets.as_chunks().0.iter().copied().map(u64::from_le_bytes);
    let words = Vec::from_iter(words.map(AtomicU64::new));
    let deadlines = Deadlines {
        filter: Instant::now(),
        detector: Some(Instant::now()),
    };
    let inherited = journal::read(&words, deadlines, &ParseOptions::default())?;
    Ok(inherited.into_iter().map(|each| each.rule).collect())
}

/// Returns a journal in which these rules never expire.
pub fn write_journal(rules: &[Rule]) -> Vec<u8> {
    let (mut records, mut record) = (Vec::new(), Vec::new());
    for rule in rules {
        journal::record::write(
            &mut record,
            &rule.nlri,
            &rule.attributes,
            Author::Other,
            u64::MAX,
        );
        records.extend_from_slice(&record);
    }
    let head = [journal::VERSION, records.len() as u64 / 8].map(u64::to_le_bytes);
    [head.as_flattened(), &records].concat()
}
