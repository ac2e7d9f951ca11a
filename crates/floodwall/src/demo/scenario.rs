//! The steps of the demo, which are the same in the kernel and in userspace.

use std::time::{Duration, Instant};

use floodwall_api_types::{Rule, TrafficCount};
use floodwall_syntax::parse_rule;

use super::daemon::Daemon;
use super::endpoints::{ATTACKER, SERVER};
use super::printer::Printer;
use super::report::{self, Mode, PacketCounts, Phase, Report, Second};
use super::router::Router;
use super::wait_for;

const SECOND: Duration = Duration::from_secs(1);
const BURSTS_PER_SECOND: u32 = 1000;
/// A burst fits in a socket's default buffer, so that only the filter can drop a packet.
const FLOOD_PER_BURST: u64 = 25;

/// The packets of one burst that reached the server.
#[derive(Default)]
pub struct Arrivals {
    pub flood: u64,
    pub good: u64,
}

/// Carries packets through the filter to the server.
pub trait Network {
    /// Sends `flood` packets from the attacker, and then one from the customer.
    fn burst(&mut self, flood: u64) -> anyhow::Result<Arrivals>;
    /// Makes the filter enforce `rules`, which are the daemon's active rules.
    fn set_rules(&mut self, rules: &[Rule]) -> anyhow::Result<()>;
    /// Returns the traffic that `rule` has matched. The rule must be fresh from the daemon's list.
    fn counter(&self, rule: &Rule) -> TrafficCount;
}

/// A daemon, its established BGP neighbour, and the network that it filters.
pub struct Testbed {
    pub daemon: Daemon,
    pub router: Router,
    pub network: Box<dyn Network>,
}

/// Sends the flood, announces and withdraws the rule, and stops the daemon. Prints each step.
pub fn run(mut testbed: Testbed, mode: Mode, printer: &Printer) -> anyhow::Result<Report> {
    let (server, port) = (SERVER.ip(), ATTACKER.address.port());
    let text = format!("dst {server} proto udp sport {port} then drop");
    let rule = parse_rule(&text)?;
    let mut seconds = Vec::new();
    let mut measure = |testbed: &mut Testbed, phase, count| {
        (0..count).try_for_each(|_| {
            let second = testbed.send_for_a_second(phase)?;
            printer.second(seconds.len() + 1, &second)?;
            seconds.push(second);
            anyhow::Ok(())
        })
    };

    printer.introduction(&mode)?;
    measure(&mut testbed, Phase::Before, 2)?;
    let announce_ms = testbed.apply_update(|router| router.announce(&rule), 1)?;
    printer.announced(&text, announce_ms)?;
    measure(&mut testbed, Phase::Announced, 3)?;
    let withdraw_ms = testbed.apply_update(|router| router.withdraw(&rule), 0)?;
    printer.withdrawn(withdraw_ms)?;
    measure(&mut testbed, Phase::Withdrawn, 2)?;
    testbed.daemon.stop()?;

    Ok(Report {
        mode,
        rule: text,
        announce_ms,
        withdraw_ms,
        failures: report::failures(&seconds, ATTACKER.packet_length),
        seconds,
    })
}

impl Testbed {
    /// Sends an UPDATE, and returns the milliseconds until the filter has `active` rules.
    ///
    /// No traffic is sent meanwhile, so each packet has one correct verdict and counts are exact.
    fn apply_update(
        &mut self,
        update: impl FnOnce(&mut Router) -> anyhow::Result<()>,
        active: usize,
    ) -> anyhow::Result<f64> {
        let start = Instant::now();
        update(&mut self.router)?;
        let rules = wait_for("the daemon to act on an UPDATE", || {
            let mut rules = self.daemon.rules()?;
            rules.retain(|rule| rule.state == "active");
            Ok((rules.len() == active).then_some(rules))
        })?;
        self.network.set_rules(&rules)?;
        Ok(start.elapsed().as_secs_f64() * 1000.0)
    }

    /// A host that cannot keep up sends fewer packets, and still takes only a second.
    fn send_for_a_second(&mut self, phase: Phase) -> anyhow::Result<Second> {
        let (mut flood, mut good) = (PacketCounts::default(), PacketCounts::default());
        let start = Instant::now();
        for burst in (1..=BURSTS_PER_SECOND).take_while(|_| start.elapsed() < SECOND) {
            let arrivals = self.network.burst(FLOOD_PER_BURST)?;
            flood.add(FLOOD_PER_BURST, arrivals.flood);
            good.add(1, arrivals.good);
            let next = SECOND * burst / BURSTS_PER_SECOND;
            std::thread::sleep(next.saturating_sub(start.elapsed()));
        }
        let rules = self.daemon.rules()?;
        Ok(Second {
            phase,
            flood,
            good,
            counter: rules.first().map(|rule| self.network.counter(rule)),
        })
    }
}
