//! Random rules in our own dialects read back the same, and no input causes a panic.

use std::net::IpAddr;

use floodwall_dialects::{Dialect, read_file, read_rules, write_file};
use floodwall_flowspec::{
    ExtendedCommunity, FlowCommunity, MatchSpace, Nlri, ParseOptions, Ranges, RedirectAttribute,
    Rule, RuleAttributes,
};
use floodwall_syntax::{Vocabulary, parse_actions, parse_rule, print_rule};
use floodwall_testkit::nlri_strategies::{any_raw_nlri, declared_components, list, seeded};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::{Index, select};

fn community() -> impl Strategy<Value = ExtendedCommunity> {
    let short = &[
        0x8006u16, 0x800c, 0x8007, 0x8008, 0x8108, 0x8208, 0x8009, 0x010c, 0x0800, 0x0002, 0x0102,
        0x0202, 0x0003,
    ][..];
    let long = &[0x0002u16, 0x000c, 0x000d, 0x800b, 0x0003][..];
    let rates = &[
        0.0,
        -0.0,
        -1.0,
        f32::NAN,
        f32::INFINITY,
        f32::NEG_INFINITY,
        f32::MAX,
        1e-45,
    ][..];
    let value = prop_oneof![0..4u32, any::<u32>(), select(rates).prop_map(f32::to_bits)];
    let owner = prop_oneof![Just([0, 0]), any::<[u8; 2]>()];
    prop_oneof![
        4 => (select(short), owner, value).prop_map(|(kind, owner, value)| [&kind.to_be_bytes()[..], &owner, &value.to_be_bytes()].concat()),
        1 => (select(long), any::<[u8; 16]>(), 0..3u8).prop_map(|(kind, address, low)| [&kind.to_be_bytes()[..], &address, &[0, low]].concat()),
    ]
    .prop_map(|octets| ExtendedCommunity::from_bytes(&octets).unwrap())
}

prop_compose! {
    fn rule()(
        raw in any_raw_nlri(),
        communities in vec(prop_oneof![any::<u32>(), 0xffff_ff00..0xffff_ff06u32], 0..3),
        large_communities in vec(any::<[u32; 3]>(), 0..2),
        extended_communities in vec(community(), 0..5),
        next_hop in any::<Option<IpAddr>>(),
        redirect in prop::option::weighted(0.3, any::<(u32, IpAddr)>()),
    ) -> Rule {
        let redirect_attribute = redirect.map(|(asn, address)| RedirectAttribute { asn, address });
        let attributes = RuleAttributes { communities, large_communities, extended_communities, next_hop, redirect_attribute };
        Rule { nlri: raw.nlri(), attributes }
    }
}

/// Removes what has no effect: the order of communities, repeats, and an unused next hop.
fn normalized(mut rule: Rule) -> Rule {
    let attributes = &mut rule.attributes;
    if attributes.actions().is_ok() {
        attributes.extended_communities.sort();
        attributes.extended_communities.dedup();
    }
    if !attributes.uses_next_hop() {
        attributes.next_hop = None;
    }
    rule
}

fn written(rule: &Rule, dialect: Dialect) -> Vec<u8> {
    let text = crate::write(dialect, std::slice::from_ref(rule));
    text.unwrap().into_bytes()
}

fn assert_read_or_safely_refused(file: &[u8]) {
    for error in read_rules(file, None)
        .err()
        .iter()
        .flat_map(|errors| errors.as_slice())
    {
        let shown = error.to_string();
        assert!(shown.len() < 4000, "{shown}");
        assert!(
            !shown.contains(|c: char| c.is_control() && c != '\n'),
            "{shown:?}"
        );
    }
}

