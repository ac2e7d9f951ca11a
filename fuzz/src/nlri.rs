//! Fuzzes the wire form of a rule and its communities.

use std::cmp::Ordering;
use std::net::IpAddr;

use floodwall_dialects::Dialect;
use floodwall_flowspec::{
    ExtendedCommunity, Family, MatchSpace, Nlri, ParseOptions, RedirectAttribute, Rule,
    RuleAttributes,
};

use crate::examples;
use crate::oracles::{
    DECLARED, assert_dialect_round_trips, assert_printable, assert_text_round_trips,
};

const FAMILY: u8 = 3;
const RELAY_UNKNOWN: u8 = 4;
const NEXT_HOP: u8 = 8;
const LONG_FIRST: u8 = 16;
const ATTRIBUTE_FIRST: u8 = 32;

pub fn check(input: &[u8]) {
    let Some((&settings, input)) = input.split_first() else {
        return;
    };
    let (octets, rest) = Nlri::split_first(input).unwrap_or((input, &[]));
    let options = ParseOptions {
        declared: [DECLARED].into_iter().collect(),
        relay_unknown: settings & RELAY_UNKNOWN != 0,
    };
    let family = Family::ALL[usize::from(settings & FAMILY)];
    let nlri = match Nlri::parse_with(family, octets, &options) {
        Ok(nlri) => nlri,
        Err(malformed) => {
            assert!(malformed.offset <= octets.len());
            return assert_printable(malformed);
        }
    };
    assert_eq!(nlri.as_bytes(), octets);
    assert_encodes_again(&nlri);
    let attributes = attributes(settings, rest);
    let rule = Rule { nlri, attributes };
    assert_text_round_trips(&rule);
    for &dialect in Dialect::ALL {
        assert_dialect_round_trips(&rule, dialect);
    }
}

fn assert_encodes_again(nlri: &Nlri) {
    let flow = nlri.to_flow();
    assert_eq!(nlri.destination(), flow.destination);
    assert_eq!(nlri.source(), flow.source);
    let Ok(again) = flow.encode() else {
        // Only an NLRI that must not be sent may fail to encode.
        return assert!(nlri.encoding_summary().violation.is_some(), "{nlri:?}");
    };
    assert_eq!(again.to_flow(), flow);
    assert_eq!(again.encoding_summary().violation, None);
    assert_eq!(MatchSpace::of(&again), MatchSpace::of(nlri));
    assert_eq!(again.cmp(nlri), nlri.cmp(&again).reverse());
    assert_eq!(again.cmp(nlri) == Ordering::Equal, again == *nlri);
}

fn attributes(settings: u8, mut rest: &[u8]) -> RuleAttributes {
    let mut attributes = RuleAttributes {
        next_hop: (settings & NEXT_HOP != 0).then_some(IpAddr::from([192, 0, 2, 9])),
        ..RuleAttributes::default()
    };
    if settings & ATTRIBUTE_FIRST != 0 {
        let length = rest.split_off_first().map_or(0, |&length| length.into());
        let value = rest.split_off(..length).unwrap_or_default();
        attributes.redirect_attribute = RedirectAttribute::decode(value).ok();
    }
    if let Some(attribute) = attributes.redirect_attribute {
        let again = RedirectAttribute::decode(&attribute.encode());
        assert_eq!(again, Ok(attribute));
    }
    let long = rest.split_off(..if settings & LONG_FIRST != 0 { 20 } else { 0 });
    let communities = long.into_iter().chain(rest.chunks(8).take(6));
    attributes.extended_communities =
        Vec::from_iter(communities.filter_map(ExtendedCommunity::from_bytes));
    attributes
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for Rule { nlri, attributes } in examples::rules() {
        let mut seed = [&[nlri.family() as u8 | NEXT_HOP], nlri.as_bytes()].concat();
        if let Some(value) = attributes.redirect_attribute.map(|found| found.encode()) {
            seed[0] |= ATTRIBUTE_FIRST;
            seed.push(value.len() as u8);
            seed.extend(value);
        }
        for community in &attributes.extended_communities {
            seed[0] |= LONG_FIRST * u8::from(community.as_bytes().len() > 8);
            seed.extend(community.as_bytes());
        }
        seeds.push(seed);
    }
    for octets in examples::octets("flowspec") {
        seeds.extend((0..=FAMILY).map(|family| [&[family | RELAY_UNKNOWN], &octets[..]].concat()));
    }
    seeds
}
