//! The list of dialects, and their names on the command line.

/// A format for a file of rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dialect {
    /// Our rule text, one rule a line.
    Text,
    /// An array of [`RuleRecord`](floodwall_syntax::RuleRecord)s.
    Json,
    /// Command lines of GoBGP.
    Gobgp,
    /// ExaBGP's configuration, or lines for its API.
    Exabgp,
    /// BIRD's static routes.
    Bird,
    /// Junos, written in braces. Both of its forms are read.
    Junos,
    /// Junos, written as `set` lines.
    JunosSet,
    /// FastNetMon's JSON.
    Fastnetmon,
    /// An nftables script. It can be written but not read.
    Nftables,
}

impl Dialect {
    /// Every dialect.
    pub const ALL: &[Self] = &[
        Self::Text,
        Self::Json,
        Self::Gobgp,
        Self::Exabgp,
        Self::Bird,
        Self::Junos,
        Self::JunosSet,
        Self::Fastnetmon,
        Self::Nftables,
    ];

    /// Returns the dialect's name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Text => "text",
            Self::Json => "json",
            Self::Gobgp => "gobgp",
            Self::Exabgp => "exabgp",
            Self::Bird => "bird",
            Self::Junos => "junos",
            Self::JunosSet => "junos-set",
            Self::Fastnetmon => "fastnetmon",
            Self::Nftables => "nftables",
        }
    }

    /// Returns the dialect with this [`name`](Self::name).
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL
            .iter()
            .copied()
            .find(|dialect| dialect.name() == name)
    }

    /// Returns whether the dialect can be read as well as written.
    pub fn is_readable(self) -> bool {
        self != Self::Nftables
    }
}
