//! The interfaces that only observe.

use crate::config::Config;

/// What the configuration has of them.
#[derive(Clone, Copy)]
pub struct Observers {
    /// Whether there are some and no other, so that no rule is enforced on this host.
    pub are_all: bool,
}

impl Observers {
    pub fn of(config: &Config) -> Self {
        let count = config
            .interfaces
            .iter()
            .filter(|each| each.observes)
            .count();
        Self {
            are_all: count > 0 && count == config.interfaces.len(),
        }
    }
}
