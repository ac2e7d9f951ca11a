//! The OPEN message, and the negotiation of a session's parameters from it.

mod capabilities;

use std::net::Ipv4Addr;

use floodwall_flowspec::ComponentSet;

use super::header::MessageType;
use super::split_prefixed;
use crate::as_path::two_octet_asn;
use crate::notification::kind;
use crate::{
    FamilySet, NeighborConfig, ProtocolError, RestartCapability, SessionInfo, UpdateEncoding,
};

const VERSION: u8 = 4;
const CAPABILITIES: u8 = 2;
/// As the first parameter's type, signals that parameter lengths have two octets (RFC 9072 2).
const EXTENDED: u8 = 255;

/// A decoded OPEN message, with its capabilities.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Open {
    /// The speaker's AS.
    pub asn: u32,
    /// The offered hold time, in seconds.
    pub hold_time: u16,
    /// The speaker's BGP identifier.
    pub router_id: Ipv4Addr,
    /// The offered families that we support.
    pub families: FamilySet,
    /// Whether the speaker supports 4-octet AS numbers.
    pub four_octet_as: bool,
    /// Whether the speaker supports route refresh.
    pub route_refresh: bool,
    /// Whether the speaker accepts messages of more than 4,096 octets.
    pub extended_messages: bool,
    /// The component types in the capability bits, if a code is configured for those.
    pub components: Option<ComponentSet>,
    /// The graceful restart capability.
    pub restart: Option<RestartCapability>,
}

impl Open {
    pub(super) fn decode(body: &[u8], capability_bits: Option<u8>) -> Result<Self, ProtocolError> {
        let malformed = |what: &str| {
            let reason = format!("the OPEN has {what} of the wrong length");
            ProtocolError::new(kind::MALFORMED_OPEN, &[], reason)
        };
        let (&[version, as_high, as_low, hold_high, hold_low, id @ ..], rest) = body
            .split_first_chunk::<9>()
            .ok_or_else(|| malformed("a body"))?;
        if version != VERSION {
            let reason = format!("the neighbour speaks BGP version {version}, not {VERSION}");
            let error = ProtocolError::new(kind::UNSUPPORTED_VERSION, &[0, VERSION], reason);
            return Err(error);
        }
        let parameters = match rest {
            [1..=u8::MAX, EXTENDED, rest @ ..] => split_parameters::<2>(rest),
            _ => split_parameters::<1>(rest),
        };
        let mut offered = Vec::new();
        for (code, value) in parameters.map_err(malformed)? {
            if code != CAPABILITIES {
                let reason = format!("the OPEN has a parameter of unknown type {code}");
                return Err(ProtocolError::new(kind::UNSUPPORTED_PARAMETER, &[], reason));
            }
            offered.extend(split_tlvs::<1>(value).ok_or_else(|| malformed("a capability"))?);
        }
        let mut open = Self {
            asn: u16::from_be_bytes([as_high, as_low]).into(),
            hold_time: u16::from_be_bytes([hold_high, hold_low]),
            router_id: id.into(),
            families: FamilySet::default(),
            four_octet_as: false,
            route_refresh: false,
            extended_messages: false,
            components: None,
            restart: None,
        };
        capabilities::decode(&offered, capability_bits, &mut open).map_err(|code| {
            let name = capabilities::name(code).unwrap_or("capability bits");
            malformed(&format!("a capability ({code}, {name})"))
        })?;
        Ok(open)
    }

