//! Tests `floodwall samples`, and samples in the log.

use std::fs::{self, File};
use std::process::{Child, Output, Stdio};

use floodwall_testkit::e2e::{Daemon, LOOPBACK_FILTER, ensure, eventually, finish, floodwall};
use floodwall_testkit::host::isolate;
use pcap_file::DataLink;
use pcap_file::pcap::PcapReader;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::expect_failure;
use crate::loopback::{add, arrives};

const HEADER: &str = "src 127.0.0.9 dst 127.0.0.9 proto udp sport 4001 dport 4000 length 228";

fn watch(daemon: &Daemon, words: &str) -> Child {
    let mut command = floodwall(&daemon.socket());
    command.arg("samples").args(words.split_whitespace());
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    command.spawn().unwrap()
}

/// Sends to both test addresses until the `samples` command exits, and returns its output.
fn send_until_exit(mut watcher: Child) -> Output {
    eventually(|| {
        assert!(!arrives("127.0.0.9") && arrives("127.0.0.8"));
        watcher.try_wait().unwrap().ok_or("it has not ended".into())
    });
    let output = finish(watcher);
    assert!(output.status.success(), "{output:?}");
    output
}

/// Counts the packets in a capture, and checks that each record is complete.
fn count_packets(capture: impl std::io::Read) -> usize {
    let mut reader = PcapReader::new(capture).unwrap();
    assert_eq!(reader.header().datalink, DataLink::RAW);
    let mut count = 0;
    while let Some(packet) = reader.next_packet() {
        let packet = packet.unwrap();
        assert_eq!((packet.orig_len(), packet.len()), (228, 128));
        assert_eq!(packet.data()[16..20], [127, 0, 0, 9]);
        count += 1;
    }
    count
}

#[test]
fn samples_go_to_the_log_to_lines_and_to_a_capture() {
    if !isolate() {
        return;
    }
    let daemon = Daemon::start(LOOPBACK_FILTER);
    let id = add(&daemon, "dst 127.0.0.9 then drop sample");
    let text = String::from_utf8(send_until_exit(watch(&daemon, "--count 2")).stdout).unwrap();
    let lines = text.lines().map(|line| line.split_once("Z ").unwrap().1);
    assert!(
        lines.eq([&format!("lo {id} dropped {HEADER}"); 2]),
        "{text}"
    );
    daemon.expect_log(&format!("sample of rule {id} on lo, dropped: {HEADER}"));

    let json = send_until_exit(watch(&daemon, "--count 1 --json")).stdout;
    let sample: Value = serde_json::from_slice(&json).unwrap();
    assert_eq!(
        ["rule", "source", "header"].map(|key| sample[key].as_str().unwrap()),
        [&*id, "127.0.0.9", HEADER]
    );
    assert_eq!(
        count_packets(&*send_until_exit(watch(&daemon, "--count 3 --pcap -")).stdout),
        3
    );

    let file = daemon.config_file().with_file_name("capture");
    let watcher = watch(&daemon, &format!("--pcap {}", file.display()));
    eventually(|| {
        arrives("127.0.0.9");
        let length = fs::metadata(&file).map_or(0, |file| file.len());
        ensure(length > 200, "empty")
    });
    kill_process(Pid::from_child(&watcher), Signal::INT).unwrap();
    let printed = String::from_utf8(send_until_exit(watcher).stdout).unwrap();
    assert_eq!(
        count_packets(File::open(file).unwrap()),
        printed.lines().count()
    );
}

#[test]
fn any_rule_samples_while_it_is_watched_and_is_not_logged() {
    if !isolate() {
        return;
    }
    let daemon = Daemon::start(LOOPBACK_FILTER);
    let id = add(&daemon, "dst 127.0.0.9 then drop");
    add(&daemon, "dst 127.0.0.8 then sample");
    let mut lasting = watch(&daemon, &format!("--rule {id}"));
    daemon.expect_log(&format!("rule {id} is watched"));
    for _ in 0..2 {
        let text = send_until_exit(watch(&daemon, &format!("--rule {id} --count 2"))).stdout;
        assert_eq!(String::from_utf8(text).unwrap().matches(HEADER).count(), 2);
    }
    assert!(!daemon.log().contains("no longer watched"));
    lasting.kill().unwrap();
    lasting.wait().unwrap();
    daemon.expect_log(&format!("rule {id} is no longer watched"));
    assert!(!daemon.log().contains(&format!("sample of rule {id}")));
    assert!(!arrives("127.0.0.9"));

    let waiting = add(&daemon, "dst 127.0.0.7 then redirect-vrf 1:1");
    expect_failure(
        daemon.command(&format!("samples --rule {waiting}")),
        1,
        "is not active",
    );
    let last = watch(
        &daemon,
        &format!("--rule {}", add(&daemon, "dst 127.0.0.6 then drop")),
    );
    let watches = || daemon.log().matches("is watched").count();
    eventually(|| ensure(watches() == 2, daemon.log()));
    daemon.text("stop");
    expect_failure(finish(last), 1, "the daemon has stopped");
}

#[test]
fn there_are_no_samples_without_a_filter_and_no_file_is_touched() {
    let daemon = Daemon::start("");
    let file = daemon.config_file();
    let output = daemon.command(&format!("samples --pcap {}", file.display()));
    expect_failure(output, 1, "there is no [[interface]]");
    assert!(fs::read_to_string(file).unwrap().starts_with("asn"));
    expect_failure(
        daemon.command("samples --rule 00000"),
        2,
        "no rule has an id",
    );
}
