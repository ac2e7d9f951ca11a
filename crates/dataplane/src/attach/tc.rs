//! Attaches the program at tc ingress: by a tcx link from Linux 6.6, and otherwise as a tc filter.
//!
//! Every tcx program runs before every tc filter, and can hide packets from it.

use std::io;
use std::os::fd::BorrowedFd;

use super::link::Link;
use super::netdev::{Netdev, is_gone};
use super::tc_filter::TcFilter;
use crate::netlink::Netlink;
use crate::restart::PinDir;
use crate::sys::{self, LinkKind};

/// Our attachments at one interface's tc ingress. It has both only while it moves to tcx.
#[derive(Default)]
pub struct TcHook {
    link: Option<Link>,
    pub has_filter: bool,
}

impl TcHook {
    /// Finds the interface of an earlier daemon's tcx link, or removes the link if it has none.
    pub fn inherit(link: Link, devices: &[Netdev]) -> io::Result<Option<(Netdev, Self)>> {
        let index = link.describe()?.interface;
        match devices.iter().find(|device| device.index == index) {
            Some(device) if is_on(&link, index)? => {
                let (link, has_filter) = (Some(link), false);
                Ok(Some((*device, Self { link, has_filter })))
            }
            _ => link.remove().map(|()| None),
        }
    }

    pub fn is_attached(&self) -> bool {
        self.link.is_some() || self.has_filter
    }

    /// Forgets the attachments that have disappeared.
    pub fn refresh(&mut self, netlink: &mut Netlink, index: u32) -> io::Result<()> {
        if let Some(link) = &self.link
            && !is_on(link, index)?
        {
            self.remove_link()?;
        }
        self.has_filter = self.has_filter && TcFilter::find(netlink, index)?.is_some();
        Ok(())
    }

    /// Swaps the program atomically wherever it is attached, or else attaches it ahead of others.
    pub fn put(
        &mut self,
        netlink: &mut Netlink,
        index: u32,
        program: BorrowedFd<'_>,
    ) -> io::Result<()> {
        match &self.link {
            Some(link) => link.switch_to(program)?,
            None if !self.has_filter => self.try_tcx(index, program),
            None => {}
        }
        if self.has_filter || self.link.is_none() {
            TcFilter::put(netlink, index, program)?;
            self.has_filter = true;
        }
        Ok(())
    }

    /// Adds a tcx link ahead of all others, unless there is one. If the kernel lacks tcx or the
    /// hook is full, the tc filter does the work, and `ahead` reports what that costs.
    pub fn try_tcx(&mut self, index: u32, program: BorrowedFd<'_>) {
        if self.link.is_none() {
            self.link = Link::attach(LinkKind::Tcx, program, index, libbpf_sys::BPF_F_BEFORE).ok();
        }
    }

    pub fn has_spare_filter(&self) -> bool {
        self.link.is_some() && self.has_filter
    }

    pub fn set_pinned(&mut self, pin_dir: Option<&PinDir>) -> io::Result<()> {
        (self.link.as_mut()).map_or(Ok(()), |link| link.set_pinned(pin_dir))
    }

    /// Names the programs and filters at this hook that see packets before ours does.
    pub fn ahead(&self, netlink: &mut Netlink, index: u32) -> io::Result<Vec<String>> {
        let ours = self.link.as_ref().map(Link::describe).transpose()?;
        let programs = tcx_programs(index)?.into_iter();
        let mut ahead: Vec<_> = programs
            .take_while(|each| ours.as_ref().is_none_or(|ours| ours.id != each.link))
            .map(|each| format!("tcx program {}", each.id))
            .collect();
        if ours.is_none() && !TcFilter::is_first(netlink, index)? {
            ahead.push("another tc filter".into());
        }
        Ok(ahead)
    }

    pub fn remove_filter(&mut self, netlink: &mut Netlink, index: u32) -> io::Result<()> {
        TcFilter::remove(netlink, index)?;
        self.has_filter = false;
        Ok(())
    }

    pub fn remove(&mut self, netlink: &mut Netlink, index: u32) -> io::Result<()> {
        self.remove_link().and(self.remove_filter(netlink, index))
    }

    fn remove_link(&mut self) -> io::Result<()> {
        self.link.take().map_or(Ok(()), Link::remove)
    }
}

/// Lists an interface's tcx programs in order. A kernel without tcx has none.
pub fn tcx_programs(index: u32) -> io::Result<Vec<sys::TcxProgram>> {
    match sys::query_tcx(index) {
        Err(error) if is_gone(&error) || error.raw_os_error() == Some(libc::EINVAL) => {
            Ok(Vec::new())
        }
        listed => listed,
    }
}

/// Asks the interface, not the link, which keeps its index when it moves to another namespace.
fn is_on(link: &Link, index: u32) -> io::Result<bool> {
    let id = link.describe()?.id;
    Ok(tcx_programs(index)?.iter().any(|each| each.link == id))
}
