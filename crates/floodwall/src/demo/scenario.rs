//! The steps of the demo, which are the same in the kernel and in userspace.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use floodwall_api_types::TrafficCount;
use floodwall_flowspec::Rule;
use floodwall_syntax::print_rule;

use super::daemon::Daemon;
use super::endpoints::{FLOOD_PACKET_LENGTH, SERVER};
use super::printer::Printer;
use super::report::{self, Detection, Mode, PacketCounts, Phase, Report, Second};
use super::router::Router;
use super::{STEP_TIMEOUT, wait_for};

/// The group's `hold`, which is far shorter than a real one so that the demo is soon over.
const HOLD: Duration = Duration::from_secs(2);
const SECOND: Duration = Duration::from_secs(1);
const QUIET_SECONDS: usize = 2;
const FLOOD_SECONDS: usize = 4;
const BURSTS_PER_SECOND: u32 = 1000;
/// A burst fits in a socket's default buffer, so that only the filter can drop a packet.
const FLOOD_PER_BURST: u64 = 25;

/// Returns the configuration of the group that watches the server.
pub fn detect_table() -> String {
    let (server, hold) = (SERVER.ip(), HOLD.as_secs());
    format!(
        "[[detect]]\nname = 'demo'\nprefixes = '{server}/32'\nmode = 'mitigate'\n\
         threshold = '1kpps'\nhold = {hold}\n"
    )
}

/// The packets of one burst that reached the server.
#[derive(Default)]
pub struct Arrivals {
    pub flood: u64,
    pub good: u64,
}

/// Carries packets past the detector and through the filter to the server.
pub trait Network {
    /// Sends `flood` packets from the next reflectors, and then one from the customer.
    fn burst(&mut self, flood: u64) -> anyhow::Result<Arrivals>;
    /// Returns all that the filter has dropped, by its own count.
    fn dropped(&self, daemon: &Daemon) -> anyhow::Result<TrafficCount>;
    /// Returns the detector's names for the flood, once it has found one.
    fn vectors(&self, daemon: &Daemon) -> anyhow::Result<Option<Vec<String>>>;
}

/// A daemon, its established BGP neighbour, and the network that it filters.
pub struct Testbed {
    pub daemon: Daemon,
    pub router: Router,
    pub network: Box<dyn Network>,
}

/// What the server and the neighbour have seen so far.
#[derive(Default)]
struct Observations {
    seconds: Vec<Second>,
    last_flood_sent: Option<Instant>,
    last_flood_arrived: Option<Instant>,
    /// The rules that the neighbour has now.
    held: Vec<Rule>,
    /// The first rule that it received, and when.
    first_rule: Option<(Rule, Instant)>,
    last_withdrawal: Option<Instant>,
}

/// Sends good traffic and a flood, waits for the detector's rule to come and go, and then has the
/// neighbour announce the same rule. Prints each step.
pub fn run(mut testbed: Testbed, mode: Mode, printer: &Printer) -> anyhow::Result<Report> {
    let mut seen = Observations::default();
    printer.introduction(&mode)?;
    for _ in 0..QUIET_SECONDS {
        testbed.send_for_a_second(0, &mut seen, printer)?;
    }
    ensure!(seen.first_rule.is_none(), "good traffic alone got a rule");

    printer.flood_starts()?;
    let (start, mut found) = (Instant::now(), None);
    for _ in 0..FLOOD_SECONDS {
        testbed.send_for_a_second(FLOOD_PER_BURST, &mut seen, printer)?;
        if let (None, Some((rule, time))) = (&found, &seen.first_rule) {
            let vectors = || testbed.network.vectors(&testbed.daemon);
            let detection = Detection {
                vectors: wait_for("the attack's record", vectors)?,
                stopped_ms: milliseconds(start, seen.last_flood_arrived),
                sent_ms: milliseconds(start, Some(*time)),
                lifted_ms: 0.0,
            };
            let text = print_rule(&rule.nlri, &rule.attributes);
            printer.detected(&text, &detection)?;
            found = Some((rule.clone(), text, detection));
        }
    }
    let (rule, text, mut detection) = found.context("the detector wrote no rule")?;
    detection.stopped_ms = milliseconds(start, seen.last_flood_arrived);

    printer.flood_ends(HOLD)?;
    let end = seen.last_flood_sent.unwrap_or(start);
    while !seen.held.is_empty() {
        ensure!(end.elapsed() < STEP_TIMEOUT, "the rule was not lifted");
        testbed.send_for_a_second(0, &mut seen, printer)?;
    }
    detection.lifted_ms = milliseconds(end, seen.last_withdrawal);
    printer.lifted(detection.lifted_ms)?;

    testbed.apply_update(|_| Ok(()), 0)?;
    let announce_ms = testbed.apply_update(|router| router.announce(&rule), 1)?;
    let withdraw_ms = testbed.apply_update(|router| router.withdraw(&rule), 0)?;
    printer.received(announce_ms, withdraw_ms)?;
    // The daemon would wait for the neighbour to read its NOTIFICATION.
    drop(testbed.router);
    testbed.daemon.stop()?;

    Ok(Report {
        mode,
        rule: text,
        detection,
        announce_ms,
        withdraw_ms,
        failures: report::failures(&seen.seconds, FLOOD_PACKET_LENGTH),
        seconds: seen.seconds,
    })
}

