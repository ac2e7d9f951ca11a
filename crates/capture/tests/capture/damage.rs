//! Tests of the decoder on randomly damaged files.

use floodwall_testkit::captures::files::{BUILDERS, CLIENT, SERVER, gzip, pcap};
use floodwall_testkit::captures::messages::open;

use crate::{decode, mrt, seeded, sessions};

fn valid_files() -> Vec<Vec<u8>> {
    let stream = [open(true), sessions::stream(4)].concat();
    let mut packets = vec![CLIENT.syn(), SERVER.data(0, &open(true))];
    packets.extend(CLIENT.segments(&stream, 90));
    packets.push(SERVER.acknowledge(CLIENT, stream.len()));
    let (pcap, pcapng) = (pcap(&packets), BUILDERS[1].pcapng(101, &packets));
    let digits = hex::encode(&stream).into_bytes();
    let (messages, table) = (mrt::messages(), mrt::table());
    vec![gzip(&pcap), pcap, pcapng, messages, table, digits, stream]
}

#[test]
fn a_damaged_file_never_panics_and_always_gives_an_event_or_error() {
    let mut rng = seeded();
    for valid in valid_files() {
        assert_eq!(decode(&valid).clean().len(), 4);
        for _ in 0..1500 {
            let mut file = valid.clone();
            for _ in 0..rng.usize(1..5) {
                let at = rng.usize(..file.len());
                let run = at..file.len().min(at + rng.usize(1..9));
                match rng.u8(..5) {
                    0 => file[at] ^= 1 << rng.u8(..8),
                    1 => file[run].fill(if rng.bool() { 0 } else { 0xff }),
                    2 => rng.fill(&mut file[run]),
                    3 => file.insert(at, rng.u8(..)),
                    _ => file.truncate(at + 1),
                }
            }
            let decoded = decode(&file);
            let events = decoded.rules.len() + decoded.notes.len() + decoded.malformed.len();
            assert!(
                events > 0 || decoded.error.is_some(),
                "{}",
                hex::encode(file)
            );
        }
    }
}

#[test]
fn a_file_cut_anywhere_gives_its_first_rules() {
    for valid in valid_files() {
        let all = decode(&valid).clean();
        for length in 0..valid.len() {
            assert!(all.starts_with(&decode(&valid[..length]).rules), "{length}");
        }
    }
}
