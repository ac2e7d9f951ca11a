//! Measures the cost of a frame against the number of rules, in floodwall and in nftables.

use std::time::Duration;

use floodwall_testkit::stopwatch::Stopwatch;
use nix::net::if_::if_nametoindex;

use crate::plot::{self, PlotLine};
use crate::rules::Flood;
use crate::scale::FilteringDaemon;
use crate::veth::{FILTERED, TimedVeth};
use crate::{nftables, on_new_host};

const COUNTS: [usize; 5] = [10, 100, 1_000, 10_000, 100_000];
/// A filter that exceeds either of these limits is not tried with more rules.
const SLOWEST_FRAME_NS: f64 = 50_000.0;
const SLOWEST_LOADING: Duration = Duration::from_secs(3);

/// Loads the rules, and returns the time that took and the nanoseconds that a frame then costs.
type MeasureFilter = fn(&TimedVeth, &[Flood]) -> (Duration, f64);

const FILTERS: [(&str, MeasureFilter); 4] = [
    ("floodwall", |veth, floods| {
        let mut daemon = FilteringDaemon::start(veth);
        (daemon.announce(floods), veth.cost(floods))
    }),
    ("nftables chain", |veth, floods| {
        in_nftables(nftables::chain, veth, floods)
    }),
    ("nftables interval set", |veth, floods| {
        in_nftables(nftables::interval_set, veth, floods)
    }),
    ("nftables exact set", |veth, floods| {
        in_nftables(nftables::exact_set, veth, floods)
    }),
];

type BareDrop = fn(&TimedVeth, &[Flood]) -> f64;

const BARE_DROPS: [(&str, BareDrop); 2] = [
    ("Bare drop in XDP", |veth, floods| {
        let interface = if_nametoindex(FILTERED).expect("the veth is there");
        let link = Stopwatch::load().and_then(|stopwatch| stopwatch.attach_floor(interface));
        let _link = link.expect("a veth takes XDP programs");
        veth.cost(floods)
    }),
    ("Bare drop in nftables", |veth, floods| {
        nftables::bare_drop();
        veth.cost(floods)
    }),
];

pub fn compare() {
    let floods = Flood::many(COUNTS[COUNTS.len() - 1]);
    println!("| Filter | Rules | Frame, µs | Loading, s |\n|---|--:|--:|--:|");
    let floors = BARE_DROPS.map(|(name, cost)| {
        let cost = on_new_host(|| cost(&TimedVeth::new(), &floods));
        println!("| {name} | | {:.2} | |", cost / 1000.0);
        let points = COUNTS.map(|count| (count, cost)).into();
        PlotLine { name, points }
    });
    let lines = FILTERS.map(|(name, measure)| {
        let (mut points, mut too_slow) = (Vec::new(), false);
        for count in COUNTS {
            if too_slow {
                println!("| {name} | {count} | too slow to try | |");
                break;
            }
            let (loading, cost) = on_new_host(|| measure(&TimedVeth::new(), &floods[..count]));
            let (micros, seconds) = (cost / 1000.0, loading.as_secs_f64());
            println!("| {name} | {count} | {micros:.2} | {seconds:.3} |");
            points.push((count, cost));
            too_slow = cost > SLOWEST_FRAME_NS || loading > SLOWEST_LOADING;
        }
        PlotLine { name, points }
    });
    let path = std::env::args().find_map(|word| Some(word.strip_prefix("--plot=")?.to_owned()));
    if let Some(path) = path {
        plot::draw(&path, &lines, &floors).expect("the plot can be written");
    }
}

fn in_nftables(
    load: fn(&[Flood]) -> Duration,
    veth: &TimedVeth,
    floods: &[Flood],
) -> (Duration, f64) {
    assert!(veth.passes(&floods[0]), "it is the rules that drop");
    let loading = load(floods);
    veth.wait_until(floods, false);
    (loading, veth.cost(floods))
}
