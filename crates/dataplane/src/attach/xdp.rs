//! Attaches the program to an XDP hook.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use libbpf_sys::{
    XDP_FLAGS_DRV_MODE, XDP_FLAGS_REPLACE, XDP_FLAGS_SKB_MODE, XDP_FLAGS_UPDATE_IF_NOEXIST,
};
use netlink_packet_route::RouteNetlinkMessage::SetLink;
use netlink_packet_route::link::{LinkAttribute, LinkMessage, LinkXdp};

use super::Hook;
use super::link::Link;
use super::netdev::Netdev;
use crate::netlink::Netlink;
use crate::sys::LinkKind;

pub struct XdpLink {
    pub link: Link,
    pub mode: Hook,
    /// The link still runs an earlier daemon's program.
    pub inherited: bool,
}

impl XdpLink {
    pub fn attach(program: BorrowedFd<'_>, index: u32, mode: Hook) -> io::Result<Self> {
        Ok(Self {
            link: Link::attach(LinkKind::Xdp, program, index, mode_flag(mode))?,
            mode,
            inherited: false,
        })
    }

    /// Finds the interface of an earlier daemon's link, or removes the link if it has none.
    pub fn inherit(link: Link, devices: &[Netdev]) -> io::Result<Option<(Netdev, Self)>> {
        let mut found = Self {
            link,
            mode: Hook::Xdp,
            inherited: true,
        };
        match found.locate(devices)? {
            Some((device, mode)) => {
                found.mode = mode;
                Ok(Some((device, found)))
            }
            None => found.link.remove().map(|()| None),
        }
    }

    /// Finds the link's interface and mode. The program's id must match too: a link follows its
    /// interface to another namespace, and another interface here can then have the same index.
    pub fn locate(&self, devices: &[Netdev]) -> io::Result<Option<(Netdev, Hook)>> {
        let info = self.link.describe()?;
        Ok(devices.iter().find_map(|device| {
            let (mode, program) = device.xdp?;
            (device.index == info.interface && program == info.program).then_some((*device, mode))
        }))
    }

    pub fn switch_to(&mut self, program: BorrowedFd<'_>) -> io::Result<()> {
        self.link.switch_to(program)?;
        self.inherited = false;
        Ok(())
    }
}

/// Returns the kernel's own words for refusing `program`, or `None` if it no longer refuses.
/// `bpf()` gives only an errno, so this repeats the request over netlink.
pub fn explain_refusal(
    netlink: &mut Netlink,
    program: BorrowedFd<'_>,
    index: u32,
    mode: Hook,
) -> io::Result<Option<String>> {
    let request = |attributes| {
        let mut message = LinkMessage::default();
        message.header.index = index;
        message.attributes.push(LinkAttribute::Xdp(attributes));
        SetLink(message)
    };
    let flags = |flag| LinkXdp::Flags(mode_flag(mode) | flag);
    let program = program.as_raw_fd();
    let attach = vec![LinkXdp::Fd(program), flags(XDP_FLAGS_UPDATE_IF_NOEXIST)];
    if let Err(error) = netlink.change(request(attach), 0) {
        return Ok(Some(netlink.explain(&error)));
    }
    let ours = LinkXdp::ExpectedFd(program.cast_unsigned());
    let detach = vec![LinkXdp::Fd(-1), flags(XDP_FLAGS_REPLACE), ours];
    netlink.change(request(detach), 0).map(|()| None)
}

fn mode_flag(mode: Hook) -> u32 {
    match mode {
        Hook::XdpGeneric => XDP_FLAGS_SKB_MODE,
        _ => XDP_FLAGS_DRV_MODE,
    }
}
