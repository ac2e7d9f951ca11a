//! Tests a log that nobody reads, and a control socket with too many connections.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;

use floodwall_testkit::e2e::{
    ASN, ChildGuard, Daemon, Neighbor, ensure, eventually, floodwall, passive_neighbor,
};
use rustix::io::ioctl_fionbio;
use rustix::process::{Resource, Signal, getrlimit, setrlimit};

/// Applies a file whose name makes each of its 1,000 lines in the log 2,000 octets long.
fn fill_the_log(daemon: &Daemon, network: u8) {
    let rule = |n: u16| format!("dst 10.{network}.{}.{} then drop\n", n >> 8, n & 255);
    let name = network.to_string().repeat(2000);
    let route = format!("POST /api/v1/rules/apply?name={name}");
    let rules = String::from_iter((0..1000).map(rule));
    let applied = daemon.socket_client().request(&route, &rules);
    assert_eq!(applied.json()["added"], 1000);
}

fn dropped_lines(daemon: &Daemon) -> usize {
    let metrics = daemon.socket_client().get("/metrics").text();
    let value =
        (metrics.lines()).find_map(|line| line.strip_prefix("floodwall_dropped_log_lines_total "));
    value.unwrap().parse().unwrap()
}

#[test]
fn a_log_that_nobody_reads_drops_lines_and_holds_nothing_up() {
    let mut daemon = Daemon::start(&passive_neighbor(2, ASN));
    daemon.stop();
    let (reader, writer) = std::io::pipe().unwrap();
    daemon.restart_with(|command| _ = command.stderr(writer));
    assert_eq!(dropped_lines(&daemon), 0);
    fill_the_log(&daemon, 1);
    daemon.text("rule add dst 192.0.2.1 then drop --for 1s");
    daemon.expect("status", serde_json::json!({"rules": {"active": 1000}}));
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    assert_eq!(neighbor.read_rules(1000).len(), 1000);
    assert_eq!(daemon.socket_client().get("/healthz").status, 200);
    assert!(dropped_lines(&daemon) > 0);

    let mut lines = BufReader::new(reader).lines().map(Result::unwrap);
    let notice = lines.find(|line| line.contains("were dropped")).unwrap();
    let expected = format!(" {} lines of this log", dropped_lines(&daemon));
    assert!(notice.contains(&expected), "{notice}");

    fill_the_log(&daemon, 2);
    assert!(daemon.end_with(Signal::TERM).success());
}

#[test]
fn a_failed_start_ends_although_its_log_is_full() {
    let daemon = Daemon::start("");
    let (_reader, mut writer) = std::io::pipe().unwrap();
    ioctl_fionbio(&writer, true).unwrap();
    writer.write_all(&vec![0; 2 << 20]).unwrap_err();
    ioctl_fionbio(&writer, false).unwrap();
    let mut second = floodwall(&daemon.socket());
    second.args(["run", "-c"]).arg(daemon.config_file());
    let mut second = ChildGuard::spawn(second.stderr(writer));
    assert_eq!(second.exit_status().code(), Some(1));
}

/// Starts a daemon that may have only this many descriptors.
fn start_with_descriptors(limit: usize) -> Daemon {
    let mut daemon = Daemon::start(&passive_neighbor(2, ASN));
    daemon.stop();
    let mut prlimit = Command::new("prlimit");
    prlimit.arg(format!("--nofile={limit}"));
    daemon.restart_through(prlimit);
    daemon
}

#[test]
fn idle_connections_to_the_control_socket_make_room_for_commands_and_bgp() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    setrlimit(Resource::Nofile, limit).unwrap();
    let daemon = start_with_descriptors(1024);
    let mut events = daemon.socket_client().get("/api/v1/events");
    events.event();
    let connect = |_| UnixStream::connect(daemon.socket()).unwrap();
    let idle = Vec::from_iter((0..1050).map(connect));
    daemon.text("rule add dst 192.0.2.1 then drop");
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    assert_eq!(neighbor.read_rules(1).len(), 1);
    daemon.expect_log("the control socket has 256 connections, so idle ones are closed");
    assert_eq!(std::io::read_to_string(&idle[0]).unwrap(), "");
    assert_eq!(events.event().2["event"], "added");
}

#[test]
fn streams_leave_half_of_the_control_socket_for_commands() {
    let daemon = start_with_descriptors(128);
    let open = || daemon.socket_client().get("/api/v1/events");
    let mut streams = Vec::from_iter((0..17).map(|_| open()));
    assert_eq!([streams[15].status, streams[16].status], [200, 429]);
    daemon.text("status");
    streams.clear();
    eventually(|| ensure(open().status == 200, "no stream is free"));
}

#[test]
fn a_client_that_sends_all_of_an_oversize_body_first_reads_the_refusal() {
    let daemon = Daemon::start("");
    let mut stream = UnixStream::connect(daemon.socket()).unwrap();
    let body = " ".repeat(20 << 20);
    let head = format!(
        "POST /api/v1/rules HTTP/1.1\r\nContent-Length: {}",
        body.len()
    );
    (stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes())).unwrap();
    let response = std::io::read_to_string(stream).unwrap();
    assert!(response.starts_with("HTTP/1.1 413"), "{response}");
}
