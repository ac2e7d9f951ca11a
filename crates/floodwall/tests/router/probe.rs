//! Sends numbered packets into the router, and checks where they come out.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use floodwall_flowspec::IpVersion;
use floodwall_testkit::e2e::{ETHERNET, eventually, on_one_cpu, packet, uninterrupted};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::Socket;

use crate::addresses::{VERSIONS, expand};

/// The length of the stamp that ends each packet: the probe's identity and the packet's number.
const STAMP: usize = 8;
/// The last octet of the link-layer address of every host.
const TO_A_HOST: u8 = 1;

/// A packet that left the router, from its IP header on.
pub struct Arrival {
    pub exit: &'static str,
    pub octets: Vec<u8>,
}

/// A packet's description, and the exits that it must leave by.
pub type PacketCase<'a> = (&'a str, &'a [&'a str]);

pub struct Probe {
    /// The network that the probe sends from.
    network: &'static str,
    link: File,
    /// How many leading octets of a frame the link does not carry.
    skipped: usize,
    taps: BTreeMap<&'static str, Socket>,
    cpu: usize,
    identity: u32,
    next_number: u32,
}

impl Probe {
    pub fn new(network: &'static str, link: OwnedFd, skipped: usize, cpu: usize) -> Self {
        static IDENTITIES: AtomicU32 = AtomicU32::new(0xf10d_0000);
        Self {
            network,
            link: link.into(),
            skipped,
            taps: BTreeMap::new(),
            cpu,
            identity: IDENTITIES.fetch_add(1, Relaxed),
            next_number: 0,
        }
    }

    /// Watches the host on the network `exit`, to which the router must have a route.
    pub fn watch(&mut self, exit: &'static str, tap: Socket) {
        // The buffer must also hold what other probes send while this one is not reading.
        setsockopt(&tap, sockopt::RcvBufForce, &(64 << 20)).unwrap();
        self.taps.insert(exit, tap);
    }

    pub fn ignore(&mut self, exit: &str) {
        self.taps.remove(exit);
    }

    /// Builds the [`packet`] of this description, from this probe's host unless it names a source.
    pub fn frame(&self, version: IpVersion, words: &str) -> Vec<u8> {
        let (destination, rest) = words.split_at(words.find(' ').unwrap_or(words.len()));
        packet(&expand(
            version,
            &format!("{destination} src=@{}.2{rest}", self.network),
        ))
    }

    /// Sends `count` copies of a packet, which must fit the kernel's queues, and returns the
    /// arrivals.
    pub fn send(&mut self, version: IpVersion, words: &str, count: usize) -> Vec<Arrival> {
        self.send_frames(version, vec![self.frame(version, words); count])
    }

    /// Sends a packet in each IP version, and checks that it leaves by exactly these exits. It must
    /// have made one hop and be otherwise unchanged, except as an exit says: `"normal dscp=46"`.
    #[track_caller]
    pub fn expect(&mut self, words: &str, exits: &[&str]) {
        self.expect_all(&[(words, exits)]);
    }

    /// As [`expect`](Self::expect), for several packets that are sent together.
    #[track_caller]
    pub fn expect_all(&mut self, cases: &[PacketCase]) {
        for version in VERSIONS {
            self.assert_arrivals(version, cases);
        }
    }

    #[track_caller]
    pub fn expect_in(&mut self, version: IpVersion, words: &str, exits: &[&str]) {
        self.assert_arrivals(version, &[(words, exits)]);
    }

    /// Waits until [`expect`](Self::expect) would hold.
    #[track_caller]
    pub fn expect_soon(&mut self, words: &str, exits: &[&str]) {
        for version in VERSIONS {
            eventually(|| self.compare(version, &[(words, exits)]));
        }
    }

    #[track_caller]
    fn assert_arrivals(&mut self, version: IpVersion, cases: &[PacketCase]) {
        if let Err(difference) = self.compare(version, cases) {
            panic!("{difference}");
        }
    }

    fn compare(&mut self, version: IpVersion, cases: &[PacketCase]) -> Result<(), String> {
        let mut expected = Vec::new();
        for (number, (words, exits)) in (self.next_number..).zip(cases) {
            for exit in *exits {
                let (exit, changes) = exit.split_at(exit.find(' ').unwrap_or(exit.len()));
                let frame = self.frame(version, &format!("{words} ttl=63{changes}"));
                expected.push((exit, self.stamped(frame, number).split_off(ETHERNET)));
            }
        }
        let frames = cases
            .iter()
            .map(|(words, _)| self.frame(version, words))
            .collect();
        let mut unexpected = Vec::new();
        for Arrival { exit, octets } in self.send_frames(version, frames) {
            match expected
                .iter()
                .position(|one| (one.0, &one.1) == (exit, &octets))
            {
                Some(index) => drop(expected.remove(index)),
                None => unexpected.push((exit, octets)),
            }
        }
        if expected.is_empty() && unexpected.is_empty() {
            return Ok(());
        }
        let [missing, unexpected] = [expected, unexpected].map(|packets| {
            let lines = packets
                .iter()
                .map(|(exit, octets)| format!("\n  {exit} {}", hex::encode(octets)));
            lines.collect::<String>()
        });
        Err(format!(
            "{version:?} {cases:?}\nmissing:{missing}\nsurplus:{unexpected}"
        ))
    }

    fn send_frames(&mut self, version: IpVersion, frames: Vec<Vec<u8>>) -> Vec<Arrival> {
        on_one_cpu(Some(self.cpu), || {
            for frame in frames {
                self.write(frame);
            }
            let mut arrivals = Vec::new();
            // A mirrored copy goes through one more queue, so the first marker can overtake it.
            self.collect_until_marker(version, &mut arrivals);
            self.collect_until_marker(version, &mut arrivals);
            arrivals
        })
    }

    fn stamped(&self, mut frame: Vec<u8>, number: u32) -> Vec<u8> {
        let (stamp, start) = (
            [self.identity, number].map(u32::to_be_bytes),
            frame.len() - STAMP,
        );
        frame[start..].copy_from_slice(stamp.as_flattened());
        frame
    }

    /// Stamps and sends a frame, and returns the stamp.
    fn write(&mut self, frame: Vec<u8>) -> [u8; STAMP] {
        let frame = self.stamped(frame, self.next_number);
        self.next_number += 1;
        self.link.write_all(&frame[self.skipped..]).unwrap();
        *frame.last_chunk().unwrap()
    }

    /// Sends a marker packet to each exit's host, and collects all that arrives before it. This
    /// detects a drop without a timeout.
    fn collect_until_marker(&mut self, version: IpVersion, arrivals: &mut Vec<Arrival>) {
        let mut buffer = [0; 2048];
        for exit in self.taps.keys().copied().collect::<Vec<_>>() {
            // The marker's ICMP checksum is wrong, so the host does not answer.
            let marker = self.write(self.frame(version, &format!("@{exit}.2 icmp=0")));
            loop {
                let length = uninterrupted(|| (&self.taps[exit]).read(&mut buffer)).unwrap_or_else(
                    |error| panic!("a good {version:?} packet to {exit} is lost: {error}"),
                );
                let stamp = &buffer[length - STAMP..length];
                if stamp == marker {
                    break;
                }
                if buffer[5] == TO_A_HOST && stamp[..4] == marker[..4] {
                    let octets = buffer[ETHERNET..length].to_vec();
                    arrivals.push(Arrival { exit, octets });
                }
            }
        }
    }
}
