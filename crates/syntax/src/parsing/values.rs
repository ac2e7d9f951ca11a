//! Parses single values: numbers, addresses, route targets, communities and hex.

use std::fmt;
use std::net::IpAddr;

use floodwall_flowspec::{
    ExtendedCommunity, Family, IpVersion, MalformedReason, Nlri, ParseOptions, Prefix,
    RedirectAttribute, RouteDistinguisher, RouteTarget,
};

use super::error::{Diagnose, Parsed};
use super::names::ValueNames;

/// Returns the digits after a leading `0x`, if there is one.
pub fn without_0x(word: &str) -> Option<&str> {
    word.strip_prefix("0x").or_else(|| word.strip_prefix("0X"))
}

/// Parses a number up to `max`, in decimal or after `0x` in hex. Errors call it `what`.
pub fn parse_number(word: &str, what: impl fmt::Display, max: u32) -> Parsed<'_, u32> {
    let (digits, radix) = without_0x(word).map_or((word, 10), |digits| (digits, 16));
    if digits.is_empty() || !digits.chars().all(|digit| digit.is_digit(radix)) {
        return Err(word.unknown("a number", []));
    }
    // Other programs read `010` as octal, and `1,000` is not meant as a list.
    if radix == 10 && digits.len() > 1 && digits.starts_with('0') {
        return Err(word.diagnose("has a leading zero; write plain decimal numbers"));
    }
    u32::from_str_radix(digits, radix)
        .ok()
        .filter(|&number| number <= max)
        .ok_or_else(|| word.diagnose(format!("is out of range: {what} goes up to {max}")))
}

fn parse_short<'a>(word: &'a str, what: &str) -> Parsed<'a, u16> {
    parse_number(word, what, u16::MAX.into()).map(|number| number as u16)
}

/// Returns whether `word` starts with an ASCII digit, and so is a number rather than a name.
pub fn starts_with_digit(word: &str) -> bool {
    word.starts_with(|first: char| first.is_ascii_digit())
}

/// Parses an IPv4 or IPv6 address.
pub fn parse_address(word: &str) -> Parsed<'_, IpAddr> {
    word.parse().map_err(|_| word.unknown("an IP address", []))
}

/// Parses `ADDRESS`, `ADDRESS/LENGTH` or `ADDRESS/OFFSET-LENGTH`, with no host bits set.
pub fn parse_prefix(word: &str) -> Parsed<'_, Prefix> {
    if word.contains(',') {
        return Err(word.annotate("a rule takes one prefix here; write a rule for each"));
    }
    let (address, bits) = word
        .split_once('/')
        .map_or((word, None), |(address, bits)| (address, Some(bits)));
    let address = parse_address(address)?;
    let width = IpVersion::of(address).width();
    let bit = |word| parse_number(word, "a prefix length", width.into()).map(|bit| bit as u8);
    let (offset, length) = match bits.map(|bits| (bits, bits.split_once('-'))) {
        None => (0, width),
        Some((length, None)) => (0, bit(length)?),
        Some((_, Some((offset, length)))) => (bit(offset)?, bit(length)?),
    };
    let prefix = Prefix::new(address, offset, length).map_err(|error| word.annotate(error))?;
    if prefix.address() != address {
        let readings = format!("write `{prefix}` for the network, or `{address}` for the one host");
        return Err(word.diagnose(format!("has host bits set: {readings}")));
    }
    Ok(prefix)
}

/// Parses `AS:N`, `IPV4:N` or `[IPV6]:N`. An AS written `HIGH.LOW` (RFC 5396) takes four octets.
pub fn parse_route_target(word: &str) -> Parsed<'_, RouteTarget> {
    let malformed = || word.diagnose("is not of the form AS:N, IPV4:N or [IPV6]:N");
    let (owner, number) = word.rsplit_once(':').ok_or_else(malformed)?;
    let short = || parse_short(number, "the number after an address or a 4-octet AS");
    if let Some(address) = owner
        .strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'))
    {
        return Ok(RouteTarget::Ipv6(
            address.parse().map_err(|_| malformed())?,
            short()?,
        ));
    }
    if let Ok(address) = owner.parse() {
        return Ok(RouteTarget::Ipv4(address, short()?));
    }
    if owner.contains(':') || owner.matches('.').count() > 1 {
        return Err(malformed());
    }
    if let Some((high, low)) = owner.split_once('.') {
        let half = |word| parse_short(word, "half of an AS").map(u32::from);
        return Ok(RouteTarget::As4(half(high)? << 16 | half(low)?, short()?));
    }
    let asn = parse_number(owner, "an AS", u32::MAX)?;
    Ok(match u16::try_from(asn) {
        Ok(asn) => RouteTarget::As2(asn, parse_number(number, "the number", u32::MAX)?),
        Err(_) => RouteTarget::As4(asn, short()?),
    })
}

/// Parses `AS:N`, `IPV4:N` or eight octets in hex.
pub fn parse_distinguisher(word: &str) -> Parsed<'_, RouteDistinguisher> {
    let distinguisher = if word.contains(':') {
        RouteDistinguisher::from_parts(parse_route_target(word)?)
    } else {
        parse_hex(word)
            .ok()
            .and_then(|octets| octets.try_into().ok())
            .map(RouteDistinguisher)
    };
    distinguisher.ok_or_else(|| word.diagnose("is not AS:N, IPV4:N or 16 hex digits"))
}

/// Parses `AS:N` or the name of a well-known community.
pub fn parse_community(word: &str) -> Parsed<'_, u32> {
    let half = |word| parse_short(word, "each half of a community").map(u32::from);
    match word.split_once(':') {
        Some((high, low)) => Ok(half(high)? << 16 | half(low)?),
        None => ValueNames::COMMUNITIES.look_up(word, "a community (AS:N)"),
    }
}

/// Parses `AS:N:N`.
pub fn parse_large_community(word: &str) -> Parsed<'_, [u32; 3]> {
    let part = |word| parse_number(word, "each part of a large community", u32::MAX);
    match word.splitn(4, ':').collect::<Vec<_>>()[..] {
        [asn, first, second] => Ok([part(asn)?, part(first)?, part(second)?]),
        _ => Err(word.diagnose("is not of the form AS:N:N")),
    }
}

fn parse_hex(word: &str) -> Parsed<'_, Vec<u8>> {
    hex::decode(without_0x(word).unwrap_or(word))
        .map_err(|_| word.diagnose("is not hex, with two digits an octet"))
}

/// Parses an extended community of 8 or 20 octets in hex.
pub fn parse_extended_community(word: &str) -> Parsed<'_, ExtendedCommunity> {
    ExtendedCommunity::from_bytes(&parse_hex(word)?)
        .ok_or_else(|| word.diagnose("is not an extended community of 16 or 40 hex digits"))
}

/// Parses the value of the redirect attribute in hex.
pub fn parse_redirect_attribute(word: &str) -> Parsed<'_, RedirectAttribute> {
    RedirectAttribute::decode(&parse_hex(word)?)
        .map_err(|why| word.diagnose(format!("is not a redirect attribute: {why}")))
}

/// Parses an NLRI in hex, including its length field.
pub fn parse_nlri<'a>(word: &'a str, family: Family, options: &ParseOptions) -> Parsed<'a, Nlri> {
    Nlri::parse_with(family, &parse_hex(word)?, options).map_err(|error| {
        let advice = match error.reason {
            MalformedReason::UnknownType(1..) => "; if that is meant, write `nlri HEX opaque`",
            _ => "",
        };
        word.annotate(format!("this is not a {family} NLRI: {error}{advice}"))
    })
}
