//! The detector's leak and loss in each scenario.

use floodwall_scenarios::{EVASIONS, Expectation, FLOODS, Outcome, Recipe, SURGES, Simulation};

const SEEDS: [u64; 3] = [1, 2, 3];

pub fn print_tables() {
    for (heading, suite) in [
        ("Flood", FLOODS),
        ("Harmless surge", SURGES),
        ("Sender who works against the detector", EVASIONS),
    ] {
        println!(
            "\n| Scenario | {heading} | Result | Leak, s | Loss | Rare loss | Rules |\n\
             |---|---|---|--:|--:|--:|--:|"
        );
        suite.iter().for_each(print_row);
    }
}

fn print_row(recipe: &Recipe) {
    let outcomes = SEEDS.map(|seed| Simulation::new(recipe.scenario(seed)).finish());
    let worst = |figure: fn(&Outcome) -> f64| outcomes.iter().map(figure).fold(0.0, f64::max);
    let expectation = recipe.scenario(SEEDS[0]).expectation;
    let mut results = Vec::from_iter(outcomes.iter().map(|it| result(it, expectation)));
    results.sort_unstable();
    results.dedup();
    let leak = match expectation {
        Expectation::Ignored => String::new(),
        _ => format!("{:.2}", worst(|it| it.leak)),
    };
    println!(
        "| `{}` | {} | {} | {leak} | {:.1}% | {:.0}% | {} |",
        recipe.name,
        recipe.description,
        results.join(" or "),
        worst(|it| it.loss.share) * 100.0,
        worst(|it| it.rare_loss.share) * 100.0,
        worst(|it| it.most_rules as f64),
    );
}

fn result(outcome: &Outcome, expectation: Expectation) -> &'static str {
    match expectation {
        _ if !outcome.failures.is_empty() => "**failed**",
        Expectation::Ignored => "left alone",
        Expectation::Stopped(_) => "stopped",
        _ if outcome.attacks.is_empty() => "not noticed",
        _ if outcome.is_stopped() => "stopped",
        _ => "reported",
    }
}
