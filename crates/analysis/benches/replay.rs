//! Measures packets a second through the capture reader and a replay, on one core.

use std::hint::black_box;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use etherparse::PacketBuilder;
use fastrand::Rng;
use floodwall_analysis::{Replay, RuleSet};
use floodwall_capture::{Capture, CaptureWriter, CapturedPacket, LinkType};

const RULES: u32 = 10_000;
/// Few enough that a round is seldom interrupted on a busy host.
const PACKETS: u32 = 200_000;
const ROUNDS: usize = 50;

fn victim(number: u32) -> [u8; 4] {
    (0x0a00_0000 | number.wrapping_mul(0x9e37_79b9) >> 8).to_be_bytes()
}

/// Returns four rules for each victim.
fn rules() -> RuleSet {
    let rules = (0..RULES).map(|number| {
        let rest = [
            "proto udp sport 53,123 length >=80 then drop",
            "proto udp sport 1900 then limit 100pps",
            "proto tcp dport 443 tcp-flags syn&!ack then drop",
            "fragment later then drop",
        ][number as usize % 4];
        let text = format!("dst {} {rest}", Ipv4Addr::from(victim(number / 4)));
        floodwall_syntax::parse_rule(&text).expect("a valid rule")
    });
    RuleSet::from_file(None, rules.enumerate(), Default::default())
}

/// Returns a capture in which every packet goes to a victim from a random source.
fn traffic() -> std::io::Result<Vec<u8>> {
    let (mut random, mut writer) = (Rng::with_seed(1), CaptureWriter::new(Vec::new())?);
    for number in 0..PACKETS {
        let source = random.u32(..).to_be_bytes();
        let destination = victim(random.u32(..RULES / 4));
        let mut data = Vec::new();
        (PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4(source, destination, 64))
            .udp([53, 123, 1900, 4000][random.usize(..4)], random.u16(..))
            .write(&mut data, &[0; 64][..random.usize(40..64)])
            .map_err(std::io::Error::other)?;
        writer.write(&CapturedPacket {
            time: Duration::from_micros(number.into()),
            wire_length: data.len() as u32,
            link: LinkType::ETHERNET,
            data: &data,
        })?;
    }
    writer.finish()
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let file = traffic()?;
    for rule_set in [RuleSet::default(), rules()] {
        let (mut best, mut dropped) = (Duration::MAX, 0);
        for _ in 0..ROUNDS {
            let (mut replay, mut capture) = (Replay::new(&rule_set)?, Capture::open(&file[..])?);
            let start = Instant::now();
            while let Some(packet) = capture.next_packet()? {
                black_box(replay.process(&packet));
            }
            best = best.min(start.elapsed());
            dropped = replay.report().dropped * 100 / u64::from(PACKETS);
        }
        let rules = rule_set.rules().len();
        let rate = f64::from(PACKETS) / best.as_secs_f64() / 1e6;
        println!("- {rules} rules: {rate:.1} million packets a second, {dropped}% dropped");
    }
    Ok(())
}
