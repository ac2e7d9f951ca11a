//! Measures the cost of a frame against the number of rules, in floodwall and in nftables.

use std::time::Duration;

use floodwall_dataplane::Stopwatch;
use nix::net::if_::if_nametoindex;

use crate::plot::{self, Line};
use crate::rules::Flood;
use crate::scale::Filtering;
use crate::wire::{FILTERED, Wire};
use crate::{nftables, on_new_host};

const COUNTS: [usize; 5] = [10, 100, 1_000, 10_000, 100_000];
/// A filter that exceeds either of these limits is not tried with more rules.
const SLOWEST_FRAME_NS: f64 = 50_000.0;
const SLOWEST_LOADING: Duration = Duration::from_secs(3);

/// Loads the rules, and returns the time that took and the nanoseconds that a frame then costs.
type Trial = fn(&Wire, &[Flood]) -> (Duration, f64);

const CONTESTANTS: [(&str, Trial); 4] = [
    ("floodwall", |wire, floods| {
        let mut daemon = Filtering::start(wire);
        (daemon.announce(floods), wire.cost(floods))
    }),
    ("nftables chain", |wire, floods| {
        in_nftables(nftables::chain, wire, floods)
    }),
    ("nftables interval set", |wire, floods| {
        in_nftables(nftables::interval_set, wire, floods)
    }),
    ("nftables exact set", |wire, floods| {
        in_nftables(nftables::exact_set, wire, floods)
    }),
];

type BareDrop = fn(&Wire, &[Flood]) -> f64;

const BARE_DROPS: [(&str, BareDrop); 2] = [
    ("Bare drop in XDP", |wire, floods| {
        let interface = if_nametoindex(FILTERED).expect("the veth is there");
        let link = Stopwatch::load().and_then(|stopwatch| stopwatch.drop_unseen_on(interface));
        let _link = link.expect("a veth takes XDP programs");
        wire.cost(floods)
    }),
    ("Bare drop in nftables", |wire, floods| {
        nftables::bare_drop();
        wire.cost(floods)
    }),
];

pub fn compare() {
    let floods = Flood::many(COUNTS[COUNTS.len() - 1]);
    println!("| Filter | Rules | Frame, µs | Loading, s |\n|---|--:|--:|--:|");
    let floors = BARE_DROPS.map(|(name, cost)| {
        let cost = on_new_host(|| cost(&Wire::new(), &floods));
        println!("| {name} | | {:.2} | |", cost / 1000.0);
        let points = COUNTS.map(|count| (count, cost)).into();
        Line { name, points }
    });
    let lines = CONTESTANTS.map(|(name, trial)| {
        let (mut points, mut too_slow) = (Vec::new(), false);
        for count in COUNTS {
            if too_slow {
                println!("| {name} | {count} | too slow to try | |");
                break;
            }
            let (loading, cost) = on_new_host(|| trial(&Wire::new(), &floods[..count]));
            let (micros, seconds) = (cost / 1000.0, loading.as_secs_f64());
            println!("| {name} | {count} | {micros:.2} | {seconds:.3} |");
            points.push((count, cost));
            too_slow = cost > SLOWEST_FRAME_NS || loading > SLOWEST_LOADING;
        }
        Line { name, points }
    });
    let path = std::env::args().find_map(|word| Some(word.strip_prefix("--plot=")?.to_owned()));
    if let Some(path) = path {
        plot::draw(&path, &lines, &floors).expect("the plot can be written");
    }
}

fn in_nftables(load: fn(&[Flood]) -> Duration, wire: &Wire, floods: &[Flood]) -> (Duration, f64) {
    assert!(wire.passes(&floods[0]), "it is the rules that drop");
    let loading = load(floods);
    wire.wait_until(floods, false);
    (loading, wire.cost(floods))
}
