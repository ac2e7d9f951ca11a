//! Parses and prints an interface set, as `[non-transitive:][DIRECTION:]AS:GROUP`.

use floodwall_flowspec::InterfaceSet;

use super::error::{Diagnose, Parsed};
use super::names::{NameTable, find_name};
use super::values::parse_number;

const KINDS: &NameTable<bool> = &[("transitive", true), ("non-transitive", false)];
/// Each direction's inbound and outbound bits.
const DIRECTIONS: &NameTable<(bool, bool)> = &[
    ("input", (true, false)),
    ("output", (false, true)),
    ("input-output", (true, true)),
];

/// Parses an interface set, which is transitive and inbound unless it says otherwise.
pub fn parse_interface_set(word: &str) -> Parsed<'_, InterfaceSet> {
    let mut parts = word.split(':').peekable();
    let transitive = parts.next_if_map(|part| find_name(KINDS, part).ok_or(part));
    let direction = parts.next_if_map(|part| find_name(DIRECTIONS, part).ok_or(part));
    let (Some(asn), Some(group), None) = (parts.next(), parts.next(), parts.next()) else {
        return Err(word.diagnose(
            "is not of the form AS:GROUP, which may follow `non-transitive:`, and then `output:` or `input-output:`",
        ));
    };
    let (inbound, outbound) = direction.unwrap_or((true, false));
    Ok(InterfaceSet {
        transitive: transitive.unwrap_or(true),
        asn: parse_number(asn, "an AS", u32::MAX)?,
        inbound,
        outbound,
        group: parse_number(group, "a group", InterfaceSet::MAX_GROUP.into())? as u16,
    })
}

/// Prints an interface set with all four parts, as ExaBGP needs it, unless it has no direction.
pub fn print_interface_set(set: InterfaceSet) -> Option<String> {
    let (kind, _) = KINDS.iter().find(|it| it.1 == set.transitive)?;
    let (direction, _) = (DIRECTIONS.iter()).find(|it| it.1 == (set.inbound, set.outbound))?;
    Some(format!("{kind}:{direction}:{}:{}", set.asn, set.group))
}
