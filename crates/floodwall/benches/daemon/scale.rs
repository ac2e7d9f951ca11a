//! Measures how the time to enforce rules, and their memory, grow with their number.

use std::time::{Duration, Instant};

use floodwall_testkit::e2e::ASN;

use crate::memory::MemoryUsage;
use crate::on_new_host;
use crate::peer::{self, Peer};
use crate::programs::BenchDaemon;
use crate::rules::{Flood, rules_for};
use crate::veth::{FILTERED, TimedVeth};

const USUAL: usize = 100_000;
const HUGE: usize = 10 * USUAL;
const SINGLES: usize = 101;
const CYCLES: usize = 1_000_000;
const CYCLES_AT_ONCE: usize = 1000;
/// Long enough for the daemon to free the maps that it has outgrown.
const SETTLING: Duration = Duration::from_millis(2500);

/// A daemon that filters a veth, and the neighbour that sends it rules.
pub struct FilteringDaemon<'a> {
    daemon: BenchDaemon,
    neighbor: Peer,
    veth: &'a TimedVeth,
}

impl<'a> FilteringDaemon<'a> {
    pub fn start(veth: &'a TimedVeth) -> Self {
        Self {
            daemon: BenchDaemon::filtering(FILTERED, &[(2, ASN)]),
            neighbor: Peer::dial(2, ASN, 0),
            veth,
        }
    }

    /// Announces the rules, and returns the time from the first octet until the floods are dropped.
    pub fn announce(&mut self, floods: &[Flood]) -> Duration {
        let messages = peer::dropping(&rules_for(floods), &[]);
        let last = &floods[floods.len() - 1];
        assert!(self.veth.passes(last), "it is the rules that drop");
        let start = Instant::now();
        self.neighbor.send(&messages).expect("the daemon reads");
        self.veth.wait_until(floods, false);
        start.elapsed()
    }

    fn withdraw(&mut self, floods: &[Flood]) {
        let messages = peer::withdrawing(&rules_for(floods));
        self.neighbor.send(&messages).expect("the daemon reads");
        self.veth.wait_until(floods, true);
    }

    /// Prints a row, and returns its total memory.
    fn report(&self, state: &str, time: Option<Duration>) -> f64 {
        std::thread::sleep(SETTLING);
        let memory = MemoryUsage::of(self.daemon.id());
        let time = time.map(|time| format!("{:.2}", time.as_secs_f64() * 1000.0));
        println!(
            "| {state} | {} | {:.0} | {:.0} | {:.0} | {:.0} |",
            time.unwrap_or_default(),
            memory.total(),
            memory.process,
            memory.maps,
            memory.index,
        );
        memory.total()
    }
}

pub fn measure() {
    let floods = Flood::many(HUGE.max(USUAL + CYCLES));
    println!(
        "| State | To enforce, ms | Memory, MB | Process | Kernel maps | Of which the index |"
    );
    println!("|---|--:|--:|--:|--:|--:|");
    let usual = on_new_host(|| {
        let veth = TimedVeth::new();
        let mut daemon = FilteringDaemon::start(&veth);
        daemon.report("Idle", None);
        let (permanent, passing) = floods.split_at(USUAL);
        let time = daemon.announce(permanent);
        let size = daemon.report("100,000 rules", Some(time));

        let singles = &passing[..SINGLES];
        let mut times: Vec<_> = singles.chunks(1).map(|one| daemon.announce(one)).collect();
        times.sort_unstable();
        let median = times[SINGLES / 2].as_secs_f64() * 1000.0;
        println!("| One more | {median:.2} | | | | |");
        daemon.withdraw(singles);

        for batch in passing[..CYCLES].chunks(CYCLES_AT_ONCE) {
            daemon.announce(batch);
            daemon.withdraw(batch);
        }
        daemon.report("After 1,000,000 more came and went", None);
        (time, size)
    });
    let huge = on_new_host(|| {
        let veth = TimedVeth::new();
        let mut daemon = FilteringDaemon::start(&veth);
        let time = daemon.announce(&floods[..HUGE]);
        (time, daemon.report("1,000,000 rules", Some(time)))
    });
    println!(
        "\nTen times the rules take {:.1} times the time and {:.1} times the memory.",
        huge.0.div_duration_f64(usual.0),
        huge.1 / usual.1
    );
}
