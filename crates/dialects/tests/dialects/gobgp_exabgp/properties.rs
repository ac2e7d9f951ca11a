//! Random rules written for GoBGP and ExaBGP read back the same, and damage causes no panic.

use floodwall_dialects::{Dialect, exabgp, read_rules};
use floodwall_flowspec::{MatchSpace, Rule};
use floodwall_syntax::parse_actions;
use floodwall_testkit::nlri_strategies::{any_raw_nlri, seeded};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

const DIALECTS: &[Dialect] = &[Dialect::Gobgp, Dialect::Exabgp];

/// Generates rules with actions that both dialects can express.
fn rule() -> impl Strategy<Value = Rule> {
    let actions = "(drop|sample|limit [1-9][0-9]{0,14}(\\.[0-9]{1,3})?B/s)( continue)?( mark [1-5]?[0-9])?\
        ( redirect-vrf (7|70000|0\\.7|192\\.0\\.2\\.1):[1-9])?( community 1:[1-9]){0,2}( large-community 1:2:[1-9])?";
    (any_raw_nlri(), actions).prop_map(|(raw, actions)| Rule {
        nlri: raw.nlri(),
        attributes: parse_actions(&actions).unwrap(),
    })
}

fn writable() -> impl Strategy<Value = (Rule, Vec<u8>)> {
    (rule(), select(DIALECTS)).prop_filter_map("inexpressible", |(rule, dialect)| {
        let file = super::write(dialect, std::slice::from_ref(&rule)).ok()?;
        Some((rule, file.into_bytes()))
    })
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn written_rules_read_back((rule, file) in writable()) {
        let again = read_rules(&file, None).unwrap_or_else(|errors| panic!("{errors}"));
        prop_assert_eq!(again.len(), 1);
        prop_assert_eq!(MatchSpace::of(&again[0].nlri), MatchSpace::of(&rule.nlri));
        prop_assert_eq!(again[0].nlri.route_distinguisher(), rule.nlri.route_distinguisher());
        prop_assert_eq!(&again[0].attributes, &rule.attributes);
    }

    #[test]
    fn damage_is_read_or_safely_refused(
        (_, mut file) in writable(),
        edits in vec((any::<Index>(), 0..6usize, r#"[-,&|;{}\[\]+!=<>()$/:. '"“\\#\r\n\x1b\u{a0}é0x9]{0,3}|\PC"#), 1..5),
    ) {
        for (position, removed, added) in edits {
            let start = position.index(file.len() + 1);
            file.splice(start..file.len().min(start + removed), added.bytes());
        }
        let command = exabgp::parse_command(&String::from_utf8_lossy(&file));
        let errors = DIALECTS.iter().filter_map(|&dialect| read_rules(&file, Some(dialect)).err());
        for shown in errors.map(|errors| errors.to_string()).chain(command.err().map(|error| error.to_string())) {
            prop_assert!(!shown.contains(|c: char| c.is_control() && c != '\n'), "{:?}", shown);
        }
    }
}
