//! What happens in the demo, whatever carries its packets.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use floodwall_syntax::parse_rule;

use super::daemon::Daemon;
use super::narrator::Narrator;
use super::report::{self, Mode, Phase, Report, Second, Tally};
use super::router::Router;
use super::wait_for;
use floodwall_api_types::{Rule, TrafficCount};

/// Where all the traffic goes.
pub const SERVER: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(198, 18, 0, 1), 4433);
/// The flood looks like answers reflected off memcached.
pub const ATTACKER: Sender = Sender {
    address: SocketAddrV4::new(Ipv4Addr::new(198, 19, 0, 66), 11211),
    packet_length: 1400,
};
/// The traffic that must not suffer.
pub const CUSTOMER: Sender = Sender {
    address: SocketAddrV4::new(Ipv4Addr::new(198, 18, 1, 7), 50000),
    packet_length: 200,
};

const SECOND: Duration = Duration::from_secs(1);
const BURSTS_PER_SECOND: u32 = 1000;
/// Few enough for a socket's default buffer, so that only the filter can lose a packet.
const FLOOD_PER_BURST: u64 = 25;

/// A source of UDP for the server.
pub struct Sender {
    /// Where it sends from.
    pub address: SocketAddrV4,
    /// The size of each whole IP packet.
    pub packet_length: u16,
}

/// The packets of one burst that reached the server.
#[derive(Default)]
pub struct Arrivals {
    /// From the attacker.
    pub flood: u64,
    /// From the customer.
    pub good: u64,
}

/// What takes packets through the filter to the server.
pub trait Network {
    /// Sends `flood` packets of the attacker's and then one of the customer's.
    fn burst(&mut self, flood: u64) -> anyhow::Result<Arrivals>;
    /// Hears that these are now the daemon's active rules.
    fn follow(&mut self, rules: &[Rule]) -> anyhow::Result<()>;
    /// What a rule that the daemon has just listed has matched.
    fn counter(&self, rule: &Rule) -> TrafficCount;
}

/// A daemon with its session up, and a way to send packets through its rules.
pub struct Stage {
    /// The daemon on the server.
    pub daemon: Daemon,
    /// Its neighbour.
    pub router: Router,
    /// The way to the server.
    pub network: Box<dyn Network>,
}

/// Floods, announces, withdraws and stops the daemon, telling `narrator` as it goes.
pub fn tell(mut stage: Stage, mode: Mode, narrator: &Narrator) -> anyhow::Result<Report> {
    let (server, port) = (SERVER.ip(), ATTACKER.address.port());
    let text = format!("dst {server} proto udp sport {port} then drop");
    let rule = parse_rule(&text)?;
    let mut seconds = Vec::new();
    let mut watch = |stage: &mut Stage, phase, count| {
        (0..count).try_for_each(|_| {
            let second = stage.second(phase)?;
            narrator.second(seconds.len() + 1, &second)?;
            seconds.push(second);
            anyhow::Ok(())
        })
    };

    narrator.open(&mode)?;
    watch(&mut stage, Phase::Before, 2)?;
    let announce_ms = stage.change(|router| router.announce(&rule), 1)?;
    narrator.announced(&text, announce_ms)?;
    watch(&mut stage, Phase::Announced, 3)?;
    let withdraw_ms = stage.change(|router| router.withdraw(&rule), 0)?;
    narrator.withdrawn(withdraw_ms)?;
    watch(&mut stage, Phase::Withdrawn, 2)?;
    stage.daemon.stop()?;

    Ok(Report {
        mode,
        rule: text,
        announce_ms,
        withdraw_ms,
        failures: report::failures(&seconds, ATTACKER.packet_length),
        seconds,
    })
}

impl Stage {
    /// Sends an UPDATE, and gives the milliseconds until the filter has `active` rules.
    ///
    /// Traffic waits meanwhile, so that every packet has one right fate and counts are exact.
    fn change(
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
        self.network.follow(&rules)?;
        Ok(start.elapsed().as_secs_f64() * 1000.0)
    }

    /// One second of traffic. A host that cannot keep up sends less, and takes no longer.
    fn second(&mut self, phase: Phase) -> anyhow::Result<Second> {
        let (mut flood, mut good) = (Tally::default(), Tally::default());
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
