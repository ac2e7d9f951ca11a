//! Reads the JSON that `gobgp global rib -j` prints, as the rules that are in that table.

use std::collections::BTreeMap;

use floodwall_flowspec::{
    Component, ExtendedCommunity, Flow, FlowCommunity, IpVersion, Prefix, RouteDistinguisher, Rule,
    RuleAttributes, Term,
};
use floodwall_syntax::parsing::{Diagnose, Parsed, parse_route_target, trim};
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::route::parse_target;
use crate::ParseReport;
use crate::assembly::{assemble, check_communities};
use crate::gobgp_exabgp::RuleTable;
use crate::json::serde_error;

const COMMUNITIES: u64 = 8;
const MP_REACH: u64 = 14;
const EXTENDED_COMMUNITIES: u64 = 16;
const IPV6_EXTENDED_COMMUNITIES: u64 = 25;
const LARGE_COMMUNITIES: u64 = 32;

/// One path of a rule. Its attributes differ in shape by their type, so they stay untyped.
#[derive(Deserialize)]
struct Path {
    nlri: Value,
    attrs: Vec<Value>,
    #[serde(default)]
    best: bool,
    #[serde(default)]
    withdrawal: bool,
}

/// Returns whether the first `nlri` is an object. In our own JSON it is a string.
pub(crate) fn recognises(source: &str) -> bool {
    let value = (source.split_once("\"nlri\"")).and_then(|(_, rest)| trim(rest).strip_prefix(':'));
    trim(source).starts_with(['{', '[']) && value.is_some_and(|value| trim(value).starts_with('{'))
}

/// Reads tables, which map each match to its paths, and the arrays of paths that `monitor` prints.
pub(super) fn read<'a>(source: &'a str, report: &mut ParseReport<'a>) {
    let (json, mut table) = (trim(source), RuleTable::default());
    for document in serde_json::Deserializer::from_str(json).into_iter::<&RawValue>() {
        let Some(document) = report.check(document.map_err(|error| serde_error(json, &error)))
        else {
            break;
        };
        let entries = match document.get().starts_with('[') {
            true => parse(document.get()).map(|paths| vec![paths]),
            false => {
                parse::<BTreeMap<String, _>>(document.get()).map(|it| it.into_values().collect())
            }
        };
        for paths in report.check(entries).into_iter().flatten() {
            let done = read_entry(paths, &mut table, report);
            report.check(done);
        }
    }
    table.finish(report);
}

fn parse<'a, T: Deserialize<'a>>(json: &'a str) -> Parsed<'a, T> {
    serde_json::from_str(json).map_err(|error| serde_error(json, &error))
}

fn read_entry<'a>(
    paths: Vec<&'a RawValue>,
    table: &mut RuleTable<'a>,
    report: &mut ParseReport<'a>,
) -> Parsed<'a, ()> {
    let paths = paths
        .into_iter()
        .map(|raw| Ok((raw.get(), parse::<Path>(raw.get())?)));
    let mut paths = paths.collect::<Parsed<'a, Vec<_>>>()?;
    // The best path comes last, so that it replaces any other path of its rule.
    paths.sort_by_key(|(_, path)| path.best);
    for (at, path) in paths {
        if path.nlri.get("prefix").is_some() {
            report.warn(at.annotate("this is no flow rule, and is left out"));
            continue;
        }
        let rule = path.to_rule(at, report)?;
        match path.withdrawal {
            true => table.remove(at, &rule.nlri, report),
            false => table.add(at, None, rule, report),
        }
    }
    Ok(())
}

fn number<T: TryFrom<u64>>(value: &Value) -> Option<T> {
    value.as_u64()?.try_into().ok()
}

impl Path {
    fn to_rule<'a>(&self, at: &'a str, report: &mut ParseReport<'a>) -> Parsed<'a, Rule> {
        let unreadable = |what: &str, value: &Value| {
            at.annotate(format!(
                "this path has {what} that floodwall cannot read: {value}"
            ))
        };
        let reach = self
            .attrs
            .iter()
            .find(|attribute| attribute["type"] == MP_REACH);
        let mut flow = Flow::new(match reach.and_then(|reach| reach["afi"].as_u64()) {
            Some(1) => IpVersion::V4,
            Some(2) => IpVersion::V6,
            _ => return Err(at.annotate("this path is not of an IPv4 or IPv6 flow family")),
        });
        if let Some(given) = self.nlri.get("rd") {
            let distinguisher = read_distinguisher(given);
            flow.route_distinguisher =
                Some(distinguisher.ok_or_else(|| unreadable("an `rd`", given))?);
        }
        for component in self.nlri["value"].as_array().into_iter().flatten() {
            add_component(&mut flow, component)
                .ok_or_else(|| unreadable("a component", component))?;
        }
        let mut attributes = RuleAttributes::default();
        for attribute in &self.attrs {
            add_attribute(&mut attributes, attribute)
                .ok_or_else(|| unreadable("a community", attribute))?;
        }
        check_communities(&attributes, at)?;
        if (flow.destination.iter().chain(&flow.source)).any(|prefix| prefix.offset() > 0) {
            report.warn(
                at.annotate("GoBGP encodes an offset against RFC 8956; it is read as it is listed"),
            );
        }
        assemble(at, &flow, attributes, report)
    }
}

