//! Decodes an UPDATE's routes and rules (RFC 4271 6.3, RFC 4760, RFC 7606).

use std::net::IpAddr;
use std::sync::Arc;

use floodwall_flowspec::{Family, Nlri, ParseOptions};

use super::decode_attributes::{AttributeList, RawAttribute};
use super::{DecodeOptions, decode_routes, split_prefixed};
use crate::notification::kind;
use crate::{
    AddressFamily, Announcement, Destination, ErrorHandling, ProtocolError, UnicastUpdate, Update,
};

pub(super) enum DecodedUpdate {
    Update(Update),
    EndOfRib(AddressFamily),
}

/// Decodes an UPDATE's body. Returns its rules and errors, and puts unicast routes in `routes`.
pub(super) fn decode(
    body: &[u8],
    options: &DecodeOptions,
    routes: &mut UnicastUpdate,
) -> Result<DecodedUpdate, ProtocolError> {
    let overrun = || {
        let reason = "the lengths in an UPDATE add up to more than the message";
        ProtocolError::new(kind::MALFORMED_ATTRIBUTE_LIST, &[], reason)
    };
    let (plain_withdrawn, rest) = split_prefixed::<2>(body).ok_or_else(overrun)?;
    let (attributes, plain_announced) = split_prefixed::<2>(rest).ok_or_else(overrun)?;
    let mut list = AttributeList::decode(attributes, !plain_announced.is_empty(), options)?;
    let mut reader = NlriReader {
        list: &mut list,
        options,
    };

    let has_plain_routes = !plain_withdrawn.is_empty() || !plain_announced.is_empty();
    if (has_plain_routes || attributes.is_empty())
        && let Some(family) = reader.negotiated(AddressFamily::Ipv4.octets(), body)
    {
        if !has_plain_routes {
            return Ok(DecodedUpdate::EndOfRib(family));
        }
        decode_routes::decode(family, plain_withdrawn, &mut routes.withdrawn)
            .and_then(|()| decode_routes::decode(family, plain_announced, &mut routes.announced))
            .map_err(|why| ProtocolError::new(kind::INVALID_NETWORK_FIELD, &[], why))?;
    }

    let mut withdrawn = Vec::new();
    if let Some(unreach) = reader.list.unreach {
        let reset = |why| mp_nlri_error("MP_UNREACH_NLRI", unreach, why);
        if let Some((family, bytes)) = reader.split_family(unreach).map_err(reset)? {
            if bytes.is_empty() && !has_plain_routes && unreach.whole.len() == attributes.len() {
                return Ok(DecodedUpdate::EndOfRib(family));
            }
            withdrawn = (reader.read_list(family, bytes, &mut routes.withdrawn)).map_err(reset)?;
        }
    }

    let mut rules = match reader.list.reach {
        Some(reach) => reader
            .read_reach(reach, &mut routes.announced)
            .map_err(|why| mp_nlri_error("MP_REACH_NLRI", reach, why))?,
        None => Vec::new(),
    };
    if !rules.is_empty() && list.withdrawing_error().is_none() {
        list.read_rule_attributes(attributes, options);
    }
    if let Some(error) = list.withdrawing_error() {
        error.update = Some(body.to_vec());
        match &routes.announced[..] {
            [] => {}
            [route] => error.reason += &format!(", for route {route}"),
            [route, more @ ..] => {
                error.reason += &format!(", for route {route} and {} more", more.len());
            }
        }
        withdrawn.append(&mut rules);
        let announced = std::mem::take(&mut routes.announced);
        routes.withdrawn.extend(announced);
    }
    let (has_rules, has_routes) = (!rules.is_empty(), !routes.announced.is_empty());
    let path = (has_rules || has_routes).then(|| Arc::new(list.path));
    let announced = (path.as_ref().filter(|_| has_rules)).map(|path| Announcement {
        attributes: path.clone(),
        rules,
    });
    routes.attributes = path.filter(|_| has_routes);
    Ok(DecodedUpdate::Update(Update {
        withdrawn,
        announced,
        errors: list.errors,
    }))
}

/// Returns the error for an MP_REACH_NLRI or MP_UNREACH_NLRI that cannot be decoded (RFC 4760 7).
fn mp_nlri_error(name: &str, attribute: RawAttribute, why: String) -> ProtocolError {
    let reason = format!("{name} cannot be read: {why}");
    ProtocolError::new(kind::OPTIONAL_ATTRIBUTE_ERROR, attribute.whole, reason)
}

