//! The scenarios, in three suites.

mod evasions;
mod floods;
mod surges;

pub use evasions::EVASIONS;
pub use floods::FLOODS;
pub use surges::SURGES;

use crate::network::Network;
use crate::scenario::Scenario;

/// A scenario before a seed has given it addresses, ports and sizes.
#[derive(Clone, Copy, Debug)]
pub struct Recipe {
    /// A short name, which no other has.
    pub name: &'static str,
    /// What happens, in a few words.
    pub description: &'static str,
    make: fn(&Network) -> Scenario,
}

impl Recipe {
    /// Returns the scenario for `seed`.
    pub fn scenario(&self, seed: u64) -> Scenario {
        (self.make)(&Network::new(seed))
    }
}

/// Returns the recipe with this name, and panics if there is none.
pub fn recipe(name: &str) -> Recipe {
    let mut all = [FLOODS, SURGES, EVASIONS].into_iter().flatten();
    let found = all.find(|recipe| recipe.name == name);
    *found.unwrap_or_else(|| panic!("there is no scenario '{name}'"))
}

const fn case(
    name: &'static str,
    description: &'static str,
    make: fn(&Network) -> Scenario,
) -> Recipe {
    Recipe {
        name,
        description,
        make,
    }
}
