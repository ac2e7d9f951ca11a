//! Describes a sampled packet, for the API and the log.

use floodwall_api_types::SampleRecord;
use floodwall_dataplane::{FilterVerdict, Sample};
use floodwall_flowspec::{Frame, Packet};
use floodwall_rib::RuleId;
use floodwall_syntax::print_packet;

/// Converts a sample to its API form.
pub fn sample_record(sample: &Sample, interface: String) -> SampleRecord {
    let verdict = match sample.verdict {
        FilterVerdict::Passed => "passed",
        FilterVerdict::Dropped => "dropped",
        FilterVerdict::Limited => "limited",
        FilterVerdict::Redirected => "redirected",
    };
    let packet = decode(&sample.octets);
    let length = sample.length;
    SampleRecord {
        time: humantime::format_rfc3339_micros(sample.time).to_string(),
        interface,
        rule: RuleId::of(&sample.nlri).to_string(),
        fate: verdict.into(),
        observed: sample.observed,
        header: packet.map_or(format!("length {length}"), |one| describe(&one, length)),
        source: packet.map(|packet| packet.source),
        destination: packet.map(|packet| packet.destination),
        length,
        octets: hex::encode(&sample.octets),
    }
}

fn decode(octets: &[u8]) -> Option<Packet> {
    match Frame::from_ip(octets, 0) {
        Frame::Ip(packet) => Some(packet),
        Frame::Opaque | Frame::Other => None,
    }
}

/// Prints a packet in the syntax that `explain` reads. DF and the flow label are left out as noise.
fn describe(packet: &Packet, length: u32) -> String {
    print_packet(&Packet {
        length,
        dont_fragment: false,
        flow_label: 0,
        ..*packet
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_reads_as_rule_text_however_little_of_it_there_is() {
        let header = |hex: &str| decode(&hex::decode(hex).unwrap()).map(|one| describe(&one, 1500));
        let ip = "45b805dc0000200040060000c0000201c0000202";
        assert_eq!(
            header(&format!("{ip}00b39c40000000000000000050120000ffff0000")).unwrap(),
            "src 192.0.2.1 dst 192.0.2.2 proto tcp sport 179 dport 40000 tcp-flags syn+ack length 1500 dscp 46 fragment first"
        );
        assert_eq!(
            header(&format!("{ip}00b3")).unwrap(),
            "src 192.0.2.1 dst 192.0.2.2 proto tcp length 1500 dscp 46 fragment first"
        );
        assert_eq!([header("60"), header("")], [None, None]);
    }
}
