//! Tests sampled packets in the log, in `floodwall samples` and in a capture.

use std::fs::File;
use std::process::Stdio;
use std::thread;
use std::time::{Duration, Instant};

use floodwall_testkit::e2e::{Daemon, ETHERNET, ensure, eventually, floodwall};
use pcap_file::DataLink;
use pcap_file::pcap::PcapReader;
use serde_json::Value;

use crate::addresses::{VERSIONS, both, expand};
use crate::network::on_both_hooks;
use crate::rules::DualStackRules;

/// How many octets of a packet a sample has.
const CAPTURED: usize = 128;

/// Runs `floodwall samples` with these arguments, calls `send` until it exits, and returns its
/// samples.
pub fn watch(daemon: &Daemon, words: &str, mut send: impl FnMut()) -> Vec<Value> {
    let mut command = floodwall(&daemon.socket());
    command.args(["samples", "--json"]).args(words.split(' '));
    let mut watcher = command.stdout(Stdio::piped()).spawn().unwrap();
    eventually(|| {
        send();
        watcher.try_wait().unwrap().ok_or(daemon.log())
    });
    let output = watcher.wait_with_output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let lines = serde_json::Deserializer::from_slice(&output.stdout).into_iter();
    lines.map(Result::unwrap).collect()
}

#[test]
fn a_sample_is_logged_as_the_packet_came_with_what_became_of_it() {
    let cases: [(_, &[_], _); 4] = [
        ("sample", &["normal"], "passed"),
        ("drop sample", &[], "dropped"),
        ("mark 8 sample", &["normal dscp=8"], "passed"),
        ("redirect-ip @far.1 sample", &["scrubber"], "redirected"),
    ];
    on_both_hooks(|router| {
        let (daemon, mut probe) = (router.start(""), router.probe());
        for (port, (actions, exits, verdict)) in (1..).zip(cases) {
            let rule = format!("dst @victim.1 dport {port} then {actions}");
            daemon.add(&rule);
            for version in VERSIONS {
                let id = daemon.row(&expand(version, &rule))["id"]
                    .as_str()
                    .unwrap()
                    .to_owned();
                let header = format!(
                    "src @sender.2 dst @victim.1 proto udp sport 40000 dport {port} length 100 dscp 5"
                );
                let line = format!(
                    "sample of rule {id} on sender, {verdict}: {}",
                    expand(version, &header)
                );
                // The log leaves out lines that come too fast.
                eventually(|| {
                    probe.expect_in(version, &format!("@victim.1 dport={port} dscp=5"), exits);
                    ensure(daemon.log().contains(&line), daemon.log())
                });
            }
        }
    });
}

#[test]
fn samples_go_to_a_capture_at_a_bounded_rate() {
    const WORDS: &str = "@victim.1 length=1000";
    on_both_hooks(|router| {
        let (daemon, mut probe) = (router.start(""), router.probe());
        daemon.add("dst @victim.1 then drop sample");
        // With a redirect, both XDP and tc see the packets. Only one of them may take samples.
        daemon.add("dst @victim.2 then redirect-ip @far.1");
        let capture = daemon.config_file().with_file_name("capture");
        let start = Instant::now();
        let samples = watch(
            &daemon,
            &format!("--count 12 --pcap {}", capture.display()),
            || {
                VERSIONS
                    .into_iter()
                    .for_each(|version| assert!(probe.send(version, WORDS, 50).is_empty()));
            },
        );
        // Each of the two rules gives ten a second.
        assert!(start.elapsed() > Duration::from_millis(450));

        let mut reader = PcapReader::new(File::open(capture).unwrap()).unwrap();
        assert_eq!(reader.header().datalink, DataLink::RAW);
        let sent =
            VERSIONS.map(|version| probe.frame(version, WORDS)[ETHERNET..][..CAPTURED].to_vec());
        let mut seen = [0; 2];
        for sample in samples {
            let packet = reader.next_packet().unwrap().unwrap();
            assert_eq!((packet.orig_len(), &sample["length"]), (1000, &1000.into()));
            assert_eq!(sample["octets"], hex::encode(packet.data()));
            seen[sent
                .iter()
                .position(|octets| *octets == packet.data())
                .unwrap()] += 1;
        }
        assert!(reader.next_packet().is_none());
        assert!(
            seen[0] > 0 && seen[1] > 0 && seen[0] + seen[1] == 12,
            "{seen:?}"
        );
    });
}

#[test]
fn any_rule_can_be_watched_without_changing_its_actions() {
    let cases: [(_, &[_], _); 3] = [
        ("drop", &[], "dropped"),
        (
            "mark 8 redirect-ip @far.1",
            &["scrubber dscp=8"],
            "redirected",
        ),
        // The limit is used up below, and watching the rule must not reset its policer.
        ("limit 0.1B/s", &[], "limited"),
    ];
    on_both_hooks(|router| {
        let (daemon, mut probe) = (router.start(""), router.probe());
        daemon.add("dst @victim.9 then sample");
        for (host, (actions, exits, verdict)) in (1..).zip(cases) {
            let (rule, words) = (
                format!("dst @victim.{host} then {actions}"),
                format!("@victim.{host}"),
            );
            daemon.add(&rule);
            probe.expect_soon(&words, exits);
            for rule in both(&rule) {
                let id = &daemon.row(&rule)["id"];
                let samples = watch(
                    &daemon,
                    &format!("--count 2 --rule {}", id.as_str().unwrap()),
                    || {
                        probe.expect_all(&[("@victim.9", &["normal"]), (&words, exits)]);
                        thread::sleep(Duration::from_millis(10));
                    },
                );
                let seen: Vec<_> = samples
                    .iter()
                    .map(|one| (&one["rule"], one["fate"].as_str()))
                    .collect();
                assert_eq!(seen, [(id, Some(verdict)); 2]);
                assert!(
                    !daemon
                        .log()
                        .contains(&format!("sample of rule {}", id.as_str().unwrap()))
                );
            }
            probe.expect(&words, exits);
        }
    });
}
