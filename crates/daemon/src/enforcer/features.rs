//! The features that are fixed once the filter's program is loaded.

use floodwall_classifier::MAX_DECLARED;
use floodwall_flowspec::{ComponentSet, DeclaredComponent, Nlri};

use crate::config::Config;

/// What the loaded program can do. Anything more needs a restart.
#[derive(Clone)]
pub struct FilterFeatures {
    /// Whether an interface can be in a VRF.
    pub has_vrfs: bool,
    declared: Vec<DeclaredComponent>,
    codes: ComponentSet,
}

impl FilterFeatures {
    /// The features of the program that `config` loads; `None` if it has no interface.
    pub fn of(config: &Config) -> Option<Self> {
        let settings = config.helper_config().settings;
        let mut declared = settings.declared;
        declared.truncate(MAX_DECLARED);
        (!config.interfaces.is_empty()).then(|| Self {
            has_vrfs: settings.has_vrfs,
            codes: declared.iter().map(|each| each.code).collect(),
            declared,
        })
    }

    /// Whether the program can test every component of `nlri` as `config` defines it.
    pub fn can_test(&self, nlri: &Nlri, config: &Config) -> bool {
        let tested = self.codes.difference(self.redeclared_by(config));
        let known = ComponentSet::BASE.union(tested);
        nlri.components().difference(known).is_empty()
    }

    /// The declared components that the program tests, and that `config` changes or omits.
    pub(super) fn redeclared_by(&self, config: &Config) -> ComponentSet {
        config.redefined_types(&self.declared)
    }

    /// Whether `nlri` has a declared component that the program tests.
    pub(super) fn tests_declared_of(&self, nlri: &Nlri) -> bool {
        !self.declared.is_empty() && !nlri.components().intersection(self.codes).is_empty()
    }
}
