//! Assertions that several fuzz targets make about rules and about messages for users.

use std::fmt::Display;
use std::slice;
use std::sync::LazyLock;

use floodwall_dialects::Dialect;
use floodwall_flowspec::{Anchor, DeclaredComponent, Fragment, MatchSpace, Ranges, Rule};
use floodwall_syntax::Vocabulary;

/// The type code of the one declared component.
pub const DECLARED: u8 = 200;

pub static VOCABULARY: LazyLock<Vocabulary> = LazyLock::new(|| Vocabulary {
    declared: vec![DeclaredComponent {
        code: DECLARED,
        name: "word".into(),
        anchor: Anchor::Payload,
        offset: 2,
        size: 2,
    }],
});

/// Asserts that `message` is not empty and has no terminal control characters.
#[track_caller]
pub fn assert_printable(message: impl Display) {
    let text = message.to_string();
    let is_control = |next: char| next.is_control() && next != '\n';
    assert!(!text.is_empty() && !text.contains(is_control), "{text:?}");
}

/// Asserts that a rule, printed and parsed again, has the same packets, actions and text.
pub fn assert_text_round_trips(rule: &Rule) {
    let text = VOCABULARY.print_rule(&rule.nlri, &rule.attributes);
    assert_printable(&text);
    let again = (VOCABULARY.parse_rule(&text)).unwrap_or_else(|error| panic!("{text}\n{error}"));
    assert_eq!(space(&again), space(rule), "{text}");
    assert_same_actions(&again, rule, &text);
    assert_eq!(VOCABULARY.print_rule(&again.nlri, &again.attributes), text);
}

/// Asserts that a rule written in `dialect`, if it can be, is detected and read as the same rule.
pub fn assert_dialect_round_trips(rule: &Rule, dialect: Dialect) {
    let keeps_bytes = matches!(dialect, Dialect::Text | Dialect::Json);
    let mut file = Vec::new();
    if let Err(error) =
        floodwall_dialects::write_file(&VOCABULARY, slice::from_ref(rule), dialect, &mut file)
    {
        assert!(!keeps_bytes && file.is_empty(), "{error}");
        return assert_printable(error);
    }
    if !dialect.is_readable() {
        return;
    }
    let text = String::from_utf8(file).unwrap();
    let read = floodwall_dialects::read_file(&VOCABULARY, text.as_bytes(), None)
        .map(|file| file.into_rules());
    let read = read.unwrap_or_else(|errors| panic!("{rule:?} became {text}\n{errors}"));
    let [again] = &read[..] else {
        panic!("{text} holds {} rules", read.len());
    };
    if keeps_bytes {
        assert_eq!(normalized(again), normalized(rule), "{text}");
    } else {
        assert_eq!(packets(again), packets(rule), "{rule:?} became {text}");
        assert_same_actions(again, rule, &text);
    }
}

fn assert_same_actions(again: &Rule, rule: &Rule, text: &str) {
    let effect = |rule: &Rule| {
        let mut actions = rule.attributes.actions();
        // A limit has no effect beside a drop, and Junos cannot express both.
        if let Ok(dropping) = &mut actions
            && dropping.drop
        {
            (dropping.byte_rate, dropping.packet_rate) = (None, None);
        }
        (rule.nlri.route_distinguisher(), actions)
    };
    assert_eq!(effect(again), effect(rule), "{rule:?} became {text}");
}

/// Removes what has no effect: the order of communities, duplicates, and an unused next hop.
fn normalized(rule: &Rule) -> Rule {
    let mut rule = rule.clone();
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

/// Returns the packets that a rule matches, without values too large for the declared field.
fn space(rule: &Rule) -> MatchSpace {
    let mut space = MatchSpace::of(&rule.nlri);
    let possible = Ranges::between(0, VOCABULARY.declared[0].max_value());
    for (_, values) in space.declared.iter_mut().filter(|each| each.0 == DECLARED) {
        *values = values.intersection(&possible);
    }
    space
}

/// Like [`space`], also without the fragment bits and lengths that no real packet has.
fn packets(rule: &Rule) -> (MatchSpace, [[bool; 2]; 4]) {
    let mut space = space(rule);
    let is_ipv4 = space.version.width() == 32;
    let both = |part| [false, is_ipv4].map(|dont| space.allows_fragment(part, dont));
    let fragments = Fragment::ALL.map(both);
    space.fragment = None;
    space.length = (space.length).map(|all| all.intersection(&Ranges::between(0, 0xffff)));
    (space, fragments)
}
