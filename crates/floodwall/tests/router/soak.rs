//! Repeats rounds of every kind of work, and checks that the daemon leaks no resources.
//!
//! `FLOODWALL_SOAK=N` runs N rounds, and `--nocapture` shows resource usage along the way.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use floodwall_flowspec::IpVersion::V4;
use floodwall_testkit::e2e::{
    ASN, DROP, Daemon, HttpClient, HttpResponse, Neighbor, eventually, passive_neighbor,
};
use floodwall_testkit::host::{children, ip, tc};
use serde_json::json;

use crate::addresses::{both, expand};
use crate::network::{Router, SCRUB_VRF, ip_both, on_hooks};
use crate::probe::Probe;
use crate::rules::DualStackRules;

const ROUNDS: u32 = 16;
/// The rounds in which pools, caches and the index grow to their working size.
const WARM_UP: u32 = 6;
/// How many new rules the flapping neighbour announces in each round.
const FLOOD: u32 = 2000;
/// Idle threads stay for some seconds, and the allocator keeps some of what is freed.
const SPARE_THREADS: usize = 4;
const SPARE_KIB: usize = 3072;
const API: &str = "127.0.0.1:8179";

/// The resources that the daemon and its children use.
#[derive(Debug)]
struct ResourceUsage {
    kib: usize,
    threads: usize,
    /// Counts that must not grow at all.
    counts: BTreeMap<&'static str, usize>,
}

impl ResourceUsage {
    fn of(daemon: &Daemon) -> Self {
        let (mut kib, mut threads, mut descriptors, mut mappings) = (0, 0, 0, 0);
        let (mut processes, mut objects) = (vec![daemon.id()], BTreeSet::new());
        while let Some(id) = processes.pop() {
            let folder = Path::new("/proc").join(id.to_string());
            // A thread or a descriptor may go while it is being listed.
            let read = |path: &Path| fs::read_to_string(path).unwrap_or_default();
            let list = |name| fs::read_dir(folder.join(name)).unwrap().flatten();
            let status = read(&folder.join("status"));
            let mut words = (status.split_whitespace()).skip_while(|word| *word != "RssAnon:");
            kib += words.nth(1).unwrap().parse::<usize>().unwrap();
            mappings += read(&folder.join("maps")).matches("bpf-map").count();
            threads += list("task").count();
            processes.extend(children(id));
            for descriptor in list("fdinfo") {
                descriptors += 1;
                objects.extend(read(&descriptor.path()).lines().map(String::from));
            }
        }
        let held = |kind| objects.iter().filter(|line| line.starts_with(kind)).count();
        let filters = ["sender", "side"].map(|link| tc(&format!("filter show dev {link} ingress")));
        let counts = [
            ("descriptors", descriptors),
            ("programs", held("prog_id:")),
            ("maps", held("map_id:")),
            ("mappings", mappings),
            ("links", held("link_id:")),
            ("tc filters", filters.concat().lines().count()),
            ("pins", files_under(Path::new("/sys/fs/bpf/floodwall"))),
            ("routes", ip("route show table all").lines().count()),
            ("policy rules", ip_both("rule").lines().count()),
        ];
        Self {
            kib,
            threads,
            counts: counts.into(),
        }
    }

    fn is_within(&self, earlier: &Self) -> bool {
        (self.counts.iter()).all(|(name, count)| *count <= earlier.counts[name])
            && self.threads <= earlier.threads + SPARE_THREADS
            && self.kib <= earlier.kib + SPARE_KIB
    }
}

fn files_under(path: &Path) -> usize {
    fs::read_dir(path).map_or(1, |entries| {
        (entries.flatten().map(|entry| files_under(&entry.path()))).sum()
    })
}

/// Makes a request that must succeed, and leaves the body unread.
fn open(secret: &str, path: &str) -> HttpResponse {
    let response = HttpClient::new(API.parse().unwrap(), Some(secret)).get(path);
    assert_eq!(response.status, 200, "{path}");
    response
}

