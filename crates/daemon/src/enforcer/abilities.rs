//! What is fixed once the filter's program is loaded.

use floodwall_classifier::MAX_DECLARED;
use floodwall_dataplane::FilterSettings;
use floodwall_flowspec::{ComponentSet, DeclaredComponent, Nlri};

use crate::config::Config;

/// What the loaded program can do. Anything more needs a restart.
#[derive(Clone)]
pub struct Abilities {
    /// Whether an interface can be in a VRF.
    pub has_vrfs: bool,
    declared: Vec<DeclaredComponent>,
    codes: ComponentSet,
}

impl Abilities {
    /// Of the program that is loaded for `config`, if one is.
    pub fn of(config: &Config) -> Option<Self> {
        let FilterSettings {
            mut declared,
            has_vrfs,
            ..
        } = config.helper_config().settings;
        declared.truncate(MAX_DECLARED);
        (!config.interfaces.is_empty()).then(|| Self {
            has_vrfs,
            codes: declared.iter().map(|each| each.code).collect(),
            declared,
        })
    }

    /// Whether it tests every component of `nlri` as `config` means it.
    pub fn can_test(&self, nlri: &Nlri, config: &Config) -> bool {
        let tested = self.codes.difference(self.redeclared_by(config));
        (nlri
            .components()
            .difference(ComponentSet::BASE.union(tested)))
        .is_empty()
    }

    /// The components that it tests, and that `config` declares otherwise or not at all.
    pub(super) fn redeclared_by(&self, config: &Config) -> ComponentSet {
        config.redefined_types(&self.declared)
    }

    /// Whether `nlri` has a declared component that it tests.
    pub(super) fn tests_declared_of(&self, nlri: &Nlri) -> bool {
        !self.declared.is_empty() && !nlri.components().intersection(self.codes).is_empty()
    }
}
