//! Parses the values of ExaBGP's actions and extended communities.

use std::net::{IpAddr, Ipv4Addr};

use floodwall_flowspec::{ExtendedCommunity, FlowCommunity, IpTarget, RouteTarget};
use floodwall_syntax::parsing::{
    Diagnose, Parsed, parse_address, parse_extended_community, parse_number, parse_route_target,
    starts_with_digit, without_0x,
};

use super::statement::WordCursor;
use crate::assembly::{legal_form, route_origin};
use crate::gobgp_exabgp::{RuleDraft, Word};

/// ExaBGP lowers any higher rate to this.
pub(super) const MAX_RATE: f64 = 1e12;

pub(super) fn parse_rate<'a>(
    text: &'a str,
    in_packets: bool,
    draft: &mut RuleDraft<'a>,
) -> Parsed<'a, ExtendedCommunity> {
    let rate = (text.parse::<f64>().ok())
        .filter(|_| text.bytes().all(|digit| digit.is_ascii_digit()))
        .ok_or_else(|| text.diagnose("is not a rate: a whole number of bytes a second"))?;
    if rate > MAX_RATE {
        draft.warn(text.diagnose(format!("is lowered to {MAX_RATE}, as ExaBGP does")));
    }
    let kind = if in_packets {
        FlowCommunity::PacketRate
    } else {
        FlowCommunity::ByteRate
    };
    Ok(kind(rate.min(MAX_RATE) as f32).into())
}

pub(super) fn parse_mark(text: &str) -> Parsed<'_, ExtendedCommunity> {
    Ok(FlowCommunity::Mark(parse_number(text, "a mark", 0x3f)? as u8).into())
}

pub(super) fn parse_ietf_redirect(text: &str) -> Parsed<'_, ExtendedCommunity> {
    Ok(FlowCommunity::RedirectIp(IpTarget::redirect(parse_address(text)?)).into())
}

/// Reads what follows `redirect`. An address alone becomes the next hop.
pub(super) fn parse_redirect<'a>(
    keyword: &Word<'a>,
    rest: &mut WordCursor<'_, 'a>,
) -> Parsed<'a, (ExtendedCommunity, Option<IpAddr>)> {
    let value = match rest.values_of(keyword)? {
        [value] => value.at,
        _ => return Err(keyword.diagnose("takes one target")),
    };
    let number = rest.take_if(|word| word.at.starts_with(':') && value.contains(':'));
    let target = match (value.parse(), number) {
        (Ok(IpAddr::V6(address)), Some(number)) => {
            let number = parse_number(&number.at[1..], "the number after an address", 0xffff)?;
            RouteTarget::Ipv6(address, number as u16)
        }
        (Ok(address), _) => {
            return Ok((
                FlowCommunity::RedirectNextHop { mirror: false }.into(),
                Some(address),
            ));
        }
        (Err(_), None) => parse_route_target(value)?,
        (Err(_), Some(_)) => return Err(value.diagnose("is not an IPv6 address")),
    };
    Ok((FlowCommunity::RedirectVrf(target).into(), None))
}

/// Parses `[non-]transitive:DIRECTION:AS:GROUP`.
pub(super) fn parse_interface_set<'a>(
    text: &'a str,
    draft: &mut RuleDraft<'a>,
) -> Parsed<'a, ExtendedCommunity> {
    if text.matches(':').count() != 3 {
        return Err(text.diagnose("is not of the form transitive:input:AS:GROUP"));
    }
    let set = floodwall_syntax::parsing::parse_interface_set(text)?;
    if set.outbound {
        let message = "an interface set for output is passed on, but floodwall filters only input";
        draft.warn(text.annotate(message));
    }
    Ok(set.into())
}

/// Reads the values of `extended-community`. Later ExaBGP releases also write actions there.
pub(super) fn parse_extended<'a>(
    mut rest: WordCursor<'_, 'a>,
    draft: &mut RuleDraft<'a>,
) -> Parsed<'a, ()> {
    while let Some(word) = rest.take() {
        let (kind, value) = word
            .at
            .split_once(':')
            .unwrap_or((word.at, &word.at[word.at.len()..]));
        let community = match kind.to_ascii_lowercase().as_str() {
            _ if without_0x(word.at).is_some() => parse_raw(word.at, draft)?,
            _ if starts_with_digit(kind) => {
                FlowCommunity::RouteTarget(parse_pair(word.at, false, draft)?).into()
            }
            "target" | "target4" => {
                FlowCommunity::RouteTarget(parse_pair(value, kind.ends_with('4'), draft)?).into()
            }
            "origin" | "origin4" => route_origin(parse_pair(value, kind.ends_with('4'), draft)?),
            "redirect" => FlowCommunity::RedirectVrf(parse_route_target(value)?).into(),
            "interface-set" => parse_interface_set(value, draft)?,
            "rate-limit" => match value.split_once(':') {
                Some((rate, unit)) if unit.eq_ignore_ascii_case("packets") => {
                    parse_rate(rate, true, draft)?
                }
                _ => parse_rate(value, false, draft)?,
            },
            _ if word.is("redirect-to-nexthop") => {
                FlowCommunity::RedirectNextHop { mirror: false }.into()
            }
            _ if word.is("copy-to-nexthop") => {
                FlowCommunity::RedirectNextHop { mirror: true }.into()
            }
            _ if word.is("redirect-to-nexthop-ietf") => {
                parse_ietf_redirect(rest.value_of(word)?.at)?
            }
            _ if word.is("mark") => parse_mark(rest.value_of(word)?.at)?,
            _ if word.is("action") => {
                draft.add_traffic_action(rest.value_of(word)?)?;
                continue;
            }
            _ => {
                return Err(word.diagnose(
                    "is not an extended community that floodwall knows; write it as `0x` and 16 digits",
                ));
            }
        };
        draft.add_action(community);
    }
    Ok(())
}

fn parse_raw<'a>(text: &'a str, draft: &mut RuleDraft<'a>) -> Parsed<'a, ExtendedCommunity> {
    let community = parse_extended_community(text)?;
    let legal = legal_form(&community);
    if legal != community {
        let complaint = format!("has bits that must not be sent, and is read as 0x{legal}");
        draft.warn(text.diagnose(complaint));
    }
    Ok(legal)
}

/// Parses a route target or origin. `is_wide`, or an `L` after the AS, selects a 4-octet AS.
fn parse_pair<'a>(
    text: &'a str,
    is_wide: bool,
    draft: &mut RuleDraft<'a>,
) -> Parsed<'a, RouteTarget> {
    let (owner, number) =
        (text.split_once(':')).ok_or_else(|| text.diagnose("is not of the form AS:N or IPV4:N"))?;
    let short = |text| parse_number(text, "this half", 0xffff).map(|number| number as u16);
    let digits = owner.trim_end_matches(['L', 'l']);
    let target = if let Ok(address) = number.parse::<Ipv4Addr>() {
        RouteTarget::As2(short(owner)?, address.to_bits())
    } else if is_wide || digits != owner {
        RouteTarget::As4(parse_number(digits, "an AS", u32::MAX)?, short(number)?)
    } else {
        parse_route_target(text)?
    };
    if let RouteTarget::Ipv4(..) = target {
        draft.warn(text.diagnose("gets the type of an address; ExaBGP 4 sends that of an AS"));
    }
    Ok(target)
}
