//! Reads an interface's properties over netlink.

use std::io;

use netlink_packet_core::DefaultNla;
use netlink_packet_route::RouteNetlinkMessage::GetLink;
use netlink_packet_route::link::{LinkAttribute, LinkMessage};

use super::Hook;
use crate::error::{Context, Result};
use crate::netlink::{Netlink, Reply, attribute, number};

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

#[derive(Clone, Copy)]
pub struct Netdev {
    pub index: u32,
    pub mtu: u32,
    /// Packets have no Ethernet header.
    pub is_raw_ip: bool,
    /// Packets have some other link header, which the program cannot skip.
    pub is_unsupported: bool,
    /// A bond runs native XDP on its ports, where packets carry the port's index, not the bond's.
    pub is_bond: bool,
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

    fn read(reply: &Reply) -> Option<Self> {
        let kind = u16::from_ne_bytes(*reply.payload().get(2..)?.first_chunk()?);
        let program = |mode, kind| {
            let id = attribute(reply.attribute(HEADER, libc::IFLA_XDP)?, kind)?;
            Some((mode, number(id)?))
        };
        let flags = number(reply.payload().get(8..)?)?;
        let driver = (reply.attribute(HEADER, libc::IFLA_LINKINFO))
            .and_then(|about| attribute(about, libc::IFLA_INFO_KIND));
        Some(Self {
            is_bond: driver == Some(b"bond\0"),
            is_unsupported: match kind {
                libc::ARPHRD_IPGRE => flags & libc::IFF_POINTOPOINT as u32 == 0,
                kind => !USABLE.contains(&kind),
            },
            index: number(reply.payload().get(4..)?)?,
            mtu: number(reply.attribute(HEADER, libc::IFLA_MTU)?)?,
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
