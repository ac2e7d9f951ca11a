//! Reads an interface's properties over netlink.

use std::io;

use netlink_packet_core::DefaultNla;
use netlink_packet_route::RouteNetlinkMessage::GetLink;
use netlink_packet_route::link::{LinkAttribute, LinkMessage};

use super::Hook;
use crate::error::{Context, Result};
use crate::netlink::{Netlink, Reply, attribute, number};
use crate::sys;

/// The size of `struct ifinfomsg`.
const HEADER: usize = 16;
/// `ALTIFNAMSIZ`, which counts the terminator.
const NAME_SIZE: usize = 128;
const IFLA_XDP_DRV_PROG_ID: u16 = 5;
const IFLA_XDP_SKB_PROG_ID: u16 = 6;

const ARPHRD_RAWIP: u16 = 519;
const ARPHRD_IP6GRE: u16 = 823;
/// The link types whose packets begin with an Ethernet header or an IP header.
const USABLE: [u16; 9] = [
    libc::ARPHRD_ETHER,
    libc::ARPHRD_LOOPBACK,
    libc::ARPHRD_NONE,
    libc::ARPHRD_PPP,
    libc::ARPHRD_TUNNEL,
    libc::ARPHRD_TUNNEL6,
    libc::ARPHRD_SIT,
    ARPHRD_RAWIP,
    ARPHRD_IP6GRE,
];

/// The kinds of device that get their packets from another device, after its GRO.
const STACKED: [&[u8]; 7] = [
    b"bond\0",
    b"bridge\0",
    b"ipvlan\0",
    b"macvlan\0",
    b"team\0",
    b"vlan\0",
    b"vrf\0",
];

#[derive(Clone, Copy, Default)]
pub struct Netdev {
    pub index: u32,
    /// The primary name, padded with zeros.
    pub name: [u8; libc::IFNAMSIZ],
    pub mtu: u32,
    /// Packets have no Ethernet header.
    pub is_raw_ip: bool,
    /// Packets have some other link header, which the program cannot skip.
    pub is_unsupported: bool,
    /// A bond runs native XDP on its ports, where packets carry the port's index, not the bond's.
    pub is_bond: bool,
    /// Packets come from another device, which may have merged them.
    pub is_stacked: bool,
    /// The bond, bridge or VRF that this device is a port of.
    pub master: Option<u32>,
    /// The device in this namespace that a stacked device, such as a VLAN, is built on.
    pub lower: Option<u32>,
    /// The mode and id of the attached XDP program.
    pub xdp: Option<(Hook, u32)>,
}

impl Netdev {
    pub fn named(netlink: &mut Netlink, name: &str) -> Result<Option<Self>> {
        if name.is_empty() || name.len() >= NAME_SIZE || name.contains('\0') {
            return Ok(None);
        }
        // This attribute finds an interface by any of its names.
        let name = DefaultNla::new(libc::IFLA_ALT_IFNAME, [name.as_bytes(), &[0]].concat());
        let mut request = LinkMessage::default();
        request.attributes.push(LinkAttribute::Other(name));
        match netlink.get(GetLink(request)) {
            Err(error) if is_gone(&error) => Ok(None),
            reply => Ok(Self::read(&reply.context("describe an interface")?)),
        }
    }

    pub fn all(netlink: &mut Netlink) -> Result<Vec<Self>> {
        let replies = netlink.dump(GetLink(LinkMessage::default()));
        let replies = replies.context("list the interfaces")?;
        Ok(replies.iter().filter_map(Self::read).collect())
    }

    pub fn name(&self) -> String {
        String::from_utf8_lossy(&self.name)
            .trim_end_matches('\0')
            .into()
    }

    pub fn is_above(&self, other: &Self) -> bool {
        other.master == Some(self.index) || self.lower == Some(other.index)
    }

    /// Returns the numbers of queues, if the driver tells them. Netlink gives only the largest.
    pub fn queues(&self) -> Option<[u32; 8]> {
        sys::channels(self.name).ok()
    }

    pub(super) fn read(reply: &Reply) -> Option<Self> {
        let kind = u16::from_ne_bytes(*reply.payload().get(2..)?.first_chunk()?);
        let program = |mode, kind| {
            let id = attribute(reply.attribute(HEADER, libc::IFLA_XDP)?, kind)?;
            Some((mode, number(id)?))
        };
        let flags = number(reply.payload().get(8..)?)?;
        let driver = (reply.attribute(HEADER, libc::IFLA_LINKINFO))
            .and_then(|about| attribute(about, libc::IFLA_INFO_KIND));
        let is_stacked = driver.is_some_and(|driver| STACKED.contains(&driver));
        let word = |kind| reply.attribute(HEADER, kind).and_then(number);
        let name = reply.attribute(HEADER, libc::IFLA_IFNAME)?;
        Some(Self {
            name: std::array::from_fn(|at| name.get(at).copied().unwrap_or(0)),
            is_stacked,
            master: word(libc::IFLA_MASTER),
            lower: word(libc::IFLA_LINK)
                .filter(|_| is_stacked && word(libc::IFLA_LINK_NETNSID).is_none()),
            is_bond: driver == Some(b"bond\0"),
            is_unsupported: match kind {
                libc::ARPHRD_IPGRE => flags & libc::IFF_POINTOPOINT as u32 == 0,
                kind => !USABLE.contains(&kind),
            },
            index: number(reply.payload().get(4..)?)?,
            mtu: word(libc::IFLA_MTU)?,
            is_raw_ip: !matches!(kind, libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK),
            xdp: program(Hook::Xdp, IFLA_XDP_DRV_PROG_ID)
                .or_else(|| program(Hook::XdpGeneric, IFLA_XDP_SKB_PROG_ID)),
        })
    }
}

/// Returns whether the kernel refused because the interface does not exist.
pub fn is_gone(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENODEV | libc::ENOLINK))
}
