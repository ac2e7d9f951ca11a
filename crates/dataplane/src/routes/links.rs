//! Reads the properties of interfaces that redirect routes depend on.

use std::io;

use netlink_packet_route::RouteNetlinkMessage::GetLink;
use netlink_packet_route::link::{InfoKind, LinkAttribute, LinkInfo, LinkMessage};

use crate::netlink::{Netlink, Reply, attribute, number, text};

const HEADER: usize = 16;
const IFLA_VRF_TABLE: u16 = 1;

/// Returns the table of the VRF device with this name, if there is one.
pub fn vrf_table(netlink: &mut Netlink, name: &str) -> io::Result<Option<u32>> {
    if name.len() >= libc::IFNAMSIZ || name.contains('\0') {
        return Ok(None);
    }
    let mut request = LinkMessage::default();
    request.attributes.push(LinkAttribute::IfName(name.into()));
    match netlink.get(GetLink(request)) {
        Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
        link => Ok(table_of(&link?)),
    }
}

/// Returns the tables of all VRF devices.
pub fn vrf_tables(netlink: &mut Netlink) -> io::Result<Vec<u32>> {
    let mut request = LinkMessage::default();
    let kind = LinkInfo::Kind(InfoKind::Vrf);
    request.attributes.push(LinkAttribute::LinkInfo(vec![kind]));
    let links = netlink.dump(GetLink(request))?;
    Ok(links.iter().filter_map(table_of).collect())
}

/// Returns whether everything sent on the interface reaches one peer, whatever the gateway.
pub fn is_point_to_point(netlink: &mut Netlink, interface: u32) -> io::Result<bool> {
    let mut request = LinkMessage::default();
    request.header.index = interface;
    let link = netlink.get(GetLink(request))?;
    let flags = link.payload().get(8..).and_then(number).unwrap_or(0);
    Ok(flags.cast_signed() & libc::IFF_POINTOPOINT != 0)
}

pub(super) fn table_of(link: &Reply) -> Option<u32> {
    let about = link.attribute(HEADER, libc::IFLA_LINKINFO)?;
    attribute(about, libc::IFLA_INFO_KIND).filter(|kind| text(kind) == "vrf")?;
    attribute(attribute(about, libc::IFLA_INFO_DATA)?, IFLA_VRF_TABLE).and_then(number)
}
