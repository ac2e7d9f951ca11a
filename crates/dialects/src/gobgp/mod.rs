//! The GoBGP dialect: `gobgp` command lines, alone or in a shell script, and its tables in JSON.

mod client;
pub(crate) mod listing;
mod route;
mod script;
mod shell;
mod write;

use floodwall_flowspec::Family;
use floodwall_syntax::parsing::{NameTable, ValueNames, lines};

use crate::ParseReport;
use crate::gobgp_exabgp::{MAX_COMMAND, Word};
use crate::tokens::words;

use client::Arguments;
pub(crate) use write::write;

/// The first name of each family is the one that is written.
const FAMILIES: &NameTable<Family> = &[
    ("ipv4-flowspec", Family::Flow4),
    ("ipv4-flow", Family::Flow4),
    ("flow4", Family::Flow4),
    ("ipv6-flowspec", Family::Flow6),
    ("ipv6-flow", Family::Flow6),
    ("flow6", Family::Flow6),
    ("ipv4-l3vpn-flowspec", Family::VpnFlow4),
    ("ipv4vpn-flowspec", Family::VpnFlow4),
    ("flowvpn4", Family::VpnFlow4),
    ("ipv6-l3vpn-flowspec", Family::VpnFlow6),
    ("ipv6vpn-flowspec", Family::VpnFlow6),
    ("flowvpn6", Family::VpnFlow6),
];

/// GoBGP's letters for the TCP flags.
const FLAGS: ValueNames = ValueNames(&[&[
    ("F", 0x01),
    ("S", 0x02),
    ("R", 0x04),
    ("P", 0x08),
    ("A", 0x10),
    ("U", 0x20),
    ("E", 0x40),
    ("C", 0x80),
]]);

/// Splits a line into words roughly, without its comment and ignoring quotes.
fn rough_words(line: &str) -> Vec<Word<'_>> {
    let line = &line[..line.floor_char_boundary(MAX_COMMAND)];
    let code = words(line).take_while(|word| !word.starts_with('#'));
    Vec::from_iter(code.map(|word| Word::unquoted(word.trim_matches(['"', '\'']))))
}

/// Returns whether `line` has a `rib add` or `rib del`.
pub(crate) fn changes_rib(line: &str) -> bool {
    Arguments::parse(&rough_words(line)).rib_change().is_some()
}

/// Returns whether any line has a GoBGP command, or a rule as the client lists it.
pub(crate) fn recognises(source: &str) -> bool {
    let names_client = |word: &str| {
        let end = word
            .trim_end_matches(['"', '\''])
            .as_bytes()
            .last_chunk::<5>();
        word.eq_ignore_ascii_case("rib")
            || end.is_some_and(|end| end.eq_ignore_ascii_case(b"gobgp"))
    };
    lines(source).any(|line| {
        shell::is_listed_rule(line)
            || words(line).any(names_client) && Arguments::parse(&rough_words(line)).is_for_rib()
    })
}

pub(crate) fn read<'a>(source: &'a str, report: &mut ParseReport<'a>) {
    match listing::recognises(source) {
        true => listing::read(source, report),
        false => script::read(source, report),
    }
}
