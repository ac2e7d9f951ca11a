//! Converts one policy rule (`ip rule`) to and from netlink.

use std::io;

use floodwall_flowspec::IpVersion;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage::{DelRule, GetRule, NewRule};
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleFlags, RuleMessage, RuleUidRange};

use super::{PROTOCOL, VERSIONS, family};
use crate::error::tolerate;
use crate::netlink::{Netlink, Reply, number, text};

const HEADER: usize = 12;
const FRA_IIFNAME: u16 = 3;
const FRA_GOTO: u16 = 4;
const FRA_PRIORITY: u16 = 6;
const FRA_FWMARK: u16 = 10;
const FRA_TABLE: u16 = 15;
const FRA_FWMASK: u16 = 16;
const FRA_L3MDEV: u16 = 19;
const FRA_UID_RANGE: u16 = 20;
const FRA_PROTOCOL: u16 = 21;
/// Policy rules see the packets that this host sends as arriving on this interface.
const LOOPBACK: &str = "lo";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum PolicyAction {
    Lookup(u32),
    /// Look up in the table of the packet's VRF device.
    LookupVrf,
    Goto(u32),
    /// The kernel's number for an action that has no argument.
    Plain(u8),
}

/// The fields of a policy rule that our rules use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PolicyRule {
    pub version: IpVersion,
    pub priority: u32,
    pub action: PolicyAction,
    pub mark: u32,
    /// Zero if the mark does not matter.
    pub mask: u32,
    /// Matches only packets that this host sends.
    pub from_host: bool,
    pub user: Option<u32>,
    pub inverted: bool,
    pub is_ours: bool,
}

impl PolicyRule {
    /// Returns a rule with our tag that matches all packets.
    pub fn new(version: IpVersion, priority: u32, action: PolicyAction) -> Self {
        Self {
            version,
            priority,
            action,
            mark: 0,
            mask: 0,
            from_host: false,
            user: None,
            inverted: false,
            is_ours: true,
        }
    }

    /// Lists every IPv4 and IPv6 rule, in the order in which the kernel tries them.
    pub fn list(netlink: &mut Netlink) -> io::Result<Vec<Self>> {
        let replies = netlink.dump(GetRule(RuleMessage::default()))?;
        Ok(replies.iter().filter_map(Self::parse).collect())
    }

    pub fn add(&self, netlink: &mut Netlink) -> io::Result<()> {
        let added = netlink.change(NewRule(self.message()), NLM_F_CREATE | NLM_F_EXCL);
        tolerate(libc::EEXIST, added)
    }

    /// Removes the rule. The request carries our tag, so it cannot match another program's rule.
    pub fn remove(&self, netlink: &mut Netlink) -> io::Result<()> {
        tolerate(libc::ENOENT, netlink.change(DelRule(self.message()), 0))
    }

    pub fn table(&self) -> Option<u32> {
        match self.action {
            PolicyAction::Lookup(table) => Some(table),
            _ => None,
        }
    }

    pub(super) fn parse(reply: &Reply) -> Option<Self> {
        let header: &[u8; HEADER] = reply.payload().first_chunk()?;
        let value = |kind| reply.attribute(HEADER, kind);
        let word = |kind| value(kind).and_then(number).unwrap_or(0);
        let flags = RuleFlags::from_bits_retain(number(&header[8..])?);
        Some(Self {
            version: (VERSIONS.into_iter()).find(|&version| family(version) == header[0].into())?,
            priority: word(FRA_PRIORITY),
            action: match header[7].into() {
                RuleAction::ToTable if value(FRA_L3MDEV).is_some() => PolicyAction::LookupVrf,
                RuleAction::ToTable => PolicyAction::Lookup(word(FRA_TABLE)),
                RuleAction::Goto => PolicyAction::Goto(word(FRA_GOTO)),
                _ => PolicyAction::Plain(header[7]),
            },
            mark: word(FRA_FWMARK),
            mask: word(FRA_FWMASK),
            from_host: value(FRA_IIFNAME).is_some_and(|name| text(name) == LOOPBACK),
            user: value(FRA_UID_RANGE).and_then(number),
            inverted: flags.contains(RuleFlags::Invert),
            is_ours: value(FRA_PROTOCOL) == Some(&[PROTOCOL]),
        })
    }

    fn message(&self) -> RuleMessage {
        let (action, argument) = match self.action {
            PolicyAction::Lookup(table) => (RuleAction::ToTable, Some(RuleAttribute::Table(table))),
            PolicyAction::LookupVrf => (RuleAction::ToTable, Some(RuleAttribute::L3MDev(true))),
            PolicyAction::Goto(priority) => (RuleAction::Goto, Some(RuleAttribute::Goto(priority))),
            PolicyAction::Plain(action) => (action.into(), None),
        };
        let users = |user| RuleUidRange {
            start: user,
            end: user,
        };
        let attributes = [
            Some(RuleAttribute::Priority(self.priority)),
            Some(RuleAttribute::Protocol(PROTOCOL.into())),
            argument,
            (self.mask != 0).then_some(RuleAttribute::FwMark(self.mark)),
            (self.mask != 0).then_some(RuleAttribute::FwMask(self.mask)),
            (self.from_host).then(|| RuleAttribute::Iifname(LOOPBACK.into())),
            self.user.map(users).map(RuleAttribute::UidRange),
        ];
        let mut message = RuleMessage::default();
        message.header.family = family(self.version);
        message.header.action = action;
        message.header.flags.set(RuleFlags::Invert, self.inverted);
        message.attributes.extend(attributes.into_iter().flatten());
        message
    }
}
