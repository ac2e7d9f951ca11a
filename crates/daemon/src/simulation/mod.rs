//! Several speakers in virtual time, which must agree with a model once the faults stop.
//!
//! Each has the daemon's configuration, sessions, backlogs, outboxes and RIB. Only the two loops
//! that wait on sockets and clocks have stand-ins, in `task` and `daemon`.

mod daemon;
mod design;
mod faults;
mod model;
mod network;
mod task;
mod world;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use floodwall_bgp::StopReason;
use floodwall_testkit::Rng;

use design::{Id, KEYS, nlri};
use faults::LONGEST_STALL;
use network::Sight;
use world::World;

const WORLDS: u64 = 16;
/// A handshake that hears nothing is given up after four minutes, and the next dial can take one.
/// End-of-RIB can wait for two, and the six after which stale rules go anyway must not be needed.
const TIME_TO_SETTLE: Duration = Duration::from_secs(330);
const STEP: Duration = Duration::from_secs(10);

/// What has happened so far. It is shown if the test fails.
struct History(Vec<String>);

impl Drop for History {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.0.join("\n"));
        }
    }
}

#[test]
fn speakers_agree_with_the_model_once_the_faults_stop() {
    let first = floodwall_testkit::seed();
    let worlds = std::env::var("FLOODWALL_WORLDS").map_or(WORLDS, |count| {
        count.parse().expect("FLOODWALL_WORLDS is a number")
    });
    let sights = BTreeSet::from_iter((first..first + worlds).flat_map(simulate));
    let wanted = [
        Sight::Collision,
        Sight::HoldTimerExpiry,
        Sight::FullOutbox,
        Sight::StaleRules,
        Sight::OwnRuleKept,
        Sight::RelayedRuleKept,
    ];
    if worlds >= WORLDS {
        assert_eq!(sights, wanted.into(), "the faults try too little");
    }
}

fn simulate(seed: u64) -> BTreeSet<Sight> {
    let rng = &mut Rng::with_seed(seed);
    let mut world = World::new(rng);
    let sites = world.design.0.iter().enumerate();
    let mut history = History(vec![format!("FLOODWALL_SEED={seed} FLOODWALL_WORLDS=1")]);
    (history.0).extend(sites.map(|(id, site)| format!("{id}: {site:?}")));
    let start = world.network.now;
    for _ in 0..2 {
        for _ in 0..60 {
            let longest = rng.choice([5, 100, 2_000, 20_000]).unwrap();
            world.run_for(Duration::from_millis(rng.u64(..longest)));
            let (time, what) = (world.network.now - start, world.disturb(rng));
            history.0.push(format!("{time:?}: {what}"));
        }
        world.ids().for_each(|id| world.start(id, rng.bool()));
        world.run_for(LONGEST_STALL);
        assert_settles(&mut world);
    }
    // The best joined, as it has the most to relay.
    let neighbors = |&id: &Id| world.daemon(id).tasks.len();
    let id = world.ids().max_by_key(neighbors).unwrap();
    history.0.push(format!("{id} restarts gracefully"));
    world.allow_graceful_restart(id);
    assert_settles(&mut world);
    assert_restart_is_hitless(&mut world, id);
    world.network.sights
}

/// It comes to rest in time, and stays there for longer than any hold time.
fn assert_settles(world: &mut World) {
    let deadline = world.network.now + TIME_TO_SETTLE;
    while let Err(wrong) = world.check() {
        assert!(world.network.now < deadline, "it is stuck: {wrong}");
        world.run_for(STEP);
    }
    let times_up = world.times_up();
    world.run_for(LONGEST_STALL);
    assert_eq!(world.check(), Ok(()));
    assert_eq!(world.times_up(), times_up, "a session flaps");
}

/// No neighbour lifts a rule that it has from a speaker which restarts gracefully, if that speaker
/// began the rule, or has it only from the one that did.
fn assert_restart_is_hitless(world: &mut World, id: Id) {
    // Its neighbours, and how often each has had a session with it.
    let mut helpers = BTreeMap::new();
    for other in world.ids() {
        let daemon = world.daemons[other].as_mut().unwrap();
        daemon.filter.lifted.clear();
        if let Some(task) = daemon.tasks.get(&id)
            && task.neighbor.session().is_some()
        {
            helpers.insert(other, task.times_up);
        }
    }
    let daemon = world.daemons[id].take().unwrap();
    daemon.stop(&mut world.network, Some(&StopReason::Restart));
    world.run_for(Duration::from_secs(3));
    world.start(id, true);
    assert_settles(world);
    // A collision can end a session that one side took for established, and its rules with it.
    helpers.retain(|&other, before| {
        let times_up = |own, other| world.daemon(own).tasks[&other].times_up;
        times_up(other, id) == *before + 1 && times_up(id, other) == 1
    });
    for key in 0..KEYS {
        let holdings = model::holdings(&world.design, key);
        let source = |at: Id| holdings[at].enforced.map(|(from, _)| from);
        let is_sure = |from: Id| helpers.contains_key(&from) && source(from) == Some(None);
        let sight = match source(id) {
            Some(None) => Sight::OwnRuleKept,
            Some(Some(from)) if is_sure(from) && holdings[id].senders.len() == 1 => {
                Sight::RelayedRuleKept
            }
            _ => continue,
        };
        for &other in (helpers.keys()).filter(|&&other| source(other) == Some(Some(id))) {
            let lifted = &world.daemon(other).filter.lifted;
            assert!(!lifted.contains(&nlri(key)), "{other} lost rule {key}");
            world.network.sights.insert(sight);
        }
    }
}
