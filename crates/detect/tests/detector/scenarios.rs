//! Runs every scenario.
//!
//! `FLOODWALL_SEEDS=N` runs each with N seeds. `FLOODWALL_SCENARIO=NAME` runs only that one, and
//! prints its events.

use std::collections::BTreeSet;

use floodwall_scenarios::{EVASIONS, FLOODS, Recipe, SURGES, Simulation, recipe};

use crate::{number_from, seed};

fn run(suite: &[Recipe]) {
    let chosen = std::env::var("FLOODWALL_SCENARIO").ok();
    let chosen = chosen.map(|name| recipe(&name).name);
    let seeds = seed()..seed() + number_from("FLOODWALL_SEEDS").unwrap_or(1);
    let mut failures = Vec::new();
    for recipe in suite
        .iter()
        .filter(|it| chosen.is_none_or(|name| name == it.name))
    {
        for seed in seeds.clone() {
            let outcome = Simulation::new(recipe.scenario(seed)).finish();
            let run = format!("FLOODWALL_SCENARIO={} FLOODWALL_SEED={seed}", recipe.name);
            match chosen {
                Some(_) => println!("{run}: {outcome:#}"),
                None => println!("{run}: {outcome}"),
            }
            if !outcome.failures.is_empty() {
                failures.push(format!("{run}: {}", outcome.failures.join("; ")));
            }
        }
    }
    assert!(failures.is_empty(), "\n{}", failures.join("\n"));
}

#[test]
fn floods_are_stopped_without_harm() {
    run(FLOODS);
}

#[test]
fn surges_are_left_alone() {
    run(SURGES);
}

#[test]
fn evasions_fail() {
    run(EVASIONS);
}

#[test]
fn each_has_its_own_name() {
    let all = [FLOODS, SURGES, EVASIONS].concat();
    let names = BTreeSet::from_iter(all.iter().map(|recipe| recipe.name));
    assert_eq!(names.len(), all.len());
}
