//! One process: its tasks, and an engine whose filter is a table.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::time::Instant;

use bytes::Bytes;
use floodwall_bgp::{SessionEvent, StopReason};
use floodwall_flowspec::Nlri;
use floodwall_rib::{ChangeSink, LocalRule, Path, Rib, RibChange, SendQueues, WithheldReason};

use super::design::{Deed, Design, Id, id_of, nlri};
use super::network::{Due, Network, Sight};
use super::task::Task;
use crate::config::Config;
use crate::speaker::{EventBatch, Outbox, Report};

pub struct Daemon {
    id: Id,
    started: Instant,
    kept_forwarding: bool,
    pub tasks: BTreeMap<Id, Task>,
    /// Neighbours that had a session before a reload ended it.
    met: BTreeSet<Id>,
    queue: Vec<EventBatch>,
    /// The engine takes nothing from the queue before this.
    pub busy_until: Instant,
    pub rib: Rib,
    outboxes: HashMap<IpAddr, Outbox>,
    pub filter: Filter,
}

/// All that the RIB has told the filter.
#[derive(Default)]
pub struct Filter {
    /// Whose path each rule has, and its rate.
    pub rules: HashMap<Nlri, (Option<Id>, u32)>,
    pub lifted: BTreeSet<Nlri>,
}

impl Daemon {
    pub fn start(network: &mut Network, design: &Design, id: Id, kept_forwarding: bool) -> Self {
        let (config, now) = (design.config(id), network.now);
        let mut daemon = Self {
            id,
            started: now,
            kept_forwarding,
            tasks: BTreeMap::new(),
            met: BTreeSet::new(),
            queue: Vec::new(),
            busy_until: now,
            rib: Rib::new(config.rib_settings()),
            outboxes: HashMap::new(),
            filter: Filter::default(),
        };
        if let Some((awaited, time)) = config.awaited_after_restart() {
            daemon.rib.defer_end_of_rib(&awaited, now + time);
        }
        for (&key, &deed) in &design.0[id].rules {
            daemon.set_rule(network, key, Some(deed));
        }
        daemon.take_up(network, config);
        daemon
    }

    /// With no `ending` it is killed, and the kernel closes its sockets.
    pub fn stop(self, network: &mut Network, ending: Option<&StopReason>) {
        for mut task in self.tasks.into_values() {
            task.end(network, ending);
        }
    }

    pub fn reload(&mut self, network: &mut Network, design: &Design) {
        let config = design.config(self.id);
        self.drain(network);
        (self.rib).reconfigure(config.rib_settings(), &mut self.filter.changes());
        self.take_up(network, config);
        self.flush(network);
    }

    /// Ends the tasks whose settings are outdated, and starts those that are missing.
    fn take_up(&mut self, network: &mut Network, mut config: Config) {
        config.kept_forwarding = self.kept_forwarding;
        let sessions = config.sessions().into_iter();
        let wanted = BTreeMap::from_iter(sessions.map(|one| (id_of(one.host()), one.session)));
        let is_outdated = |other: &Id, task: &mut Task| wanted.get(other) != Some(&task.config);
        for (other, mut task) in self.tasks.extract_if(.., is_outdated) {
            let ending = match wanted.contains_key(&other) {
                true => StopReason::Reconfigured,
                false => StopReason::Removed,
            };
            self.queue.extend(task.end(network, Some(&ending)));
            self.met.extend((task.times_up > 0).then_some(other));
            network.schedule(network.now, Due::Engine(self.id));
        }
        for (other, session) in wanted {
            let restarted_at = (!self.met.contains(&other)).then_some(self.started);
            let start = || Task::new(network, (self.id, other), session, restarted_at);
            self.tasks.entry(other).or_insert_with(start);
        }
    }

