//! Measures a packet's cost in the filter, relative to dropping it unread (the floor). Needs root.
//!
//! Run `cargo bench --bench cost`. A word after `--` selects the rows whose name contains it.

use std::collections::BTreeMap;
use std::error::Error;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use floodwall_dataplane::{Filter, FilterSettings, FilterVerdict, TrafficBatch};
use floodwall_flowspec::IpVersion::{V4, V6};
use floodwall_flowspec::{Actions, Packet};
use floodwall_testkit::stopwatch::{Cost, Stopwatch};
use floodwall_testkit::workloads::{Workload, botnet, dropping, signatures, victims};
use floodwall_testkit::{Framing, Rng, frame};

/// A workload's name, its rules, the rule counts to try, and the verdict that its packets get.
type Row = (
    &'static str,
    fn(usize) -> Workload,
    &'static [usize],
    FilterVerdict,
);

/// The sum of all rate limits, in packets a second: about one in a hundred of those offered.
const TOTAL_RATE: f32 = 100_000.0;

const DROPPED: &str = "IPv4 victims";
const LIMITED: &str = "IPv4 victims, over a limit";
const TWO_CORES: &str = "Two cores";
const SAMPLING: &str = "Sampling";

const ROWS: [Row; 6] = [
    (
        DROPPED,
        |count| victims(count, V4),
        &[10, 1_000, 10_000, 100_000, 1_000_000],
        FilterVerdict::Dropped,
    ),
    (
        LIMITED,
        |count| victims(count, V4),
        &[10, 10_000, 100_000],
        FilterVerdict::Limited,
    ),
    (
        "IPv6 victims",
        |count| victims(count, V6),
        &[10_000, 100_000],
        FilterVerdict::Dropped,
    ),
    (
        "One victim, many sources",
        botnet,
        &[10_000, 100_000],
        FilterVerdict::Dropped,
    ),
    (
        "One victim, many ports and lengths",
        signatures,
        &[10_000, 100_000],
        FilterVerdict::Dropped,
    ),
    (
        "Traffic for other hosts",
        bystanders,
        &[100_000],
        FilterVerdict::Passed,
    ),
];

fn bystanders(count: usize) -> Workload {
    let elsewhere = |packet: Packet| Packet {
        destination: [198, 51, 100, packet.length as u8].into(),
        ..packet
    };
    victims(count, V4)
        .into_iter()
        .map(|(nlri, packet)| (nlri, elsewhere(packet)))
        .collect()
}

fn main() -> Result<(), Box<dyn Error>> {
    let wanted = std::env::args()
        .skip(1)
        .find(|word| !word.starts_with('-'))
        .unwrap_or_default();
    println!(
        "| Workload | Rules | Packet, ns | Floor, ns | Ratio | Loading, ms |\n|---|--:|--:|--:|--:|--:|"
    );
    let mut ratios = BTreeMap::new();
    for (name, make, counts, verdict) in ROWS.into_iter().filter(|row| row.0.contains(&wanted)) {
        for &count in counts {
            let (workload, mut filter) = (make(count), Filter::load(FilterSettings::default())?);
            let actions = match verdict {
                FilterVerdict::Limited => Actions {
                    packet_rate: Some(TOTAL_RATE / count as f32),
                    ..Actions::default()
                },
                _ => dropping(),
            };
            let start = Instant::now();
            for (nlri, _) in &workload {
                filter.insert(nlri, &actions)?;
            }
            filter.commit()?;
            let loading = start.elapsed().as_millis();

            let (mut rng, before) = (Rng::with_seed(1), filter.totals());
            let cost = Stopwatch::load()?.measure(filter.xdp_program()?, || {
                frame(&workload[rng.usize(..count)].1, &Framing::default())
            })?;
            let after = filter.totals();
            let (passed, dropped) = (after.passed - before.passed, after.dropped - before.dropped);
            let wrong = match verdict {
                FilterVerdict::Passed => dropped.packets > 0,
                FilterVerdict::Limited => {
                    passed.packets == 0 || after.limited.packets < 5 * passed.packets
                }
                _ => passed.packets > 0,
            };
            if wrong || after.truncated.packets > 0 {
                return Err(
                    format!("{name}: some timed packets were not as meant: {after:?}").into(),
                );
            }
            let ratio = over_floor(cost);
            ratios.insert((name, count), ratio);
            println!(
                "| {name} | {count} | {} | {} | {ratio:.2} | {loading} |",
                cost.filter, cost.floor
            );
        }
    }
    println!("\n| Comparison | Ratio |\n|---|--:|");
    for (&(_, count), limited) in ratios.iter().filter(|((name, _), _)| *name == LIMITED) {
        if let Some(dropped) = ratios.get(&(DROPPED, count)) {
            let ratio = limited / dropped;
            println!("| A limited packet over a dropped one, with {count} rules | {ratio:.2} |");
        }
    }
    if SAMPLING.contains(&wanted) {
        sampling()?;
    }
    if TWO_CORES.contains(&wanted) && std::thread::available_parallelism()?.get() > 1 {
        two_cores()?;
    }
    Ok(())
}