proptest! {
    #![proptest_config(seeded(1500))]

    #[test]
    fn printed_text_keeps_the_match_and_actions(rule in rule()) {
        let text = print_rule(&rule.nlri, &rule.attributes);
        let again = parse_rule(&text).unwrap_or_else(|error| panic!("{error}"));
        prop_assert_eq!(MatchSpace::of(&again.nlri), MatchSpace::of(&rule.nlri), "{}", text);
        prop_assert_eq!(again.nlri.encoding_summary().violation, None, "{}", text);
        prop_assert_eq!(again.nlri.route_distinguisher(), rule.nlri.route_distinguisher());
        prop_assert_eq!(again.attributes.actions(), rule.attributes.actions(), "{}", text);
        prop_assert_eq!(print_rule(&again.nlri, &again.attributes), text);
    }

    #[test]
    fn files_keep_the_bytes(rule in rule()) {
        for dialect in [Dialect::Text, Dialect::Json] {
            let again = read_rules(&written(&rule, dialect), None).unwrap_or_else(|errors| panic!("{errors}"));
            prop_assert_eq!(again.into_iter().map(normalized).collect::<Vec<_>>(), [normalized(rule.clone())]);
        }
    }

    #[test]
    fn a_printed_rate_parses_to_the_same_float(bits in prop_oneof![1..0x7f80_0000u32, 1..0x0200_0000u32], packets: bool) {
        let rate = f32::from_bits(bits);
        let mut rule = parse_rule("dst 192.0.2.1 then accept").unwrap();
        let decoded = if packets { FlowCommunity::PacketRate(rate) } else { FlowCommunity::ByteRate(rate) };
        rule.attributes.extended_communities.push(decoded.into());
        let text = print_rule(&rule.nlri, &rule.attributes);
        prop_assert!(text.contains(" then limit "), "{}", text);
        prop_assert_eq!(parse_rule(&text).unwrap(), rule);
    }

    #[test]
    fn damaged_files_never_panic(
        rule in rule(),
        dialect in select(&[Dialect::Text, Dialect::Json]),
        edits in vec((any::<Index>(), 0..6usize, r#"[-,&|+!=<>()/:. "\\#\r\n\x1b\u{a0}é0x9]{0,3}|\PC"#), 1..4),
    ) {
        let mut file = written(&rule, dialect);
        for (position, removed, added) in edits {
            let start = position.index(file.len() + 1);
            file.splice(start..file.len().min(start + removed), added.bytes());
        }
        assert_read_or_safely_refused(&file);
    }

    #[test]
    fn arbitrary_input_never_panics(bytes: Vec<u8>, text in "(?s).{0,80}") {
        assert_read_or_safely_refused(&bytes);
        for start in ["", "dst ", "port ", "fragment ", "dscp 1 then limit ", "dscp 1 then route-target "] {
            assert_read_or_safely_refused(format!("{start}{text} then drop").as_bytes());
        }
    }
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn new_types_are_read_back_with_or_without_their_names(mut raw in any_raw_nlri(), tail in btree_map(200..203u8, list(), 1..3)) {
        let vocabulary = Vocabulary { declared: declared_components() };
        let base = raw.nlri();
        raw.components.extend(tail);
        let options = ParseOptions { declared: vocabulary.codes(), relay_unknown: true };
        let nlri = Nlri::parse_with(base.family(), &raw.bytes(), &options).unwrap();
        let rules = [Rule { nlri: nlri.clone(), attributes: parse_actions("drop").unwrap() }];
        for names in [vocabulary, Vocabulary::default()] {
            let text = names.print_match(&nlri);
            let again = names.parse_match(&text).unwrap_or_else(|error| panic!("{error}"));
            prop_assert_eq!(names.print_match(&again), text);
            if nlri.unknown_type().is_some() {
                prop_assert_eq!(&again, &nlri);
            } else {
                prop_assert_eq!(again.encoding_summary().violation, None);
                prop_assert_eq!(within_sizes(&again, &names), within_sizes(&nlri, &names));
            }
            for dialect in [Dialect::Text, Dialect::Json] {
                let mut file = Vec::new();
                write_file(&names, &rules, dialect, &mut file).unwrap();
                let again = read_file(&names, &file, None).unwrap_or_else(|errors| panic!("{errors}"));
                prop_assert_eq!(&again.into_rules(), &rules);
            }
        }
    }
}

/// Returns the rule's match space, without values too large for the declared fields.
fn within_sizes(nlri: &Nlri, names: &Vocabulary) -> MatchSpace {
    let mut space = MatchSpace::of(nlri);
    for (code, values) in &mut space.declared {
        if let Some(declared) = names
            .declared
            .iter()
            .find(|declared| declared.code == *code)
        {
            *values = values.intersection(&Ranges::between(0, declared.max_value()));
        }
    }
    space
}
