//! Tests what the filter does for the detector: it samples only while there is a group, and ends
//! the detector's rules by itself.

use std::time::Duration;
use std::{fs, thread};

use floodwall_testkit::e2e::{ASN, Daemon, VETH_FILTER, Veth, passive_neighbor};
use rustix::process::Signal;
use serde_json::json;

use crate::flood::Flood;

const HOLD: Duration = Duration::from_secs(3);
const GROUP: &str = "[[detect]]\nname = 'hosting'\nprefixes = ['198.18.0.0/24']\n\
                     threshold = '1kpps'\nmode = 'mitigate'\nhold = '3s'\n";

#[test]
fn a_killed_daemons_detector_rule_ends_within_its_hold_while_others_linger() {
    let Some(_veth) = Veth::isolated() else {
        return;
    };
    // The neighbour sends no End-of-RIB, so a takeover lasts for the whole linger time.
    let mut daemon = Daemon::start(&[VETH_FILTER, GROUP, &passive_neighbor(2, ASN)].concat());
    daemon.text("rule add dst 198.18.1.1 proto udp sport 123 then drop");
    let flood = Flood::start(&["198.18.0.1", "198.18.1.1"]);
    flood.expect_passes(&[false, false]);
    thread::sleep(HOLD);
    assert_eq!(flood.passes(), [false, false]);

    daemon.end_with(Signal::KILL);
    assert_eq!(flood.passes(), [false, false]);
    thread::sleep(HOLD);
    assert_eq!(flood.passes(), [true, false]);

    daemon.edit_config("'mitigate'", "'alert'");
    daemon.restart();
    daemon.expect("status", json!({"inherited": {"rules": 0}}));
    assert_eq!(flood.passes(), [true, false]);
    flood.end();
}

#[test]
fn the_ring_buffer_for_samples_exists_only_while_there_is_a_group() {
    let Some(_veth) = Veth::isolated() else {
        return;
    };
    let daemon = Daemon::start(VETH_FILTER);
    let rings = || {
        let descriptors = fs::read_dir(format!("/proc/{}/fdinfo", daemon.id())).unwrap();
        let texts = descriptors.filter_map(|each| fs::read_to_string(each.ok()?.path()).ok());
        // This is the number of `BPF_MAP_TYPE_RINGBUF`.
        texts.filter(|it| it.contains("map_type:\t27\n")).count()
    };
    // The first is for the samples that rules take.
    assert_eq!(rings(), 1);
    for (tables, expected) in [(GROUP, 2), ("", 1), (GROUP, 2)] {
        daemon.rewrite(&[VETH_FILTER, tables].concat());
        daemon.text("reload");
        assert_eq!(rings(), expected);
    }
}