/// Returns the tables of the configuration, ending with `more`.
fn tables(router: &Router, more: &str) -> String {
    let client = |host| passive_neighbor(host, ASN) + "reflector-client = true\n";
    let (steady, flapping, filter) = (client(2), client(3), router.filtering("sender"));
    format!(
        "{steady}{flapping}{filter}{SCRUB_VRF}[api]\nlisten = '{API}'\n[limits]\nlog-entries = 1000\n{more}"
    )
}

fn round(router: &Router, daemon: &Daemon, steady: &mut Neighbor, probe: &mut Probe, number: u32) {
    let extra_neighbor = passive_neighbor(10 + (number % 200) as u8, ASN) + "password = 'key'\n";
    daemon.rewrite(&tables(
        router,
        &(extra_neighbor + &router.filtering("side")),
    ));
    daemon.text("reload");
    let secret = daemon.text(&format!("token add detector-{number}"));
    let paths = [
        "/api/v1/events",
        "/api/v1/samples",
        "/api/v1/rules",
        "/metrics",
    ];
    let streams = paths.map(|path| open(secret.trim(), path));

    let (port, target) = (1 + number % 60_000, 128 + number % 100);
    let rule = |host, actions: &str| format!("dst @victim.{host} dport {port} then {actions}");
    let local = rule(1, &format!("redirect-ip @far.{target} sample"));
    daemon.add(&local);
    let mut flapping = Neighbor::dial(daemon.address, 3, ASN);
    let mirror = rule(2, &format!("limit {}pps mirror-ip @far.2", 1000 + number));
    let vrf = rule(3, "redirect-vrf 65000:666");
    for rule in [both(&mirror), both(&vrf)].concat() {
        flapping.announce(&rule);
    }
    let hosts = (0..FLOOD).map(|host| (number * FLOOD + host).wrapping_mul(0x9e37_79b9));
    flapping.announce_hosts(hosts, DROP);
    let dropping = expand(V4, &rule(4, "drop sample"));
    steady.announce(&dropping);
    steady.read_rules(FLOOD as usize + 6);
    daemon.expect("status", json!({"rules": {"active": FLOOD + 7}}));

    let packet = |host| format!("@victim.{host} dport={port}");
    probe.expect_all(&[
        (&packet(1), &["scrubber"]),
        (&packet(2), &["normal", "spare"]),
        (&packet(3), &["scrubber"]),
    ]);
    assert!(probe.send(V4, &packet(4), 100).is_empty());

    drop((flapping, streams));
    steady.withdraw(&dropping);
    daemon.delete(&local);
    daemon.text(&format!("token del detector-{number}"));
    daemon.rewrite(&tables(router, ""));
    daemon.text("reload");
    let idle = json!({"neighbors": {"established": 1}, "rules": {"active": 0}});
    daemon.expect("status", idle);
    probe.expect(&packet(1), &["normal"]);
}

#[test]
fn nothing_grows_under_churn_flaps_reloads_streams_and_traffic() {
    let rounds = std::env::var("FLOODWALL_SOAK").map_or(ROUNDS, |text| text.parse().unwrap());
    on_hooks(&["xdp"], |router| {
        ip_both("route add @far.128/25 via @scrubber.2");
        let (daemon, mut probe) = (Daemon::start(&tables(router, "")), router.probe());
        let mut steady = Neighbor::dial(daemon.address, 2, ASN);
        let mut run = |number| round(router, &daemon, &mut steady, &mut probe, number);
        (0..WARM_UP).for_each(&mut run);
        let before = ResourceUsage::of(&daemon);
        println!("at first: {before:?}");
        let are_seen = ["programs", "maps", "pins"].map(|name| before.counts[name] > 1);
        assert_eq!(are_seen, [true; 3]);
        for number in 1..=rounds {
            run(WARM_UP + number);
            if number % ROUNDS == 0 {
                println!("after {number}: {:?}", ResourceUsage::of(&daemon));
            }
        }
        // Routes and closed connections go a moment later.
        let after = eventually(|| match ResourceUsage::of(&daemon) {
            after if after.is_within(&before) => Ok(after),
            after => Err(format!("{before:?}\nhas become\n{after:?}")),
        });
        println!("at last: {after:?}");
        daemon.expect("neighbor show 127.0.0.2", json!({"times_up": 1}));
    });
}