fn over_floor(cost: Cost) -> f64 {
    f64::from(cost.filter) / f64::from(cost.floor)
}

/// Times a flood with the detector's sampling on and off, in turns. A thread reads the samples as
/// often as the daemon does, but keeps asking for the N of a quiet link, which is the worst case.
fn sampling() -> Result<(), Box<dyn Error>> {
    const RULES: usize = 10_000;
    let workload = victims(RULES, V4);
    let load = |samples_traffic| -> Result<_, Box<dyn Error>> {
        let mut filter = Filter::load(FilterSettings {
            samples_traffic,
            samples_per_second: 20_000,
            ..FilterSettings::default()
        })?;
        for (nlri, _) in &workload {
            filter.insert(nlri, &dropping())?;
        }
        filter.commit()?;
        Ok(filter)
    };
    let filters = [load(false)?, load(true)?];
    let (sampler, (stop, stopped)) = (filters[1].traffic_sampler(), mpsc::channel::<()>());
    let reader = std::thread::spawn(move || {
        let (mut batch, mut samples) = (TrafficBatch::default(), 0);
        while stopped.recv_timeout(Duration::from_millis(20)) == Err(RecvTimeoutError::Timeout) {
            sampler.read(&mut batch)?;
            sampler.set_rate(Some(100));
            samples += batch.samples().count();
        }
        Ok::<_, floodwall_dataplane::Error>(samples)
    });
    let (mut rng, mut ratios) = (Rng::with_seed(1), Vec::new());
    for _ in 0..7 {
        let mut time = |filter: &Filter| -> Result<_, Box<dyn Error>> {
            let next = || frame(&workload[rng.usize(..RULES)].1, &Framing::default());
            Ok(f64::from(
                Stopwatch::load()?
                    .measure(filter.xdp_program()?, next)?
                    .filter,
            ))
        };
        ratios.push(time(&filters[1])? / time(&filters[0])?);
    }
    drop(stop);
    if reader.join().map_err(|_| "the reader has panicked")?? == 0 {
        return Err(format!("{SAMPLING}: no packet was sampled").into());
    }
    ratios.sort_by(f64::total_cmp);
    let median = ratios[ratios.len() / 2];
    println!("| {SAMPLING} for the detector on over off, with {RULES} rules | {median:.2} |");
    Ok(())
}

/// Times two CPUs on one rule. The floor's row shows how much they slow each other with no filter.
fn two_cores() -> Result<(), Box<dyn Error>> {
    let (nlri, packet) = &victims(1, V4)[0];
    let mut filter = Filter::load(FilterSettings::default())?;
    filter.insert(nlri, &dropping())?;
    filter.commit()?;
    let frame = frame(packet, &Framing::default());
    let alone = Stopwatch::measure_parallel(filter.xdp_program()?, &frame, 1)?;
    let both = Stopwatch::measure_parallel(filter.xdp_program()?, &frame, 2)?;
    if filter.totals().passed.packets > 0 {
        return Err(format!("{TWO_CORES}: some timed packets passed").into());
    }
    for (how, both, alone) in [
        ("on one rule", both.filter, alone.filter),
        ("unseen", both.floor, alone.floor),
    ] {
        let ratio = f64::from(both) / f64::from(alone);
        println!("| {TWO_CORES} dropping {how} at once, each over one alone | {ratio:.2} |");
    }
    Ok(())
}