    /// Originates a rule, or withdraws it.
    pub fn set_rule(&mut self, network: &mut Network, key: usize, deed: Option<Deed>) {
        let (nlri, mut emit) = (nlri(key), self.filter.changes());
        match deed.map(Deed::attributes) {
            Some(attributes) => {
                let rule = LocalRule {
                    nlri: &nlri,
                    attributes: &attributes,
                    forced: false,
                    observed: false,
                    refusal_reason: None,
                };
                self.rib.originate([rule], &mut emit);
            }
            None => _ = self.rib.withdraw_local(&nlri, &mut emit),
        }
        drop(emit);
        self.flush(network);
    }

    pub fn run_task(&mut self, network: &mut Network, other: Id) {
        if let Some(task) = self.tasks.get_mut(&other) {
            task.run(network, &mut self.queue);
        }
    }

    pub fn run_engine(&mut self, network: &mut Network) {
        if network.now < self.busy_until {
            network.schedule(self.busy_until, Due::Engine(self.id));
        } else if !self.queue.is_empty() {
            self.drain(network);
            self.flush(network);
        }
    }

    pub fn tick(&mut self, network: &mut Network) {
        if network.now >= self.busy_until {
            self.drain(network);
            self.rib.tick(network.now, &mut self.filter.changes());
            self.flush(network);
        }
    }

    fn drain(&mut self, network: &mut Network) {
        if !self.queue.is_empty() {
            // Any of them may be waiting for room in the queue.
            for &other in self.tasks.keys() {
                network.schedule(network.now, Due::Task(self.id, other));
            }
        }
        for batch in self.queue.drain(..) {
            let neighbor = batch.neighbor;
            for report in batch.reports {
                let event = match report {
                    Report::Room => {
                        network.sights.insert(Sight::FullOutbox);
                        continue;
                    }
                    Report::SessionEvent(event) => event,
                    Report::Up(agreed, outbox) => {
                        self.outboxes.insert(neighbor, outbox);
                        SessionEvent::Up(agreed)
                    }
                };
                let is_down = matches!(event, SessionEvent::Down(_));
                (self.rib).handle(network.now, neighbor, event, &mut self.filter.changes());
                if is_down {
                    self.outboxes.remove(&neighbor);
                    let kept = self.rib.neighbor_counts(neighbor).received;
                    network
                        .sights
                        .extend((kept > 0).then_some(Sight::StaleRules));
                }
            }
        }
    }

    fn flush(&mut self, network: &mut Network) {
        self.rib.revalidate(&mut self.filter.changes());
        self.rib.export(&mut Sending {
            from: self.id,
            outboxes: &self.outboxes,
            network,
        });
    }
}

impl Filter {
    fn changes(&mut self) -> impl ChangeSink {
        |change: RibChange<'_>| match change {
            RibChange::Enforce {
                nlri,
                path,
                actions,
            } => {
                let from = path.neighbor().map(|neighbor| id_of(neighbor.address));
                let rate = actions.byte_rate.unwrap() as u32;
                self.rules.insert(nlri.clone(), (from, rate));
            }
            RibChange::Remove(nlri) => {
                assert!(self.rules.remove(nlri).is_some(), "{nlri} is lifted twice");
                self.lifted.insert(nlri.clone());
            }
            _ => {}
        }
    }
}

struct Sending<'a> {
    from: Id,
    outboxes: &'a HashMap<IpAddr, Outbox>,
    network: &'a mut Network,
}

impl SendQueues for Sending<'_> {
    fn has_room(&self, neighbor: IpAddr) -> bool {
        self.outboxes[&neighbor].has_room()
    }

    fn send(&mut self, neighbor: IpAddr, messages: Bytes) {
        self.outboxes[&neighbor].send(messages);
        let (now, task) = (self.network.now, Due::Task(self.from, id_of(neighbor)));
        self.network.schedule(now, task);
    }

    fn report_withheld(&mut self, _: IpAddr, nlri: &Nlri, _: &Path, why: WithheldReason) {
        panic!("{nlri} is withheld: {why}");
    }
}
