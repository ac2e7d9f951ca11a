//! Measures the CPU time that floodwall and FastNetMon take for the same flow exports.
//!
//! `scripts/bench flows`. It needs root and two CPUs. `FLOODWALL_FLOW_RATE` changes the samples or
//! records a second.

use std::fs;
use std::net::{Ipv4Addr, UdpSocket};
use std::thread::sleep;
use std::time::{Duration, Instant};

use floodwall_testkit::e2e::{Daemon, ServerProcess, cpu_time, ensure, on_one_cpu, packet};
use floodwall_testkit::flows::{Flow, FlowExporter, Set, SflowAgent};
use floodwall_testkit::host::isolate;

const RATE: f64 = 500_000.0;
const WARM_UP: Duration = Duration::from_secs(5);
const MEASURED: Duration = Duration::from_secs(10);
const COLLECTOR: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 6343);
const WATCHED: &str = "198.18.0.0/18";
const ONE_IN: u32 = 100;
/// So many different samples or records are built, and then sent again and again.
const POOL: usize = 420_000;
/// Templates and options come once in so many datagrams.
const TEMPLATE_INTERVAL: usize = 1000;

/// All that would use the network is off, as is the counting of outgoing traffic.
const FASTNETMON: &str = "disable_usage_report = on\nenable_api = off\nprometheus = off\n\
    monitor_local_ip_addresses = off\n\
    process_incoming_traffic = on\nprocess_outgoing_traffic = off\n\
    enable_ban = on\nban_for_pps = on\nthreshold_pps = 20000\naverage_calculation_time = 5\n\
    notify_script_path = /bin/true\nnetworks_list_path = {folder}/networks\n\
    white_list_path = {folder}/whitelist\ncli_stats_file_path = {folder}/stats\n\
    cli_stats_ipv6_file_path = {folder}/stats6\n";

/// Where the sequence number is, and how much a datagram raises it, given its index and records.
type Sequence = (usize, fn(usize, usize) -> usize);

/// The datagrams of one format.
struct Exports {
    name: &'static str,
    /// FastNetMon's word for the format.
    plugin: &'static str,
    datagrams: Vec<Vec<u8>>,
    records_each: usize,
    sequence: Sequence,
}

/// What one program did with the datagrams of the measured time.
struct Outcome {
    records_a_second: f64,
    lost_share: f64,
    core_share: f64,
}

/// Returns a random flow of web traffic to a watched address.
fn web_flow(random: &mut fastrand::Rng) -> Flow {
    let client = Ipv4Addr::from(0x6440_0000 | random.u32(..1 << 22));
    let server = Ipv4Addr::from(0xc612_0000 | random.u32(..1 << 14));
    let (from, to) = (
        format!("{client}:{}", random.u16(32768..)),
        format!("{server}:443"),
    );
    let packets = random.u64(1..=3);
    Flow {
        protocol: 6,
        tcp_flags: 0x18,
        first: FlowExporter::UPTIME - 1000 * (packets as u32 - 1),
        ..Flow::udp(&from, &to, packets, packets * random.u64(52..=1500))
    }
}

impl Exports {
    fn sflow() -> Self {
        let (mut agent, mut random) = (SflowAgent::new(ONE_IN), fastrand::Rng::with_seed(1));
        let mut frame = |()| {
            let flow = web_flow(&mut random);
            let (from, to, length) = (flow.source, flow.destination, flow.octets / flow.packets);
            let (client, port, server) = (from.ip(), from.port(), to.ip());
            packet(&format!(
                "{server} src={client} sport={port} dport=443 tcp=PA length={length}"
            ))
        };
        let datagrams = (0..POOL / 7).map(|_| agent.frames(&[(); 7].map(&mut frame)));
        Self {
            name: "sFlow",
            plugin: "sflow",
            datagrams: datagrams.collect(),
            records_each: 7,
            sequence: (16, |_, _| 1),
        }
    }

    fn records(version: u16) -> Self {
        let (mut router, mut random) = (FlowExporter::new(version), fastrand::Rng::with_seed(1));
        router.sampling_rate = ONE_IN;
        let datagrams = (0..POOL / 24).map(|index| {
            let flows = [(); 24].map(|()| web_flow(&mut random));
            match index % TEMPLATE_INTERVAL {
                0 => router.flows(&flows),
                _ => router.datagram(&[Set::data(256, &flows.map(|it| router.fields(&it)))]),
            }
        });
        // IPFIX numbers its records, those of options too.
        let by_records = |index, records| records + usize::from(index % TEMPLATE_INTERVAL == 0);
        let (name, sequence): (_, Sequence) = match version {
            9 => ("NetFlow v9", (12, |_, _| 1)),
            _ => ("IPFIX", (8, by_records)),
        };
        Self {
            name,
            plugin: "netflow",
            datagrams: datagrams.collect(),
            records_each: 24,
            sequence,
        }
    }

