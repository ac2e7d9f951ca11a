//! The names of declared components: the types that the operator adds in the configuration.

use std::fmt;

use floodwall_flowspec::{Component, ComponentSet, DeclaredComponent, IpVersion};

/// The declared components that rule text can name. Any other is written `component-TYPE`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Vocabulary {
    /// No two share a type or a name, and each name passes [`check_name`](Self::check_name).
    pub declared: Vec<DeclaredComponent>,
}

impl Vocabulary {
    /// Returns the declared types.
    pub fn codes(&self) -> ComponentSet {
        self.declared.iter().map(|declared| declared.code).collect()
    }

    pub(crate) fn field(&self, component: Component, version: IpVersion) -> ComponentField<'_> {
        let declared =
            (self.declared.iter()).find(|declared| Component::Declared(declared.code) == component);
        ComponentField {
            component,
            version,
            declared,
        }
    }
}

/// A component with the context that decides its range and value names. Displays as its keyword.
#[derive(Clone, Copy)]
pub(crate) struct ComponentField<'a> {
    pub component: Component,
    pub version: IpVersion,
    declared: Option<&'a DeclaredComponent>,
}

impl ComponentField<'_> {
    pub const DSCP: Self = Self {
        component: Component::Dscp,
        version: IpVersion::V4,
        declared: None,
    };

    pub fn max_value(self) -> u32 {
        let max = self.component.max_value(self.version);
        self.declared.map_or(max, DeclaredComponent::max_value)
    }
}

impl fmt::Display for ComponentField<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.declared {
            Some(declared) => f.write_str(&declared.name),
            None => self.component.fmt(f),
        }
    }
}
