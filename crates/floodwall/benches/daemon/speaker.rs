//! Measures the time and memory that BGP work takes in floodwall and in other daemons.

use std::sync::mpsc;
use std::time::{Duration, Instant};

use floodwall_flowspec::{IpVersion, Nlri};
use floodwall_syntax::parse_rule;
use floodwall_testkit::Rng;
use floodwall_testkit::e2e::ASN;
use floodwall_testkit::workloads::victims;

use crate::on_new_host;
use crate::peer::{self, Peer};
use crate::programs::{BenchDaemon, Program};

/// Each daemon, its name and its number of runs. The others are compared with the first.
const PROGRAMS: [(Program, &str, usize); 4] = [
    (Program::Floodwall, "floodwall", ROUNDS),
    (Program::Bird, "BIRD", ROUNDS),
    (Program::Frr, "FRR", 1),
    (Program::GoBgp, "GoBGP", 1),
];
const ROUNDS: usize = 3;
const TIME_LIMIT: Duration = Duration::from_secs(10);
/// Longer than any run. With a hold time of zero, FRR ends a session that it has much to send on.
const HOLD_SECONDS: u8 = 240;
const EXTERNAL_ASN: u32 = 65001;
/// About how many routes share an AS path in the Internet's table.
const ROUTES_PER_PATH: usize = 7;

/// The messages that one neighbour sends, and the rules that every listener must then receive.
struct Workload {
    name: &'static str,
    sender_asn: u32,
    listeners: u8,
    prepare: fn() -> (Vec<u8>, Vec<Nlri>),
}

const WORKLOADS: [Workload; 3] = [
    Workload {
        name: "Reflect 100,000 rules",
        sender_asn: ASN,
        listeners: 1,
        prepare: burst_of_rules,
    },
    Workload {
        name: "Reflect them to 100 neighbours",
        sender_asn: ASN,
        listeners: 100,
        prepare: burst_of_rules,
    },
    Workload {
        name: "Take in 1,000,000 routes, and validate a rule",
        sender_asn: EXTERNAL_ASN,
        listeners: 1,
        prepare: full_table,
    },
];

pub fn compare() {
    println!("| Work | Daemon | Time, s | Over floodwall's | Memory, MB | Over floodwall's |");
    println!("|---|---|--:|--:|--:|--:|");
    for workload in &WORKLOADS {
        let (messages, rules) = (workload.prepare)();
        let mut best = [(f64::INFINITY, f64::INFINITY); PROGRAMS.len()];
        for round in 0..ROUNDS {
            for ((program, _, runs), best) in PROGRAMS.into_iter().zip(&mut best) {
                if round < runs {
                    let (time, size) = on_new_host(|| run(workload, program, &messages, &rules));
                    *best = (best.0.min(time), best.1.min(size));
                }
            }
        }
        let ((our_time, our_size), mut work) = (best[0], workload.name);
        for ((_, name, _), (time, size)) in PROGRAMS.into_iter().zip(best) {
            let figures = if time.is_finite() {
                let (slower, larger) = (time / our_time, size / our_size);
                format!("{time:.3} | {slower:.1} | {size:.0} | {larger:.1}")
            } else {
                format!("over {} | | over {size:.0} |", TIME_LIMIT.as_secs())
            };
            println!("| {} | {name} | {figures} |", std::mem::take(&mut work));
        }
    }
}

/// Returns the seconds from the first octet sent until every listener has every rule (infinite past
/// the time limit), and the daemon's peak memory.
fn run(workload: &Workload, program: Program, messages: &[u8], rules: &[Nlri]) -> (f64, f64) {
    let mut neighbors = vec![(2, workload.sender_asn)];
    neighbors.extend((3..3 + workload.listeners).map(|host| (host, ASN)));
    let daemon = BenchDaemon::start(program, &neighbors);
    let mut peers: Vec<_> = neighbors
        .iter()
        .map(|&(host, asn)| Peer::dial(host, asn, HOLD_SECONDS))
        .collect();
    let (sender, listeners) = peers.split_first_mut().expect("there is a sender");
    let octets = rules.iter().map(|rule| rule.as_bytes().len()).sum();
    // BIRD and FRR hold back a new session's first UPDATEs for a moment.
    let holds_back = matches!(program, Program::Bird | Program::Frr);
    std::thread::sleep(Duration::from_millis(if holds_back { 1500 } else { 200 }));
    let (time, size, received) = std::thread::scope(|scope| {
        let (done, results) = mpsc::channel();
        for peer in listeners {
            let done = done.clone();
            scope.spawn(move || done.send(peer.receive_rules(octets)));
        }
        let start = Instant::now();
        scope.spawn(|| sender.send(messages));
        let next = |_| results.recv_timeout(TIME_LIMIT.saturating_sub(start.elapsed()));
        let received: Result<Vec<_>, _> = (0..workload.listeners).map(next).collect();
        let (time, size) = (
            start.elapsed(),
            floodwall_testkit::e2e::peak_memory(daemon.id()),
        );
        // Killing the daemon ends the threads that still wait for it.
        drop(daemon);
        (time, size, received)
    });
    let Ok(received) = received else {
        return (f64::INFINITY, size);
    };
    let mut expected: Vec<_> = rules.iter().map(Nlri::as_bytes).collect();
    expected.sort_unstable();
    for received in received {
        let received =
            received.unwrap_or_else(|error| panic!("{program:?} ended a session: {error}"));
        assert!(
            sorted_rules(&received) == expected,
            "{program:?} passed on other rules than it was sent"
        );
    }
    (time.as_secs_f64(), size)
}

fn sorted_rules(mut bytes: &[u8]) -> Vec<&[u8]> {
    let mut rules = Vec::new();
    while let Ok((rule, rest)) = Nlri::split_first(bytes) {
        rules.push(rule);
        bytes = rest;
    }
    rules.sort_unstable();
    rules
}

fn burst_of_rules() -> (Vec<u8>, Vec<Nlri>) {
    let rules: Vec<_> = victims(100_000, IpVersion::V4)
        .into_iter()
        .map(|(nlri, _)| nlri)
        .collect();
    (peer::dropping(&rules, &[]), rules)
}

/// Returns random /24s in no order, and then a rule that is valid only once the last has arrived.
fn full_table() -> (Vec<u8>, Vec<Nlri>) {
    let mut rng = Rng::with_seed(1);
    let mut networks: Vec<u32> = (11 << 16..100 << 16).collect();
    rng.shuffle(&mut networks);
    networks.truncate(1_000_000);
    let mut messages = Vec::new();
    for networks in networks.chunks(ROUTES_PER_PATH) {
        let as_path = [
            EXTERNAL_ASN,
            rng.u32(1..60_000),
            rng.u32(1..60_000),
            rng.u32(1..60_000),
        ];
        messages.extend(peer::routes(networks, &as_path));
    }
    let last = std::net::Ipv4Addr::from_bits(networks[networks.len() - 1] << 8);
    let rules = vec![
        parse_rule(&format!("dst {last}/24 then drop"))
            .expect("it is a rule")
            .nlri,
    ];
    messages.extend(peer::dropping(&rules, &[EXTERNAL_ASN]));
    (messages, rules)
}
