//! Measures the worst that rules can do to a packet's cost and to a change's latency. Needs root.

use std::error::Error;
use std::time::Instant;

use floodwall_dataplane::{Filter, FilterSettings};
use floodwall_flowspec::{Actions, Component, IpVersion, Nlri, Prefix};
use floodwall_testkit::frame;
use floodwall_testkit::stopwatch::Stopwatch;
use floodwall_testkit::workloads::{Workload, dropping, host, signatures, udp_rule, victims};
use floodwall_testkit::worst_case::{self, ADDRESS4, wide_ranges};

const PACKETS: u32 = 300;
const CHANGES: u16 = 200;

type BenchResult = Result<(), Box<dyn Error>>;

fn main() -> BenchResult {
    packets()?;
    changes()
}

fn packets() -> BenchResult {
    println!("| Rules | Offered | Taken | Worst packet, ns | Floor, ns |\n|---|--:|--:|--:|--:|");
    for set in worst_case::all() {
        let mut filter = Filter::load(FilterSettings::default())?;
        let taken = (set.rules.iter())
            .filter(|(nlri, actions)| filter.insert(nlri, actions).is_ok())
            .count();
        filter.commit()?;
        let frame = frame(&set.packet, &set.framing);
        let cost = Stopwatch::load()?.measure_slow(filter.xdp_program()?, &frame, PACKETS)?;
        let (name, totals) = (set.name, filter.totals());
        if totals.passed.packets == 0 || totals.dropped.packets + totals.truncated.packets > 0 {
            return Err(format!("{name}: the walk ended early: {totals:?}").into());
        }
        println!(
            "| {name} | {} | {taken} | {} | {} |",
            set.rules.len(),
            cost.filter,
            cost.floor
        );
    }
    Ok(())
}

fn changes() -> BenchResult {
    println!("<!-- bench: changes -->");
    println!("| Change | Mean, µs | Longest, µs |\n|---|--:|--:|");
    let rules = |workload: Workload| Vec::from_iter(workload.into_iter().map(|(nlri, _)| nlri));
    let flap = |nlri: Nlri| move |turn: u16| (nlri.clone(), turn.is_multiple_of(2).then(dropping));
    let to = Some(host(ADDRESS4));

    let cover = udp_rule(Prefix::new([10, 0, 0, 0].into(), 0, 16).ok(), None, &[]);
    let hosts = rules(victims(100_000, IpVersion::V4));
    time(
        "A prefix over half of 100,000 hosts comes and goes",
        &hosts,
        flap(cover),
    )?;

    let uncut = Vec::from_iter((1..2000).map(|number| wide_ranges(to, number).0));
    time(
        "One of 2,000 wide ranges comes and goes",
        &uncut,
        flap(wide_ranges(to, 0).0),
    )?;

    let bucket = rules(signatures(100_000));
    time(
        "One of 100,000 signatures comes and goes",
        &bucket,
        flap(bucket[0].clone()),
    )?;
    time("One of them gains and loses `continue`", &bucket, |turn| {
        let continues = turn.is_multiple_of(2);
        (
            bucket[0].clone(),
            Some(Actions {
                continues,
                ..Actions::default()
            }),
        )
    })?;
    time("New ones all come between the same two", &bucket, |turn| {
        let ranges = [
            (Component::DestinationPort, 30_000, 30_001),
            (Component::SourcePort, turn, turn),
        ];
        (udp_rule(to, None, &ranges), Some(dropping()))
    })
}

/// Times changes, with a commit after each. A change with no actions is a withdrawal.
fn time(
    name: &str,
    rules: &[Nlri],
    change: impl Fn(u16) -> (Nlri, Option<Actions>),
) -> BenchResult {
    let mut filter = Filter::load(FilterSettings::default())?;
    for nlri in rules {
        filter.insert(nlri, &dropping())?;
    }
    filter.commit()?;
    let (mut total, mut longest) = (0, 0);
    for (nlri, actions) in (0..CHANGES).map(change) {
        let start = Instant::now();
        match actions {
            Some(actions) => filter.insert(&nlri, &actions)?,
            None => filter.remove(&nlri),
        }
        filter.commit()?;
        let taken = start.elapsed().as_micros();
        (total, longest) = (total + taken, longest.max(taken));
    }
    println!("| {name} | {} | {longest} |", total / u128::from(CHANGES));
    Ok(())
}
