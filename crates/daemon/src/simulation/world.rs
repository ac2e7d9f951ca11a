//! All the speakers together, and whether they are as the model says.

use std::collections::BTreeSet;
use std::time::Duration;

use floodwall_bgp::FsmState;
use floodwall_flowspec::Nlri;
use floodwall_testkit::Rng;

use super::daemon::Daemon;
use super::design::{Design, Id, KEYS, address, id_of, nlri};
use super::model::{self, Holding};
use super::network::{Due, Network, Segment};

const TICK: Duration = Duration::from_secs(1);

pub struct World {
    pub design: Design,
    pub network: Network,
    /// `None` while it is not running.
    pub daemons: Vec<Option<Daemon>>,
}

impl World {
    pub fn new(rng: &mut Rng) -> Self {
        let design = Design::random(rng);
        let mut world = Self {
            daemons: design.0.iter().map(|_| None).collect(),
            network: Network::new(rng.fork()),
            design,
        };
        for id in world.ids() {
            world.start(id, false);
            let soon = world.network.soon();
            world.network.schedule(soon, Due::Tick(id));
        }
        world
    }

    pub fn ids(&self) -> std::ops::Range<Id> {
        0..self.daemons.len()
    }

    /// Starts a speaker, unless it is running.
    pub fn start(&mut self, id: Id, kept_forwarding: bool) {
        let start = || Daemon::start(&mut self.network, &self.design, id, kept_forwarding);
        self.daemons[id].get_or_insert_with(start);
    }

    pub fn run_for(&mut self, time: Duration) {
        let (end, network) = (self.network.now + time, &mut self.network);
        while let Some(due) = network.advance(end) {
            match due {
                Due::Dial(socket) => {
                    let (own, other) = network.owners(socket);
                    let daemon = self.daemons[own].as_mut();
                    let Some(task) = daemon.and_then(|daemon| daemon.tasks.get_mut(&other)) else {
                        network.close(socket, Vec::new());
                        continue;
                    };
                    network.send(socket, Segment::Answer);
                    task.waiting.push_back(socket);
                    network.schedule(network.now, Due::Task(own, other));
                }
                Due::Task(id, other) => {
                    (self.daemons[id].iter_mut()).for_each(|it| it.run_task(network, other));
                }
                Due::Engine(id) => self.daemons[id]
                    .iter_mut()
                    .for_each(|it| it.run_engine(network)),
                Due::Tick(id) => {
                    network.schedule(network.now + TICK, due);
                    self.daemons[id].iter_mut().for_each(|it| it.tick(network));
                }
            }
        }
    }

    /// One that is running.
    pub fn daemon(&self, id: Id) -> &Daemon {
        self.daemons[id].as_ref().unwrap()
    }

    /// How many sessions have come up, at all the speakers.
    pub fn times_up(&self) -> usize {
        let tasks = self.ids().flat_map(|id| self.daemon(id).tasks.values());
        tasks.map(|task| task.times_up).sum()
    }

    /// The first thing that is not as it should be at rest.
    pub fn check(&self) -> Result<(), String> {
        for id in self.ids() {
            for &other in self.daemon(id).tasks.keys() {
                (self.check_session(id, other)).map_err(|it| format!("{id} with {other}: {it}"))?;
            }
        }
        for key in 0..KEYS {
            for (id, expected) in model::holdings(&self.design, key).into_iter().enumerate() {
                let found = self.holding(id, &nlri(key));
                if found != expected {
                    return Err(format!(
                        "{id} has rule {key} as {found:?}, not {expected:?}"
                    ));
                }
            }
        }
        Ok(())
    }

    fn check_session(&self, id: Id, other: Id) -> Result<(), String> {
        let daemon = self.daemon(id);
        let (task, census) = (
            &daemon.tasks[&other],
            daemon.rib.neighbor_counts(address(other)),
        );
        let (state, is_due) = (
            task.neighbor.state(),
            model::has_session(&self.design, id, other),
        );
        if is_due != (state == FsmState::Established) {
            return Err(format!(
                "it is {state}, after {:?}",
                task.neighbor.last_error()
            ));
        }
        let sockets = Vec::from_iter(task.sockets.iter().flatten());
        if is_due && !matches!(sockets[..], [&only] if self.network.is_sound(only)) {
            return Err("it has no sound connection, or two".into());
        }
        let received = self.daemon(other).rib.neighbor_counts(address(id)).received;
        if !census.stale.is_empty() || census.queued > 0 || census.sent != received {
            return Err(format!("{census:?}, and the other has {received} rules"));
        }
        Ok(())
    }

    fn holding(&self, id: Id, nlri: &Nlri) -> Holding {
        let (daemon, mut senders) = (self.daemon(id), BTreeSet::new());
        let entry = daemon.rib.snapshot(nlri);
        for (path, _) in entry.iter().flat_map(|entry| entry.statuses(None)) {
            senders.extend(path.neighbor().map(|neighbor| id_of(neighbor.address)));
        }
        Holding {
            enforced: daemon.filter.rules.get(nlri).copied(),
            senders,
        }
    }
}
