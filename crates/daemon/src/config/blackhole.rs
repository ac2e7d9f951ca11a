//! The `[blackhole]` table, and a neighbour's `blackhole` key.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use floodwall_flowspec::RuleAttributes;
use floodwall_rib::BlackholeTerms;
use floodwall_rib::policy::PrefixSet;
use floodwall_syntax::parse_tag;
use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::list::one_or_more;
use super::policy::keys;
use super::values::{self, syntax_message};

/// What the operator may blackhole.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [blackhole] table")]
pub struct Blackhole {
    #[serde(deserialize_with = "keys::prefixes")]
    pub prefixes: Option<PrefixSet>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
struct TermsTable {
    #[serde(deserialize_with = "communities")]
    communities: Option<Vec<RuleAttributes>>,
    #[serde(deserialize_with = "next_hop")]
    next_hop: Option<Ipv4Addr>,
    #[serde(deserialize_with = "next_hop6")]
    next_hop6: Option<Ipv6Addr>,
}

/// Reads a neighbour's `blackhole`: true, false, or a table.
pub fn terms<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Arc<BlackholeTerms>>, D::Error> {
    Ok(input.deserialize_any(TermsVisitor)?.map(Arc::new))
}

struct TermsVisitor;

impl<'de> Visitor<'de> for TermsVisitor {
    type Value = Option<BlackholeTerms>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"true, false, or a table such as { communities = ["64500:666"] }"#)
    }

    fn visit_bool<E: Error>(self, is_on: bool) -> Result<Self::Value, E> {
        Ok(is_on.then(BlackholeTerms::default))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
        let table = TermsTable::deserialize(MapAccessDeserializer::new(map))?;
        let mut terms = BlackholeTerms {
            next_hop: table.next_hop,
            next_hop6: table.next_hop6,
            ..BlackholeTerms::default()
        };
        if let Some(tags) = table.communities {
            terms.communities = distinct(tags.iter().flat_map(|tag| &tag.communities));
            terms.large_communities = distinct(tags.iter().flat_map(|tag| &tag.large_communities));
        }
        let most = BlackholeTerms::MAX_COMMUNITIES;
        match terms.communities.len() + terms.large_communities.len() > most {
            true => Err(Error::custom(format!("give at most {most} communities"))),
            false => Ok(Some(terms)),
        }
    }
}

/// Large communities must not repeat (RFC 8092 3).
fn distinct<'a, T: Copy + Ord + 'a>(values: impl Iterator<Item = &'a T>) -> Vec<T> {
    Vec::from_iter(std::collections::BTreeSet::from_iter(values.copied()))
}

fn communities<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<Vec<RuleAttributes>>, D::Error> {
    one_or_more(input, |text| {
        let tag = parse_tag(text).map_err(syntax_message)?;
        match tag.extended_communities.is_empty() {
            true => Ok(tag),
            false => Err("a blackhole route takes only standard and large communities".into()),
        }
    })
}

fn next_hop<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Ipv4Addr>, D::Error> {
    match values::host(input)? {
        IpAddr::V4(address) => Ok(Some(address)),
        IpAddr::V6(_) => Err(Error::custom(
            "this is for IPv4 routes; `next-hop6` takes an IPv6 address",
        )),
    }
}

/// An IPv4-mapped address is kept as it is, since some upstreams ask for one.
fn next_hop6<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Ipv6Addr>, D::Error> {
    let expected = "the IPv6 address of one host, in quotes and not link-local";
    values::string(input, expected, |text| {
        let is_unusable =
            |it: &Ipv6Addr| it.is_multicast() || it.is_unspecified() || it.is_unicast_link_local();
        text.parse().ok().filter(|it| !is_unusable(it)).map(Some)
    })
}
