//! Encodes UPDATEs, packing as many rules into each as fit.

use std::net::IpAddr;

use floodwall_flowspec::{Family, Nlri};

use super::message::{HEADER_LENGTH, MAX_EXTENDED_LENGTH, MAX_LENGTH, MessageType};
use super::{code, encode_attributes, flag};
use crate::{AddressFamily, PathAttributes};

/// The length of an UPDATE's header, empty withdrawn routes, and attribute length field.
const BEFORE_ATTRIBUTES: usize = HEADER_LENGTH + 4;

/// The parameters that an UPDATE's bytes depend on. Neighbours with equal ones can share bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Encoding {
    /// The neighbour is in our AS, so it gets LOCAL_PREF, ORIGINATOR_ID and CLUSTER_LIST.
    pub internal: bool,
    /// The neighbour supports 4-octet AS numbers (RFC 6793).
    pub four_octet_as: bool,
    /// The neighbour accepts messages of up to 65,535 octets (RFC 8654).
    pub extended_messages: bool,
    /// The type code of the redirect attribute.
    pub redirect_attribute: Option<u8>,
}

impl Encoding {
    /// Returns a packer that announces rules with `path`, whose AS path is sent as given.
    ///
    /// No rule fits if `path` has a redirect attribute and no type code is configured for it.
    pub fn announcing(self, family: Family, path: &PathAttributes) -> Packer {
        let mut fixed = Vec::with_capacity(128);
        fixed.extend(AddressFamily::from(family).octets());
        match path.rule.next_hop.filter(|_| path.rule.uses_next_hop()) {
            Some(IpAddr::V4(address)) => fixed.extend([4].into_iter().chain(address.octets())),
            Some(IpAddr::V6(address)) => fixed.extend([16].into_iter().chain(address.octets())),
            None => fixed.push(0),
        }
        // Reserved (RFC 4760 3).
        fixed.push(0);
        let rules_at = fixed.len();
        encode_attributes::encode(path, self, &mut fixed);
        let mut packer = self.packer(code::MP_REACH, fixed, rules_at);
        if !self.can_express(path) {
            packer.room = 0;
        }
        packer
    }

    /// Returns a packer that withdraws rules. Every rule that could be announced fits.
    pub fn withdrawing(self, family: Family) -> Packer {
        let fixed = AddressFamily::from(family).octets();
        self.packer(code::MP_UNREACH, fixed.to_vec(), fixed.len())
    }

    pub(crate) fn can_express(self, path: &PathAttributes) -> bool {
        self.redirect_attribute.is_some() || path.rule.redirect_attribute.is_none()
    }

    fn packer(self, code: u8, fixed: Vec<u8>, rules_at: usize) -> Packer {
        let longest = if self.extended_messages {
            MAX_EXTENDED_LENGTH
        } else {
            MAX_LENGTH
        };
        let taken = BEFORE_ATTRIBUTES + encode_attributes::HEADER_LENGTH + fixed.len();
        Packer {
            code,
            fixed,
            rules_at,
            room: longest.saturating_sub(taken),
        }
    }
}

/// Encodes UPDATEs for rules of one family that share their attributes, or are all withdrawn.
#[derive(Clone, Debug)]
pub struct Packer {
    /// The type code of the attribute that holds the rules.
    code: u8,
    /// The bytes common to all messages: that attribute up to `rules_at`, then the others.
    fixed: Vec<u8>,
    rules_at: usize,
    /// How many octets of rules fit in one message.
    room: usize,
}

impl Packer {
    /// Returns whether `rule` fits in a message.
    pub fn fits(&self, rule: &Nlri) -> bool {
        rule.as_bytes().len() <= self.room
    }

    /// Appends whole UPDATEs that hold `rules` in order. Each must [fit](Self::fits).
    pub fn pack<'a>(&self, rules: impl IntoIterator<Item = &'a Nlri>, out: &mut Vec<u8>) {
        let mut rules = rules.into_iter().peekable();
        while let Some(first) = rules.next() {
            let Some(mut room) = self.room.checked_sub(first.as_bytes().len()) else {
                debug_assert!(false, "{first} does not fit in a message");
                continue;
            };
            self.write_update(out, |out| {
                out.extend_from_slice(first.as_bytes());
                while let Some(rule) = rules.next_if(|rule| rule.as_bytes().len() <= room) {
                    room -= rule.as_bytes().len();
                    out.extend_from_slice(rule.as_bytes());
                }
            });
        }
    }

    /// Appends one UPDATE. The attribute with the rules goes first (RFC 7606 5.1).
    fn write_update(&self, out: &mut Vec<u8>, write_rules: impl FnOnce(&mut Vec<u8>)) {
        let (lead, others) = self.fixed.split_at(self.rules_at);
        MessageType::Update.write_with(out, |out| {
            out.extend([0; 4]);
            let start = encode_attributes::begin(flag::OPTIONAL, self.code, out);
            out.extend_from_slice(lead);
            write_rules(out);
            encode_attributes::finish(start, out);
            out.extend_from_slice(others);
            let length = (out.len() - start) as u16;
            out[start - 2..start].copy_from_slice(&length.to_be_bytes());
        });
    }
}

/// Appends the End-of-RIB marker of `family` (RFC 4724 2).
pub fn write_end_of_rib(family: AddressFamily, out: &mut Vec<u8>) {
    let only_family = [0, 0, 0, 6, flag::OPTIONAL, code::MP_UNREACH, 3];
    match family {
        AddressFamily::Ipv4 => MessageType::Update.write(&[&[0; 4]], out),
        _ => MessageType::Update.write(&[&only_family, &family.octets()], out),
    }
}
