//! The detector's time and memory.

use std::hint::black_box;
use std::process::Command;
use std::time::{Duration, Instant};

use floodwall_detect::{Detector, Sample, Settings};
use floodwall_scenarios::{START, Simulation, recipe};

use crate::spread::{EVER_NEW, SECONDS, Spread};

pub const MEMORY_VARIABLE: &str = "FLOODWALL_BENCH_HOSTS";

const ROUNDS: usize = 3;
/// The seconds of a scenario that are timed, from the start of its event.
const TIMED: f64 = 10.0;
/// The samples a second to very many hosts.
const SPREAD_RATE: u32 = 1_000_000;
const MB: f64 = (1 << 20) as f64;

struct Timing {
    samples: f64,
    seconds: f64,
    longest: Duration,
}

/// Times the samples from `start` on. `observe` also advances time, so its calls hold all the work.
/// The detector does the same in each round, so a call's shortest time is free of interruptions.
fn time<I>(settings: &Settings, start: f64, samples: impl Fn() -> I) -> Timing
where
    I: Iterator<Item = Sample>,
{
    let (start, mut shortest) = (Duration::from_secs_f64(start), Vec::new());
    for _ in 0..ROUNDS {
        let (mut detector, mut call) = (Detector::new(settings.clone(), 1, 1), 0);
        for sample in samples() {
            let before = Instant::now();
            black_box((detector.observe(&sample), detector.take_events()));
            let took = before.elapsed();
            if sample.time >= start {
                match shortest.get_mut(call) {
                    Some(earlier) => *earlier = took.min(*earlier),
                    None => shortest.push(took),
                }
                call += 1;
            }
        }
    }
    Timing {
        samples: shortest.len() as f64,
        seconds: shortest.iter().sum::<Duration>().as_secs_f64(),
        longest: shortest.into_iter().max().unwrap_or_default(),
    }
}

fn print_speed_row(traffic: &str, timing: &Timing, simulated_seconds: f64) {
    println!(
        "| {traffic} | {:.0} | {:.1}% | {:.2} | {:.1} |",
        timing.samples / simulated_seconds,
        timing.seconds / simulated_seconds * 100.0,
        timing.samples / timing.seconds / 1e6,
        timing.longest.as_secs_f64() * 1e3,
    );
}

pub fn print_speed() {
    println!(
        "| Traffic | Samples a second | Share of a core | Million samples in a second of CPU \
         | Longest call, ms |\n|---|--:|--:|--:|--:|"
    );
    for (traffic, name, samplings) in [
        ("Usual", "usual", [1.0, 20.0]),
        ("A flash crowd", "web-crowd", [1.0, 20.0]),
        ("A flood of twelve vectors", "dozen-vectors", [1.0, 25.0]),
        ("A flood that is only reported", "syn-options", [1.0, 20.0]),
        ("Floods at 40 victims", "many-victims", [5.0, 125.0]),
    ] {
        for one_in in samplings {
            let scenario = recipe(name).scenario(1).sampled(200.0);
            let (mut simulation, mut samples) = (Simulation::new(scenario.clone()), Vec::new());
            while simulation.now() < START + TIMED {
                if simulation.now() >= START {
                    simulation.set_sampling(one_in);
                }
                samples.extend_from_slice(simulation.step());
            }
            let timing = time(&scenario.settings, START, || samples.iter().cloned());
            print_speed_row(&format!("{traffic}, 1 in {one_in}"), &timing, TIMED);
        }
    }
}

pub fn print_scaling() {
    println!(
        "\n| Hosts in a /8 and an IPv6 /32 | Samples a second | CPU time, over the first row's \
         | Longest call, ms |\n|--:|--:|--:|--:|"
    );
    let (spread, mut first) = (Spread::new(), None);
    for (hosts, rate) in [(1, 1), (1, 10), (10, 1), (10, 10)] {
        let (hosts, rate) = (hosts * 10_000, rate * 10_000);
        let timing = time(&spread.settings, 0.0, || spread.samples(hosts, rate));
        let ratio = timing.seconds / *first.get_or_insert(timing.seconds);
        let longest = timing.longest.as_secs_f64() * 1e3;
        println!("| {hosts} | {rate} | {ratio:.1} | {longest:.1} |");
    }
}

pub fn print_memory() {
    println!(
        "\n| A /8 and an IPv6 /32, with {SPREAD_RATE} samples a second | Share of a core \
         | Hosts with a baseline | Peak memory, MB | Peak with a save, MB | Saved, MB |\n\
         |---|--:|--:|--:|--:|--:|"
    );
    for (traffic, hosts) in [
        ("Each to a new address", EVER_NEW),
        ("To 100,000 hosts with many services", 100_000),
    ] {
        let mut child = Command::new(std::env::current_exe().expect("the program has a path"));
        let output = child.env(MEMORY_VARIABLE, hosts.to_string()).output();
        let output = output.expect("the program can be started again");
        assert!(output.status.success(), "{output:?}");
        print!("| {traffic} {}", String::from_utf8_lossy(&output.stdout));
    }
}

pub fn print_own_memory(hosts: u32) {
    let spread = Spread::new();
    let mut detector = Detector::new(spread.settings.clone(), 1, 1);
    let start = Instant::now();
    for sample in spread.samples(hosts, SPREAD_RATE) {
        black_box((detector.observe(&sample), detector.take_events()));
    }
    let share = start.elapsed().as_secs_f64() / f64::from(SECONDS) * 100.0;
    let (hosts, running) = (detector.statistics().hosts, peak_memory());
    let saved = detector.save_baselines().len() as f64 / MB;
    println!(
        "| {share:.0}% | {hosts} | {running:.0} | {:.0} | {saved:.0} |",
        peak_memory()
    );
}

fn peak_memory() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").expect("this is Linux");
    let (_, rest) = status.split_once("VmHWM:").expect("it has the peak");
    let kilobytes = rest
        .split_whitespace()
        .next()
        .and_then(|it| it.parse::<f64>().ok());
    kilobytes.expect("the peak is a number") * 1024.0 / MB
}
