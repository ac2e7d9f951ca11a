//! Whether one packet can match two rules.

use crate::{FlagSet, MatchSpace, Prefix, Ranges};

impl Prefix {
    /// Returns whether some address matches both prefixes.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.version() == other.version()
            && (self.bits() ^ other.bits()) & self.mask() & other.mask() == 0
    }
}

impl MatchSpace {
    /// Returns false only if no packet can match both rules.
    pub fn may_overlap(&self, other: &Self) -> bool {
        let pairs = [
            self.destination.zip(other.destination),
            self.source.zip(other.source),
        ];
        (pairs.into_iter().flatten()).all(|(one, other)| one.overlaps(&other))
            && self.overlaps_beyond_prefixes(other)
    }

    /// Returns whether a packet could match both rules, if it had the right addresses.
    ///
    /// Lengths, unknown components and different declared components are taken to be independent of
    /// the other fields, so the answer errs only towards yes.
    pub fn overlaps_beyond_prefixes(&self, other: &Self) -> bool {
        let numbers = |of: fn(&Self) -> &Option<Ranges>| both(of(self), of(other));
        let flags = |of: fn(&Self) -> &Option<FlagSet>| match (of(self), of(other)) {
            (Some(one), Some(other)) => Some(one.intersection(other)),
            (one, other) => one.as_ref().or(other.as_ref()).cloned(),
        };
        let mut declared = [&self.declared[..], &other.declared[..]].concat();
        for (code, values) in &mut declared {
            for (_, theirs) in other.declared.iter().filter(|(of, _)| of == code) {
                *values = values.intersection(theirs);
            }
        }
        let mut common = Self {
            protocol: numbers(|it| &it.protocol),
            port: None,
            icmp_type: numbers(|it| &it.icmp_type),
            icmp_code: numbers(|it| &it.icmp_code),
            tcp_flags: flags(|it| &it.tcp_flags),
            length: numbers(|it| &it.length),
            dscp: numbers(|it| &it.dscp),
            fragment: flags(|it| &it.fragment),
            flow_label: numbers(|it| &it.flow_label),
            declared,
            ..self.clone()
        };
        let ports = [
            numbers(|it| &it.source_port),
            numbers(|it| &it.destination_port),
        ];
        // Each rule's `port` may hold for the source port or for the destination port.
        let fits = |(ours, theirs): (usize, usize)| {
            let mut ports = ports.clone();
            ports[ours] = both(&ports[ours], &self.port);
            ports[theirs] = both(&ports[theirs], &other.port);
            [common.source_port, common.destination_port] = ports;
            common.why_empty().is_none()
        };
        self.version == other.version && [(0, 0), (0, 1), (1, 0), (1, 1)].into_iter().any(fits)
    }
}

/// Returns the values that pass both tests of a field. `None` is no test.
fn both(one: &Option<Ranges>, other: &Option<Ranges>) -> Option<Ranges> {
    match (one, other) {
        (Some(one), Some(other)) => Some(one.intersection(other)),
        _ => one.as_ref().or(other.as_ref()).cloned(),
    }
}