/// Decodes NLRI. A returned error ends the session; lesser errors are added to `list`.
struct NlriReader<'r, 'a> {
    list: &'r mut AttributeList<'a>,
    options: &'r DecodeOptions,
}

impl<'a> NlriReader<'_, 'a> {
    fn negotiated(&mut self, octets: [u8; 3], bytes: &[u8]) -> Option<AddressFamily> {
        let reason = match AddressFamily::from_octets(octets) {
            Some(family) if self.options.families.contains(family) => return Some(family),
            Some(family) => format!("family {family} was not negotiated"),
            None => {
                let (afi, safi) = (u16::from_be_bytes([octets[0], octets[1]]), octets[2]);
                format!("the family with AFI {afi} and SAFI {safi} is not supported")
            }
        };
        self.list
            .add_error(ErrorHandling::IgnoreFamily, reason, bytes);
        None
    }

    /// Returns the attribute's family and the rest of its value, unless the family is ignored.
    fn split_family(
        &mut self,
        attribute: RawAttribute<'a>,
    ) -> Result<Option<(AddressFamily, &'a [u8])>, String> {
        let split = attribute.value.split_first_chunk();
        let (&octets, rest) = split.ok_or("it is too short to name a family")?;
        let family = self.negotiated(octets, attribute.whole);
        Ok(family.map(|family| (family, rest)))
    }

    fn read_reach(
        &mut self,
        reach: RawAttribute<'a>,
        routes: &mut Vec<Destination>,
    ) -> Result<Vec<Nlri>, String> {
        let Some((family, rest)) = self.split_family(reach)? else {
            return Ok(Vec::new());
        };
        let Some((next_hop, [_reserved, bytes @ ..])) = split_prefixed::<1>(rest) else {
            return Err("the next hop is cut short".into());
        };
        match (family, next_hop.len()) {
            (AddressFamily::Flow(_), _) => self.list.path.rule.next_hop = read_next_hop(next_hop),
            (AddressFamily::Ipv4, 4)
            | (AddressFamily::Ipv4 | AddressFamily::Ipv6, 16 | 32)
            | (AddressFamily::Vpnv4, 12)
            | (AddressFamily::Vpnv4 | AddressFamily::Vpnv6, 24 | 48) => {}
            // RFC 7606 7.11.
            (_, length) => return Err(format!("{family} has no next hop of {length} octets")),
        }
        self.read_list(family, bytes, routes)
    }

    /// Returns the rules in `bytes`, or adds the unicast routes there to `routes`.
    fn read_list(
        &mut self,
        family: AddressFamily,
        bytes: &[u8],
        routes: &mut Vec<Destination>,
    ) -> Result<Vec<Nlri>, String> {
        match family {
            AddressFamily::Flow(family) => self.read_rules(family, bytes),
            _ => decode_routes::decode(family, bytes, routes).map(|()| Vec::new()),
        }
    }

    fn read_rules(&mut self, family: Family, mut bytes: &[u8]) -> Result<Vec<Nlri>, String> {
        let readable = ParseOptions {
            declared: self.options.extensions.declared,
            relay_unknown: self.options.relay_unknown,
        };
        // Spare capacity would leave holes in the heap among the rules, which outlive the list.
        let rests =
            std::iter::successors(Some(bytes), |rest| Some(Nlri::split_first(rest).ok()?.1));
        let mut rules = Vec::with_capacity(rests.count() - 1);
        while !bytes.is_empty() {
            let (rule, rest) = Nlri::split_first(bytes).map_err(|overrun| overrun.to_string())?;
            match Nlri::parse_with(family, rule, &readable) {
                Ok(nlri) => rules.push(nlri),
                Err(malformed) if self.options.reset_on_malformed => {
                    let rule = hex::encode(rule);
                    let reason = format!("a rule is malformed: {family}: {malformed}: {rule}");
                    return Err(reason);
                }
                Err(malformed) => {
                    let reason = format!("{family}: {malformed}");
                    self.list.add_error(ErrorHandling::SkipRule, reason, rule);
                }
            }
            bytes = rest;
        }
        Ok(rules)
    }
}

/// Returns the first next hop, after any route distinguisher. All zeros means that there is none.
fn read_next_hop(bytes: &[u8]) -> Option<IpAddr> {
    let address: IpAddr = match bytes.len() {
        4 | 12 => (*bytes.last_chunk::<4>()?).into(),
        16 | 32 => (*bytes.first_chunk::<16>()?).into(),
        24 | 48 => (*bytes[8..].first_chunk::<16>()?).into(),
        _ => return None,
    };
    Some(address.to_canonical()).filter(|address| !address.is_unspecified())
}