fn milliseconds(start: Instant, end: Option<Instant>) -> f64 {
    (end.unwrap_or(start) - start).as_secs_f64() * 1000.0
}

impl Testbed {
    /// Sends an UPDATE, and returns the milliseconds until the daemon has `active` rules.
    fn apply_update(
        &mut self,
        update: impl FnOnce(&mut Router) -> anyhow::Result<()>,
        active: usize,
    ) -> anyhow::Result<f64> {
        let start = Instant::now();
        update(&mut self.router)?;
        wait_for("the daemon to act on an UPDATE", || {
            let mut rules = self.daemon.rules()?;
            rules.retain(|rule| rule.state == "active");
            Ok((rules.len() == active).then_some(()))
        })?;
        Ok(milliseconds(start, Some(Instant::now())))
    }

    /// Sends bursts with `size` packets of the flood each, and prints the second's row.
    ///
    /// A host that cannot keep up sends fewer packets, and still takes only a second.
    fn send_for_a_second(
        &mut self,
        size: u64,
        seen: &mut Observations,
        printer: &Printer,
    ) -> anyhow::Result<()> {
        let (mut flood, mut good) = (PacketCounts::default(), PacketCounts::default());
        let start = Instant::now();
        for burst in (1..=BURSTS_PER_SECOND).take_while(|_| start.elapsed() < SECOND) {
            let arrivals = self.network.burst(size)?;
            flood.add(size, arrivals.flood);
            good.add(1, arrivals.good);
            let now = Instant::now();
            seen.last_flood_sent = (size > 0).then_some(now).or(seen.last_flood_sent);
            seen.last_flood_arrived = (arrivals.flood > 0)
                .then_some(now)
                .or(seen.last_flood_arrived);
            seen.read_updates(&mut self.router, now)?;
            let next = SECOND * burst / BURSTS_PER_SECOND;
            std::thread::sleep(next.saturating_sub(start.elapsed()));
        }
        let phase = match (&seen.first_rule, &seen.held[..]) {
            (None, _) => Phase::Before,
            (_, []) => Phase::Withdrawn,
            _ => Phase::Announced,
        };
        let dropped = (phase == Phase::Announced).then(|| self.network.dropped(&self.daemon));
        let second = Second {
            phase,
            flood,
            good,
            counter: dropped.transpose()?,
        };
        printer.second(seen.seconds.len() + 1, &second)?;
        seen.seconds.push(second);
        Ok(())
    }
}

impl Observations {
    fn read_updates(&mut self, router: &mut Router, now: Instant) -> anyhow::Result<()> {
        for update in (router.receive_updates()?).context("the BGP session is lost")? {
            if !update.withdrawn.is_empty() {
                self.held.retain(|it| !update.withdrawn.contains(&it.nlri));
                self.last_withdrawal = Some(now);
            }
            if let Some(announced) = &update.announced {
                for nlri in announced.rules.iter().cloned() {
                    let attributes = announced.attributes.rule.clone();
                    let rule = Rule { nlri, attributes };
                    self.first_rule.get_or_insert((rule.clone(), now));
                    self.held.push(rule);
                }
            }
        }
        Ok(())
    }
}
