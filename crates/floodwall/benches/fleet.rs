//! Measures a daemon that follows many members, each a real daemon with the hub's rules.
//!
//! `cargo bench -p floodwall --bench fleet`

use std::fs;
use std::time::{Duration, Instant};

use floodwall_testkit::e2e::{
    ASN, DROP, Daemon, HttpClient, Neighbor, cpu_time, ensure, eventually, free_address,
    passive_neighbor, peak_memory,
};
use serde_json::json;

const SIZES: [u8; 2] = [10, 100];
const RULES: u32 = 10_000;
/// The traffic-rate community for 100,000 packets a second.
const LIMIT: &str = "800c000047c35000";
/// The last octet of the neighbour that gives the hub its rules.
const SOURCE: u8 = 250;
const POLL_INTERVAL: Duration = Duration::from_millis(90);
const ROWS: [&str; 8] = [
    "From the reload that adds them until all are current, s",
    "One more rule, until all are known to have it, s",
    "New actions for every rule, until all are known to have them, s",
    "For scale: reading every member's `/rules` once, s",
    "`fleet list`, ms",
    "`fleet rules --json`, s",
    "The hub's CPU time while nothing changes, %",
    "The hub's peak memory, MB",
];

fn main() {
    let [few, many] = SIZES.map(measure);
    println!(
        "| 10,000 rules on each member | 10 members | 100 members | Ratio |\n|---|--:|--:|--:|"
    );
    for ((name, few), many) in ROWS.into_iter().zip(few).zip(many) {
        println!("| {name} | {few:.2} | {many:.2} | {:.1} |", many / few);
    }
}

fn measure(size: u8) -> [f64; ROWS.len()] {
    let hosts = || (2..).take(size.into());
    let client = |host| passive_neighbor(host, ASN) + "reflector-client = true\n";
    let neighbors = String::from_iter(hosts().chain([SOURCE]).map(client));
    let hub = Daemon::start(&neighbors);
    let members = Vec::from_iter(hosts().map(|host| Member::start(&hub, host)));
    let mut source = Neighbor::dial(hub.address, SOURCE, ASN);
    source.announce_hosts(0..RULES, DROP);
    for Member { daemon, .. } in &members {
        daemon.expect("status", json!({"rules": {"active": RULES}}));
    }

    hub.rewrite(&(neighbors + &String::from_iter(members.iter().map(|it| &*it.table))));
    let load = time(|| {
        hub.text("reload");
        wait_until_current(&hub, RULES, size);
    });
    let one = time(|| {
        source.announce_hosts([RULES], DROP);
        wait_until_current(&hub, RULES + 1, size);
    });
    let all = time(|| {
        // The new rule comes last, so a member that is known to have it has all the new actions.
        source.announce_hosts(0..RULES + 2, LIMIT);
        wait_until_current(&hub, RULES + 2, size);
    });
    let polling = time(|| {
        members
            .iter()
            .for_each(|it| drop(it.api.get("/api/v1/rules").text()))
    });
    let [list, rules] = ["fleet list", "fleet rules --json"].map(|it| time(|| drop(hub.text(it))));
    let (before, idle) = (cpu_time(hub.id()), Duration::from_secs(10));
    std::thread::sleep(idle);
    let cpu = 100.0 * (cpu_time(hub.id()) - before).div_duration_f64(idle);
    [
        load,
        one,
        all,
        polling,
        list * 1000.0,
        rules,
        cpu,
        peak_memory(hub.id()),
    ]
}

struct Member {
    daemon: Daemon,
    api: HttpClient,
    /// The hub's `[[member]]` table for it.
    table: String,
}

impl Member {
    fn start(hub: &Daemon, host: u8) -> Self {
        let (api, address, port) = (free_address(), hub.address.ip(), hub.address.port());
        let tables = format!(
            "[api]\nlisten = '{api}'\n[[neighbor]]\naddress = '{address}'\nport = {port}\n\
             asn = {ASN}\nlocal-address = '127.0.0.{host}'"
        );
        let daemon = Daemon::start_as(host, ([127, 2, 0, host], 1179).into(), &tables);
        let (secret, file) = (
            daemon.text("token add fleet --read-only"),
            daemon.path("token"),
        );
        fs::write(&file, &secret).expect("the folder can be written");
        Self {
            daemon,
            api: HttpClient::new(api, Some(secret.trim())),
            table: format!(
                "[[member]]\nname = 'm{host}'\nurl = 'http://{api}'\ntoken-file = {file:?}\n"
            ),
        }
    }
}

/// Waits until the hub knows that every member has this many rules, and lacks none of the hub's.
fn wait_until_current(hub: &Daemon, rules: u32, size: u8) {
    eventually(|| {
        // Each answer takes a look at every rule on every member, which must not crowd out the work.
        std::thread::sleep(POLL_INTERVAL);
        let members = hub.socket_client().get("/api/v1/fleet/members").json();
        let current = (members.as_array().into_iter().flatten())
            .filter(|member| member["active"] == rules && member["missing"] == 0);
        ensure(current.count() == usize::from(size), &members)
    });
}

fn time(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}
