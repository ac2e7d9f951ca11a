//! Attaches the program to an XDP hook with a BPF link, which no other program can displace.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;

use super::Hook;
use super::netdev::{Netdev, is_gone};
use crate::restart::{PinDir, unpin};
use crate::sys;

/// An XDP attachment. Unless pinned, it ends when this is dropped or the process exits.
pub struct XdpLink {
    link: OwnedFd,
    pin: Option<PathBuf>,
    pub mode: Hook,
    /// The link still runs an earlier daemon's program.
    pub inherited: bool,
}

impl XdpLink {
    pub fn attach(program: BorrowedFd<'_>, index: u32, mode: Hook) -> io::Result<Self> {
        let flags = match mode {
            Hook::XdpGeneric => libbpf_sys::XDP_FLAGS_SKB_MODE,
            _ => libbpf_sys::XDP_FLAGS_DRV_MODE,
        };
        Ok(Self {
            link: sys::link_xdp(program, index, flags)?,
            pin: None,
            mode,
            inherited: false,
        })
    }

    /// Opens an earlier daemon's pinned link and finds its interface, or removes it if it has none.
    pub fn inherit(pin: PathBuf, devices: &[Netdev]) -> io::Result<Option<(Netdev, Self)>> {
        let mut found = Self {
            link: sys::open_pinned(&pin)?,
            pin: Some(pin),
            mode: Hook::Xdp,
            inherited: true,
        };
        match found.locate(devices)? {
            Some((device, mode)) => {
                found.mode = mode;
                Ok(Some((device, found)))
            }
            None => found.remove().map(|()| None),
        }
    }

    /// Finds the link's interface and mode. The program's id must match too: a link follows its
    /// interface to another namespace, and another interface here can then have the same index.
    pub fn locate(&self, devices: &[Netdev]) -> io::Result<Option<(Netdev, Hook)>> {
        let info = sys::describe_xdp_link(self.link.as_fd())?;
        Ok(devices.iter().find_map(|device| {
            let (mode, program) = device.xdp?;
            (device.index == info.interface && program == info.program).then_some((*device, mode))
        }))
    }

    /// Pins the link in `pin_dir` so that it outlives the process, or unpins it if that is `None`.
    pub fn set_pinned(&mut self, pin_dir: Option<&PinDir>) -> io::Result<()> {
        match (pin_dir, &self.pin) {
            (Some(pin_dir), None) => {
                let id = sys::describe_xdp_link(self.link.as_fd())?.id;
                self.pin = Some(pin_dir.pin_link(self.link.as_fd(), id)?);
            }
            (None, Some(pin)) => {
                unpin(pin)?;
                self.pin = None;
            }
            _ => {}
        }
        Ok(())
    }

    pub fn switch_to(&mut self, program: BorrowedFd<'_>) -> io::Result<()> {
        match sys::update_link(self.link.as_fd(), program) {
            Err(error) if !is_gone(&error) => return Err(error),
            _ => self.inherited = false,
        }
        Ok(())
    }

    /// Detaches the link at once. Merely closing it would free the hook only some time later.
    pub fn remove(mut self) -> io::Result<()> {
        sys::detach_link(self.link.as_fd())?;
        self.set_pinned(None)
    }
}

/// Returns whether another program has the hook, in this mode (`EBUSY`) or the other (`EEXIST`).
pub fn is_taken(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EBUSY | libc::EEXIST))
}
