//! Tests ExaBGP's `announce route` and `withdraw route`, by hand and from a real FastNetMon.

use std::net::UdpSocket;
use std::process::Command;
use std::time::Duration;

use floodwall_testkit::e2e::{Daemon, RouteNeighbor, ServerProcess, ensure, eventually, packet};
use floodwall_testkit::host::isolate;
use serde_json::json;

use crate::blackholes::{BOUNDS, upstream};
use crate::exabgp::{ExabgpCommand, answers};

const FASTNETMON: &str =
    "fastnetmon --configuration_file config --log_file log --disable_pid_logic";
const SFLOW: &str = "127.0.0.1:6343";

#[test]
fn routes_make_and_lift_blackholes_within_the_bounds() {
    let daemon = Daemon::start(&(upstream("true") + BOUNDS));
    let mut neighbor = RouteNeighbor::dial(daemon.address, 2, 64500);
    daemon.text("blackhole add 198.18.0.9");
    let (lines, expected): (Vec<_>, Vec<_>) = [
        (
            "announce route 198.18.0.1/32 next-hop 192.0.2.9 community [65001:666 1:2]",
            "done",
        ),
        (
            "neighbor 127.0.0.2 announce ipv6 unicast 2001:db8::1/128 next-hop 100::1",
            "done",
        ),
        (
            "announce attributes next-hop 224.0.0.1 nlri 100.64.0.1/32 198.18.0.2/32",
            "error",
        ),
        ("announce route 198.18.0.0/16 next-hop self", "error"),
        ("announce route 127.0.0.2/32 next-hop self", "error"),
        ("announce route 198.18.0.3/32 rd 1:1 next-hop self", "error"),
        ("neighbor 127.0.0.7 announce route 198.18.0.3/32", "error"),
        ("announce route 198.18.0.9/32 next-hop self", "done"),
        ("withdraw route 198.18.0.9/32", "done"),
        ("withdraw route 198.18.0.4/32 next-hop 192.0.2.9", "done"),
    ]
    .into_iter()
    .unzip();
    assert_eq!(answers(&daemon, &lines), expected.join(" "));
    neighbor.expect(&[
        "198.18.0.1/32",
        "198.18.0.2/32",
        "198.18.0.9/32",
        "2001:db8::1/128",
    ]);
    let next_hops = neighbor
        .table
        .routes
        .values()
        .map(|it| it.split(' ').nth(1).unwrap());
    let ours = daemon.address.ip().to_string();
    assert_eq!(
        Vec::from_iter(next_hops),
        ["192.0.2.9", &ours, &ours, "100::1"]
    );
    assert!(neighbor.table.lines()[0].ends_with(" path 65000 65535:666"));

    assert_eq!(answers(&daemon, &["withdraw route 198.18.0.1/32"]), "done");
    daemon.text("blackhole del 198.18.0.2");
    neighbor.expect(&["198.18.0.9/32", "2001:db8::1/128"]);
    daemon.expect(
        "blackhole list",
        json!([{"from": "local"}, {"from": "exabgp"}]),
    );
}

/// Returns an sFlow datagram with one sample of a packet to `victim`, which stands for 10,000.
fn sample(victim: &str, sequence: u32) -> Vec<u8> {
    let frame = &packet(victim)[..64];
    let words = |words: &[u32]| Vec::from_iter(words.iter().flat_map(|word| word.to_be_bytes()));
    let header = [&words(&[1, 118, 4, 64]), frame].concat();
    let flow = words(&[sequence, 1, 10_000, sequence * 10_000, 0, 1, 2, 1, 1, 80]);
    let head = words(&[5, 1, 0x7f00_0001, 0, sequence, 1000, 1, 1, 120]);
    [head, flow, header].concat()
}

#[test]
fn fastnetmon_bans_and_unbans_a_host_through_its_pipe() {
    if !isolate() {
        return;
    }
    // FastNetMon writes its reports under /var/log, which no setting changes.
    let mounted = Command::new("mount")
        .args(["-t", "tmpfs", "none", "/var/log"])
        .status();
    assert!(mounted.unwrap().success());
    let daemon = Daemon::start(&(upstream("{ communities = '64500:666' }") + BOUNDS));
    let mut neighbor = RouteNeighbor::dial(daemon.address, 2, 64500);
    let pipe = daemon.path("exabgp.cmd");
    let _relay = ExabgpCommand::start(&daemon, &["--pipe", pipe.to_str().unwrap()]);
    eventually(|| ensure(pipe.exists(), "there is no pipe"));
    let config = format!(
        "disable_usage_report = on\nenable_api = off\nprometheus = off\n\
         monitor_local_ip_addresses = off\nnetworks_list_path = {{folder}}/networks\n\
         cli_stats_file_path = {{folder}}/stats\ncli_stats_ipv6_file_path = {{folder}}/stats6\n\
         sflow = on\nsflow_host = 127.0.0.1\nsflow_port = 6343\naverage_calculation_time = 1\n\
         enable_ban = on\nban_for_pps = on\nthreshold_pps = 20000\nban_time = 2\n\
         unban_only_if_attack_finished = off\n\
         exabgp = on\nexabgp_command_pipe = {}\nexabgp_announce_host = on\n\
         exabgp_community = [65001:666 65001:777]\nexabgp_next_hop = 192.0.2.66\n",
        pipe.display()
    );
    let files = [("config", &*config), ("networks", "198.18.0.0/24\n")];
    let mut fastnetmon = ServerProcess::start(FASTNETMON, &files);

    let (socket, mut sequence) = (UdpSocket::bind("127.0.0.1:0").unwrap(), 0);
    eventually(|| {
        assert!(fastnetmon.child.is_running());
        for _ in 0..5 {
            sequence += 1;
            socket
                .send_to(&sample("198.18.0.7", sequence), SFLOW)
                .unwrap();
            std::thread::sleep(Duration::from_millis(10));
        }
        ensure(
            daemon.log().contains("blackhole 198.18.0.7/32 added"),
            daemon.log(),
        )
    });
    neighbor.expect(&["198.18.0.7/32"]);
    let route = "198.18.0.7/32 via 192.0.2.66 path 65000 64500:666";
    assert_eq!(neighbor.table.lines(), [route]);
    neighbor.expect(&[]);
}
