//! Runs several daemons in virtual time with random faults, and then compares them with a model.
//!
//! Each daemon runs the real configuration, state machines, backlogs, outboxes and engine. The
//! network, the kernel's filter and the neighbour task's `select!` loop have stand-ins.

mod daemon;
mod faults;
mod model;
mod network;
mod task;
mod topology;
mod world;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use floodwall_bgp::StopReason;
use floodwall_testkit::Rng;

use faults::LONGEST_STALL;
use network::Scenario;
use topology::{Id, KEYS, nlri};
use world::World;

const WORLDS: u64 = 16;
/// A silent handshake times out after four minutes, and the next dial can take one more. End-of-RIB
/// can be deferred for two. The limit is under six minutes, when stale rules would go anyway.
const TIME_TO_SETTLE: Duration = Duration::from_secs(330);
const STEP: Duration = Duration::from_secs(10);

/// The faults so far, which are printed if the test fails.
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
    let covered = BTreeSet::from_iter((first..first + worlds).flat_map(simulate));
    let wanted = [
        Scenario::Collision,
        Scenario::HoldTimerExpiry,
        Scenario::FullOutbox,
        Scenario::StaleRules,
        Scenario::OwnRuleKept,
        Scenario::RelayedRuleKept,
    ];
    if worlds >= WORLDS {
        assert_eq!(covered, wanted.into(), "the faults try too little");
    }
}

fn simulate(seed: u64) -> BTreeSet<Scenario> {
    let rng = &mut Rng::with_seed(seed);
    let mut world = World::new(rng);
    let speakers = world.topology.0.iter().enumerate();
    let mut history = History(vec![format!("FLOODWALL_SEED={seed} FLOODWALL_WORLDS=1")]);
    (history.0).extend(speakers.map(|(id, speaker)| format!("{id}: {speaker:?}")));
    let start = world.network.now;
    for _ in 0..2 {
        for _ in 0..60 {
            let longest = rng.choice([5, 100, 2_000, 20_000]).unwrap();
            world.run_for(Duration::from_millis(rng.u64(..longest)));
            let (time, what) = (world.network.now - start, world.apply_random_event(rng));
            history.0.push(format!("{time:?}: {what}"));
        }
        world.ids().for_each(|id| world.start(id, rng.bool()));
        world.run_for(LONGEST_STALL);
        assert_settles(&mut world);
    }
    // The speaker with the most neighbours restarts, as it has the most rules to relay.
    let neighbors = |&id: &Id| world.daemon(id).tasks.len();
    let id = world.ids().max_by_key(neighbors).unwrap();
    history.0.push(format!("{id} restarts gracefully"));
    world.allow_graceful_restart(id);
    assert_settles(&mut world);
    assert_restart_is_hitless(&mut world, id);
    world.network.covered
}

/// Asserts that the world matches the model in time, and then stays so for longer than a hold time.
fn assert_settles(world: &mut World) {
    let deadline = world.network.now + TIME_TO_SETTLE;
    while let Err(mismatch) = world.check() {
        assert!(world.network.now < deadline, "it is stuck: {mismatch}");
        world.run_for(STEP);
    }
    let times_up = world.times_up();
    world.run_for(LONGEST_STALL);
    assert_eq!(world.check(), Ok(()));
    assert_eq!(world.times_up(), times_up, "a session flaps");
}

/// Asserts that no neighbour removes a rule while speaker `id` restarts gracefully. This covers the
/// rules that `id` originates, and those that it has only from their originator.
fn assert_restart_is_hitless(world: &mut World, id: Id) {
    // The restarting speaker's neighbours, and how many sessions each has had with it.
    let mut helpers = BTreeMap::new();
    for other in world.ids() {
        let daemon = world.daemons[other].as_mut().unwrap();
        daemon.engine.enforcer.as_mut().unwrap().removed.clear();
        if let Some(task) = daemon.tasks.get(&id)
            && task.fsm.session().is_some()
        {
            helpers.insert(other, task.times_up);
        }
    }
    let daemon = world.daemons[id].take().unwrap();
    daemon.stop(&mut world.network, Some(&StopReason::Restart));
    world.run_for(Duration::from_secs(3));
    world.start(id, true);
    assert_settles(world);
    // Neighbours with a second new session are skipped: a collision can end a session that one side
    // saw as established, and that rightly removes its rules.
    helpers.retain(|&other, before| {
        let times_up = |own, other| world.daemon(own).tasks[&other].times_up;
        times_up(other, id) == *before + 1 && times_up(id, other) == 1
    });
    for key in 0..KEYS {
        let rule_states = model::rule_states(&world.topology, key);
        let source = |at: Id| rule_states[at].enforced.map(|(from, _)| from);
        let is_direct = |from: Id| helpers.contains_key(&from) && source(from) == Some(None);
        let scenario = match source(id) {
            Some(None) => Scenario::OwnRuleKept,
            Some(Some(from)) if is_direct(from) && rule_states[id].senders.len() == 1 => {
                Scenario::RelayedRuleKept
            }
            _ => continue,
        };
        for &other in (helpers.keys()).filter(|&&other| source(other) == Some(Some(id))) {
            let removed = &world.daemon(other).filter().removed;
            assert!(!removed.contains(&nlri(key)), "{other} lost rule {key}");
            world.network.covered.insert(scenario);
        }
    }
}