    /// Sends the datagrams from the first CPU, and measures the process `id`. Also returns how many
    /// records were sent in all.
    fn send(&mut self, rate: f64, id: u32) -> (Outcome, usize) {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.connect(COLLECTOR).unwrap();
        let (each, (offset, step)) = (self.records_each, self.sequence);
        let (mut sent, mut sequence) = (0, 0);
        let mut send_for = |span: Duration| {
            let (start, first) = (Instant::now(), sent);
            while start.elapsed() < span {
                if ((sent - first) * each) as f64 > rate * start.elapsed().as_secs_f64() {
                    sleep(Duration::from_micros(100));
                    continue;
                }
                let index = sent % self.datagrams.len();
                let datagram = &mut self.datagrams[index];
                datagram[offset..offset + 4].copy_from_slice(&(sequence as u32).to_be_bytes());
                socket.send(datagram).unwrap();
                (sent, sequence) = (sent + 1, sequence + step(index, each));
            }
            (sent - first) as f64
        };
        let outcome = on_one_cpu(Some(0), || {
            send_for(WARM_UP);
            let (time, drops) = (cpu_time(id), socket_drops().unwrap());
            let datagrams = send_for(MEASURED);
            Outcome {
                records_a_second: datagrams * each as f64 / MEASURED.as_secs_f64(),
                lost_share: (socket_drops().unwrap() - drops) / datagrams,
                core_share: (cpu_time(id) - time).div_duration_f64(MEASURED),
            }
        });
        (outcome, sent * each)
    }
}

impl Outcome {
    /// Returns the CPU time for each sample or record that was not lost.
    fn nanoseconds(&self) -> f64 {
        1e9 * self.core_share / (self.records_a_second * (1.0 - self.lost_share))
    }

    fn cells(&self) -> String {
        let [core, lost] = [self.core_share, self.lost_share].map(|it| 100.0 * it);
        let (rate, time) = (self.records_a_second, self.nanoseconds());
        format!("{rate:.0} | {lost:.2}% | {core:.0}% | {time:.0}")
    }
}

/// Returns the drops at the collector's socket, if that is open.
fn socket_drops() -> Option<f64> {
    let table = fs::read_to_string("/proc/thread-self/net/udp").unwrap();
    let local = format!(": 0100007F:{:04X} ", COLLECTOR.1);
    let row = table.lines().find(|row| row.contains(&local))?;
    row.split_whitespace().last()?.parse().ok()
}

fn measure_floodwall(exports: &mut Exports, rate: f64) -> Outcome {
    let (address, port) = COLLECTOR;
    let tables = format!(
        "[[detect]]\nname = 'web'\nprefixes = ['{WATCHED}']\nmode = 'mitigate'\n\
         [flows]\nlisten = ['{address}:{port}']\n[[flows.exporter]]\naddress = '{address}'\n"
    );
    let daemon = on_one_cpu(Some(1), || Daemon::start(&tables));
    let (outcome, sent) = exports.send(rate, daemon.id());
    let read = sent - socket_drops().unwrap() as usize * exports.records_each;
    let exporter = serde_json::json!({"records": read, "unwatched": 0, "last_unreadable": null});
    daemon.expect("flows list", serde_json::json!({"exporters": [exporter]}));
    let metrics = daemon.socket_client().get("/metrics").text();
    assert!(!metrics.contains("floodwall_detector_samples_total 0\n"));
    outcome
}

/// `tracking` is the value of `enable_connection_tracking`, which Debian sets to `on`.
fn measure_fastnetmon(exports: &mut Exports, rate: f64, tracking: &str) -> Outcome {
    let ((address, port), plugin) = (COLLECTOR, exports.plugin);
    let config = format!(
        "{FASTNETMON}enable_connection_tracking = {tracking}\n\
         {plugin} = on\n{plugin}_host = {address}\n{plugin}_port = {port}\n"
    );
    let files = [
        ("config", &*config),
        ("networks", WATCHED),
        ("whitelist", ""),
    ];
    let words = "fastnetmon --configuration_file config --log_file details --disable_pid_logic";
    let mut server = on_one_cpu(Some(1), || ServerProcess::start(words, &files));
    server.wait_until(|_| ensure(socket_drops().is_some(), "it does not listen"));
    let (outcome, _) = exports.send(rate, server.child.id());
    server.wait_until(|server| {
        let stats = fs::read_to_string(server.path("stats")).unwrap_or_default();
        let line = stats.lines().find(|it| it.starts_with("Incoming traffic"));
        let packets = line.and_then(|it| it.split_whitespace().nth(2)?.parse::<f64>().ok());
        // Only a rate that includes the sampling rate is this high.
        ensure(packets.is_some_and(|it| it > 5.0 * rate), &stats)
    });
    outcome
}

fn main() {
    assert!(isolate(), "the benchmark needs root");
    let rate = std::env::var("FLOODWALL_FLOW_RATE").map_or(RATE, |it| it.parse().unwrap());
    println!(
        "| Format | Collector | Sent a second | Lost | Share of a core | CPU time for each, ns | Ratio |"
    );
    println!("|---|---|--:|--:|--:|--:|--:|");
    for version in [None, Some(9), Some(10)] {
        let mut exports = version.map_or_else(Exports::sflow, Exports::records);
        let ours = measure_floodwall(&mut exports, rate);
        let [usual, lean] = ["on", "off"].map(|it| measure_fastnetmon(&mut exports, rate, it));
        let rows = [
            ("floodwall", &ours),
            ("FastNetMon", &usual),
            ("FastNetMon, no connection tracking", &lean),
        ];
        for (program, outcome) in rows {
            let (name, ratio) = (exports.name, outcome.nanoseconds() / ours.nanoseconds());
            println!("| {name} | {program} | {} | {ratio:.1} |", outcome.cells());
        }
    }
}
