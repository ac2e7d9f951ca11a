//! The daemons and the network of one simulation, and their comparison with the model.

use std::collections::BTreeSet;
use std::time::Duration;

use floodwall_bgp::FsmState;
use floodwall_flowspec::Nlri;
use floodwall_testkit::Rng;

use super::daemon::Daemon;
use super::model::{self, RuleState};
use super::network::{Network, Segment, Wakeup};
use super::topology::{Id, KEYS, Topology, address, id_of, nlri};

const TICK: Duration = Duration::from_secs(1);

pub struct World {
    pub topology: Topology,
    pub network: Network,
    /// A daemon is `None` while it is not running.
    pub daemons: Vec<Option<Daemon>>,
}

impl World {
    pub fn new(rng: &mut Rng) -> Self {
        let topology = Topology::random(rng);
        let mut world = Self {
            daemons: topology.0.iter().map(|_| None).collect(),
            network: Network::new(rng.fork()),
            topology,
        };
        for id in world.ids() {
            world.start(id, false);
            let soon = world.network.soon();
            world.network.schedule(soon, Wakeup::Tick(id));
        }
        world
    }

    pub fn ids(&self) -> std::ops::Range<Id> {
        0..self.daemons.len()
    }

    /// Starts a speaker, unless it is running.
    pub fn start(&mut self, id: Id, kept_forwarding: bool) {
        let start = || Daemon::start(&mut self.network, &self.topology, id, kept_forwarding);
        self.daemons[id].get_or_insert_with(start);
    }

    pub fn run_for(&mut self, time: Duration) {
        let (end, network) = (self.network.now + time, &mut self.network);
        while let Some(wakeup) = network.advance(end) {
            match wakeup {
                Wakeup::Dial(socket) => {
                    let (own, other) = network.owners(socket);
                    let daemon = self.daemons[own].as_mut();
                    let Some(task) = daemon.and_then(|daemon| daemon.tasks.get_mut(&other)) else {
                        network.close(socket, Vec::new());
                        continue;
                    };
                    network.send(socket, Segment::SynAck);
                    task.waiting.push_back(socket);
                    network.schedule(network.now, Wakeup::Task(own, other));
                }
                Wakeup::Task(id, _) | Wakeup::Engine(id) | Wakeup::Tick(id) => {
                    if wakeup == Wakeup::Tick(id) {
                        network.schedule(network.now + TICK, wakeup);
                    }
                    (self.daemons[id].iter_mut()).for_each(|it| it.wake(network, wakeup));
                }
            }
        }
    }

    /// Returns a daemon, which must be running.
    pub fn daemon(&self, id: Id) -> &Daemon {
        self.daemons[id].as_ref().unwrap()
    }

    /// How many sessions have come up, at all the speakers.
    pub fn times_up(&self) -> usize {
        let tasks = self.ids().flat_map(|id| self.daemon(id).tasks.values());
        tasks.map(|task| task.times_up).sum()
    }

    /// Compares the sessions and rules with the model, and returns the first difference.
    pub fn check(&self) -> Result<(), String> {
        for id in self.ids() {
            for &other in self.daemon(id).tasks.keys() {
                (self.check_session(id, other)).map_err(|it| format!("{id} with {other}: {it}"))?;
            }
        }
        for key in 0..KEYS {
            for (id, wanted) in self.ids().zip(model::rule_states(&self.topology, key)) {
                let found = self.rule_state(id, &nlri(key));
                if found != wanted {
                    return Err(format!("{id} has rule {key} as {found:?}, not {wanted:?}"));
                }
            }
        }
        Ok(())
    }

    fn check_session(&self, id: Id, other: Id) -> Result<(), String> {
        let task = &self.daemon(id).tasks[&other];
        let (state, error) = (task.fsm.state(), task.fsm.last_error());
        let should_be_up = model::has_session(&self.topology, id, other);
        if should_be_up != (state == FsmState::Established) {
            return Err(format!("it is {state}, after {error:?}"));
        }
        let sockets = Vec::from_iter(task.sockets.iter().flatten());
        if should_be_up && !matches!(sockets[..], [&only] if self.network.is_working(only)) {
            return Err("it has no working connection, or two".into());
        }
        let counts_at = |own, of| self.daemon(own).engine.rib.neighbor_counts(address(of));
        let (counts, received) = (counts_at(id, other), counts_at(other, id).received);
        if !counts.stale.is_empty() || counts.queued > 0 || counts.sent != received {
            return Err(format!("{counts:?}, and the other has {received} rules"));
        }
        Ok(())
    }

    fn rule_state(&self, id: Id, nlri: &Nlri) -> RuleState {
        let (daemon, mut senders) = (self.daemon(id), BTreeSet::new());
        let snapshot = daemon.engine.rib.snapshot(nlri);
        for (path, _) in snapshot.iter().flat_map(|snapshot| snapshot.statuses(None)) {
            senders.extend(path.neighbor().map(|neighbor| id_of(neighbor.address)));
        }
        RuleState {
            enforced: daemon.filter().rules.get(nlri).copied(),
            senders,
        }
    }
}