    /// Checks a neighbour's OPEN against our settings (RFC 4271 6.2, RFC 6286 2.2).
    pub(crate) fn negotiate(self, config: &NeighborConfig) -> Result<SessionInfo, ProtocolError> {
        let refuse = |kind, reason: String| Err(ProtocolError::new(kind, &[], reason));
        let (asn, id, hold_time) = (self.asn, self.router_id, self.hold_time);
        let internal = config.remote_asn == config.local_asn;
        if asn != config.remote_asn {
            let expected = config.remote_asn;
            let reason = format!("the neighbour is in AS {asn}, but AS {expected} is configured");
            return refuse(kind::BAD_PEER_AS, reason);
        }
        if matches!(hold_time, 1 | 2) {
            let reason = format!("the neighbour's hold time is {hold_time} s; the least is 3");
            return refuse(kind::UNACCEPTABLE_HOLD_TIME, reason);
        }
        if id.is_unspecified() {
            let reason = format!("the neighbour's router id is {id}");
            return refuse(kind::BAD_IDENTIFIER, reason);
        }
        if internal && id == config.router_id {
            let reason = format!("the neighbour has our own router id, {id}");
            return refuse(kind::BAD_IDENTIFIER, reason);
        }
        let families = self.families.intersection(config.families);
        if families.is_empty() {
            let reason = format!(
                "no family in common: we offer {}, and the neighbour {}",
                config.families, self.families
            );
            let wanted = capabilities::encode_families(config.families);
            let error = ProtocolError::new(kind::UNSUPPORTED_CAPABILITY, &wanted, reason);
            return Err(error);
        }
        let restart = config.restart_time.and(self.restart);
        Ok(SessionInfo {
            remote_asn: asn,
            remote_id: id,
            local_address: None,
            internal,
            families,
            hold_time: hold_time.min(config.hold_time),
            four_octet_as: self.four_octet_as,
            route_refresh: self.route_refresh,
            extended_messages: self.extended_messages,
            components: self.components,
            restart: restart.map(|restart| RestartCapability {
                families: restart.families.intersection(families),
                forwarding_kept: restart.forwarding_kept.intersection(families),
                ..restart
            }),
            encoding: UpdateEncoding {
                internal,
                four_octet_as: self.four_octet_as,
                extended_messages: self.extended_messages,
                redirect_attribute: config.extensions.redirect_attribute,
            },
        })
    }
}

/// Appends our OPEN.
pub(crate) fn encode(
    config: &NeighborConfig,
    restart: Option<RestartCapability>,
    out: &mut Vec<u8>,
) {
    MessageType::Open.write_with(out, |out| {
        out.push(VERSION);
        out.extend(two_octet_asn(config.local_asn).to_be_bytes());
        out.extend(config.hold_time.to_be_bytes());
        out.extend(config.router_id.octets());
        write_parameters(&capabilities::encode(config, restart), out);
    });
}

/// Appends the optional parameters. Older speakers reject RFC 9072, so it is used only if needed.
fn write_parameters(capabilities: &[u8], out: &mut Vec<u8>) {
    let length = capabilities.len() as u16;
    if let Ok(total) = u8::try_from(length + 2) {
        out.extend([total, CAPABILITIES, total - 2]);
    } else {
        out.extend([u8::MAX, EXTENDED]);
        out.extend((length + 3).to_be_bytes());
        out.push(CAPABILITIES);
        out.extend(length.to_be_bytes());
    }
    out.extend(capabilities);
}

/// An optional parameter or a capability: its type and its value.
type Tlv<'a> = (u8, &'a [u8]);

/// Splits the optional parameters. The error names the part that has the wrong length.
fn split_parameters<const WIDTH: usize>(bytes: &[u8]) -> Result<Vec<Tlv<'_>>, &'static str> {
    match split_prefixed::<WIDTH>(bytes) {
        Some((parameters, [])) => split_tlvs::<WIDTH>(parameters).ok_or("a parameter"),
        _ => Err("a parameter list"),
    }
}

/// Splits `bytes` into TLVs, each with a one-octet type and a length of `WIDTH` octets.
fn split_tlvs<const WIDTH: usize>(mut bytes: &[u8]) -> Option<Vec<Tlv<'_>>> {
    let mut fields = Vec::new();
    while let Some((&code, rest)) = bytes.split_first() {
        let (value, rest) = split_prefixed::<WIDTH>(rest)?;
        fields.push((code, value));
        bytes = rest;
    }
    Some(fields)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parameters_are_extended_only_when_they_must_be() {
        for (length, head) in [(253, "ff02fd"), (254, "ffff01010200fe")] {
            let mut capabilities = vec![2, 0, 200, length - 4];
            capabilities.resize(length.into(), 0);
            let mut body = vec![VERSION, 0, 1, 0, 0, 192, 0, 2, 1];
            write_parameters(&capabilities, &mut body);
            assert!(hex::encode(&body[9..]).starts_with(head));
            assert!(Open::decode(&body, None).unwrap().route_refresh);
        }
    }
}