fn read_distinguisher(given: &Value) -> Option<RouteDistinguisher> {
    let (owner, assigned) = (&given["admin"], number::<u32>(&given["assigned"])?);
    let text = match (given["type"].as_u64()?, number::<u32>(owner)) {
        (2, Some(asn)) => format!("{}.{}:{assigned}", asn >> 16, asn & 0xffff),
        (0, Some(asn)) => format!("{asn}:{assigned}"),
        _ => format!("{}:{assigned}", owner.as_str()?),
    };
    RouteDistinguisher::from_parts(parse_route_target(&text).ok()?)
}

/// Returns `None` for a component that is unknown, malformed or repeated.
fn add_component(flow: &mut Flow, given: &Value) -> Option<()> {
    let code = number::<u8>(&given["type"])?;
    if let 1 | 2 = code {
        let (address, length) = given["value"]["prefix"].as_str()?.split_once('/')?;
        let offset = given.get("offset").map_or(Some(0), number)?;
        let prefix = Prefix::new(address.parse().ok()?, offset, length.parse().ok()?).ok()?;
        let slot = if code == 1 {
            &mut flow.destination
        } else {
            &mut flow.source
        };
        return slot.replace(prefix).is_none().then_some(());
    }
    let component = Component::ALL
        .into_iter()
        .find(|known| known.code() == code)?;
    let terms = given["value"]
        .as_array()?
        .iter()
        .enumerate()
        .map(|(index, term)| {
            // `op` is the operator's octet as it is on the wire (RFC 8955 4.2.1).
            let octet = number::<u8>(&term["op"])?;
            let operator = octet & if component.is_bitmask() { 0x03 } else { 0x07 };
            Some(Term::new(
                index > 0 && octet & 0x40 != 0,
                operator,
                number(&term["value"])?,
            ))
        });
    let terms = terms
        .collect::<Option<Vec<_>>>()
        .filter(|terms| !terms.is_empty())?;
    flow.components
        .insert(component, terms)
        .is_none()
        .then_some(())
}

/// Adds any communities in `given`. Other attributes are no part of a rule.
fn add_attribute(attributes: &mut RuleAttributes, given: &Value) -> Option<()> {
    match given["type"].as_u64()? {
        COMMUNITIES => {
            for community in given["communities"].as_array()? {
                attributes.communities.push(number(community)?);
            }
        }
        LARGE_COMMUNITIES => {
            for community in given["value"].as_array()? {
                let [asn, first, second] =
                    ["ASN", "LocalData1", "LocalData2"].map(|key| number(&community[key]));
                attributes.large_communities.push([asn?, first?, second?]);
            }
        }
        EXTENDED_COMMUNITIES | IPV6_EXTENDED_COMMUNITIES => {
            for community in given["value"].as_array()? {
                attributes
                    .extended_communities
                    .push(read_extended(community)?);
            }
        }
        _ => {}
    }
    Some(())
}

fn read_extended(given: &Value) -> Option<ExtendedCommunity> {
    let (kind, subtype) = (number::<u8>(&given["type"])?, number(&given["subtype"])?);
    let target = || parse_target(given["value"].as_str()?).ok();
    Some(match (kind, subtype) {
        (0x80, 6) => {
            let (asn, rate) = (number::<u16>(&given["as"])?, given["rate"].as_f64()? as f32);
            let octets = 0x8006 << 48 | u64::from(asn) << 32 | u64::from(rate.to_bits());
            ExtendedCommunity::Short(octets.to_be_bytes())
        }
        (0x80, 7) => FlowCommunity::Traffic {
            sample: given["sample"].as_bool()?,
            continues: given["terminal"].as_bool()?,
        }
        .into(),
        (0x80, 9) => FlowCommunity::Mark(number::<u8>(&given["value"])? & 0x3f).into(),
        (0x80..=0x82, 8) | (0x80, 11) => FlowCommunity::RedirectVrf(target()?).into(),
        // These have the layout of a route target, and differ from one only in their subtype.
        (0..=2, _) => {
            let mut community = FlowCommunity::RouteTarget(target()?).into();
            match &mut community {
                ExtendedCommunity::Short([_, slot, ..])
                | ExtendedCommunity::Long([_, slot, ..]) => *slot = subtype,
            }
            community
        }
        _ => return None,
    })
}
