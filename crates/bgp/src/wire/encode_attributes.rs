//! Encodes path attributes.

use std::net::Ipv4Addr;

use floodwall_flowspec::ExtendedCommunity;

use crate::as_path::write_asn;
use crate::attribute_codes::{code, flag};
use crate::{Aggregator, PartialBits, PathAttributes, UpdateEncoding};

/// Appends every attribute except MP_REACH_NLRI, in order of type code. Only IPv4 routes have a
/// `next_hop` here.
pub(super) fn encode(
    path: &PathAttributes,
    next_hop: Option<Ipv4Addr>,
    encoding: UpdateEncoding,
    out: &mut Vec<u8>,
) {
    let redirect = path.rule.redirect_attribute.map(|one| one.encode());
    let redirect = (encoding.redirect_attribute.zip(redirect.as_deref()))
        .map(|(code, value)| (code, path.partial.flag(PartialBits::REDIRECT), value));
    let unknown = (path.unknown.iter()).map(|one| (one.code, flag::PARTIAL, &one.value[..]));
    let mut others: Vec<_> = redirect.into_iter().chain(unknown).collect();
    others.sort_by_key(|(code, ..)| *code);
    others.dedup_by_key(|(code, ..)| *code);

    let mut others = others.into_iter().peekable();
    let mut write_others = |last: u8, out: &mut Vec<u8>| {
        while let Some((code, partial, value)) = others.next_if(|(code, ..)| *code <= last) {
            let start = begin(flag::OPTIONAL_TRANSITIVE | partial, code, out);
            out.extend(value);
            finish(start, out);
        }
    };
    for code in code::ORIGIN..=code::LARGE_COMMUNITIES {
        let Some((_, flags)) = code::describe(code) else {
            continue;
        };
        write_others(code, out);
        let start = begin(flags | path.partial.flag(PartialBits::of(code)), code, out);
        match code {
            code::NEXT_HOP => write_words(next_hop, out),
            _ => write_value(code, path, encoding, out),
        }
        let may_be_empty =
            code == code::AS_PATH || (code == code::ATOMIC_AGGREGATE && path.atomic_aggregate);
        if out.len() > start + HEADER_LENGTH || may_be_empty {
            finish(start, out);
        } else {
            out.truncate(start);
        }
    }
    write_others(u8::MAX, out);
}

/// The length of an attribute's flags, type and two-octet length field.
pub(super) const HEADER_LENGTH: usize = 4;

/// Starts an attribute whose value is appended next, and returns where it starts.
pub(super) fn begin(flags: u8, code: u8, out: &mut Vec<u8>) -> usize {
    out.extend([flags, code, 0, 0]);
    out.len() - HEADER_LENGTH
}

/// Fills in the length of the attribute at `start`, in one octet if it fits.
pub(super) fn finish(start: usize, out: &mut Vec<u8>) {
    // A longer value fits in no message, so it is never sent.
    let length = u16::try_from(out.len() - start - HEADER_LENGTH).unwrap_or(u16::MAX);
    out[start + 2..][..2].copy_from_slice(&length.to_be_bytes());
    if length > u8::MAX.into() {
        out[start] |= flag::EXTENDED_LENGTH;
    } else {
        out.remove(start + 2);
    }
}

/// Appends the value of attribute `code`, or nothing if the attribute is not to be sent.
fn write_value(code: u8, path: &PathAttributes, encoding: UpdateEncoding, out: &mut Vec<u8>) {
    let (rule, four_octet, internal) = (&path.rule, encoding.four_octet_as, encoding.internal);
    // RFC 6793 4.2.2.
    let is_lost = |asn| !four_octet && asn > u32::from(u16::MAX);
    match code {
        code::ORIGIN => out.push(path.origin as u8),
        code::AS_PATH => path.as_path.encode(four_octet, out),
        code::MED => write_words(path.med, out),
        code::LOCAL_PREF if internal => {
            let default = PathAttributes::DEFAULT_LOCAL_PREF;
            write_words(path.local_pref.or(Some(default)), out);
        }
        code::AGGREGATOR => write_aggregator(path.aggregator, four_octet, out),
        code::COMMUNITIES => write_words(rule.communities.iter().copied(), out),
        code::ORIGINATOR_ID if internal => write_words(path.originator_id, out),
        code::CLUSTER_LIST if internal => write_words(path.cluster_list.iter().copied(), out),
        code::EXTENDED_COMMUNITIES | code::IPV6_EXTENDED_COMMUNITIES => {
            for community in &rule.extended_communities {
                let is_short = matches!(community, ExtendedCommunity::Short(_));
                if is_short == (code == code::EXTENDED_COMMUNITIES) {
                    out.extend(community.as_bytes());
                }
            }
        }
        code::AS4_PATH if path.as_path.asns().any(is_lost) => {
            let outside = path.as_path.clone().without_confederation();
            outside.encode(true, out);
        }
        code::AS4_AGGREGATOR => {
            write_aggregator(path.aggregator.filter(|one| is_lost(one.asn)), true, out);
        }
        code::LARGE_COMMUNITIES => {
            write_words(rule.large_communities.iter().flatten().copied(), out);
        }
        _ => {}
    }
}

fn write_words(values: impl IntoIterator<Item = impl Into<u32>>, out: &mut Vec<u8>) {
    for value in values {
        out.extend(value.into().to_be_bytes());
    }
}

fn write_aggregator(aggregator: Option<Aggregator>, four_octet: bool, out: &mut Vec<u8>) {
    if let Some(Aggregator { asn, router_id }) = aggregator {
        write_asn(asn, four_octet, out);
        out.extend(router_id.octets());
    }
}
