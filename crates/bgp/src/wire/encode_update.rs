//! Encodes UPDATEs, packing as many rules into each as fit in 4,096 octets.
//!
//! An extended message is used only for one rule that needs it, since FRR 8.4 offers extended
//! messages but resets the session on 4,095 octets of rules in one attribute.

use std::net::IpAddr;

use floodwall_flowspec::{Family, Nlri};

use super::encode_attributes;
use super::header::{HEADER_LENGTH, MAX_EXTENDED_LENGTH, MAX_LENGTH, MessageType};
use crate::attribute_codes::{code, flag};
use crate::{AddressFamily, PathAttributes, UpdateEncoding};

/// The length of an UPDATE's header, empty withdrawn routes, and attribute length field.
const BEFORE_ATTRIBUTES: usize = HEADER_LENGTH + 4;

impl UpdateEncoding {
    /// Returns a packer that announces rules with `path`, whose AS path is sent as given.
    ///
    /// No rule fits if `path` has a redirect attribute and no type code is configured for it.
    pub fn announcement_packer(self, family: Family, path: &PathAttributes) -> UpdatePacker {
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
        encode_attributes::encode(path, None, self, &mut fixed);
        let mut packer = self.packer(code::MP_REACH, fixed, rules_at);
        if !self.can_encode(path) {
            packer.longest_rule = 0;
        }
        packer
    }

    /// Returns a packer that withdraws rules. Every rule that could be announced fits.
    pub fn withdrawal_packer(self, family: Family) -> UpdatePacker {
        let fixed = AddressFamily::from(family).octets();
        self.packer(code::MP_UNREACH, fixed.to_vec(), fixed.len())
    }

    pub(crate) fn can_encode(self, path: &PathAttributes) -> bool {
        self.redirect_attribute.is_some() || path.rule.redirect_attribute.is_none()
    }

    fn packer(self, code: u8, fixed: Vec<u8>, rules_at: usize) -> UpdatePacker {
        let longest = if self.extended_messages {
            MAX_EXTENDED_LENGTH
        } else {
            MAX_LENGTH
        };
        let taken = BEFORE_ATTRIBUTES + encode_attributes::HEADER_LENGTH + fixed.len();
        UpdatePacker {
            code,
            fixed,
            rules_at,
            room: MAX_LENGTH.saturating_sub(taken),
            longest_rule: longest.saturating_sub(taken),
        }
    }
}

/// Encodes UPDATEs for rules of one family that share their attributes, or are all withdrawn.
#[derive(Clone, Debug)]
pub struct UpdatePacker {
    /// The type code of the attribute that holds the rules.
    code: u8,
    /// The bytes common to all messages: that attribute up to `rules_at`, then the others.
    fixed: Vec<u8>,
    rules_at: usize,
    /// How many octets of rules fit in a message of 4,096 octets.
    room: usize,
    /// The length of the longest rule that fits in a message of its own.
    longest_rule: usize,
}

impl UpdatePacker {
    /// Returns whether `rule` fits in a message.
    pub fn fits(&self, rule: &Nlri) -> bool {
        rule.as_bytes().len() <= self.longest_rule
    }

    /// Appends whole UPDATEs that hold `rules` in order. Each must [fit](Self::fits).
    pub fn pack<'a>(&self, rules: impl IntoIterator<Item = &'a Nlri>, out: &mut Vec<u8>) {
        let mut rules = rules.into_iter().peekable();
        while let Some(first) = rules.next() {
            if !self.fits(first) {
                debug_assert!(false, "{first} does not fit in a message");
                continue;
            }
            let mut room = self.room.saturating_sub(first.as_bytes().len());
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
