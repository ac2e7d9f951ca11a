//! A BPF link: an attachment to an XDP or tcx hook, which no other program can displace.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;

use super::netdev::is_gone;
use crate::restart::{PinDir, unpin};
use crate::sys::{self, LinkInfo, LinkKind};

/// Unless it is pinned, the attachment ends when this is dropped or the process exits.
pub struct Link {
    descriptor: OwnedFd,
    kind: LinkKind,
    pin: Option<PathBuf>,
}

impl Link {
    pub fn attach(
        kind: LinkKind,
        program: BorrowedFd<'_>,
        index: u32,
        flags: u32,
    ) -> io::Result<Self> {
        Ok(Self {
            descriptor: sys::create_link(kind, program, index, flags)?,
            kind,
            pin: None,
        })
    }

    /// Opens the links of this kind that an earlier daemon pinned.
    pub fn inherit(kind: LinkKind, pin_dir: Option<&PinDir>) -> io::Result<Vec<Self>> {
        let pins = pin_dir.map_or(Ok(Vec::new()), |pin_dir| pin_dir.links(kind))?;
        let open = |pin: PathBuf| {
            Ok(Self {
                descriptor: sys::open_pinned(&pin)?,
                kind,
                pin: Some(pin),
            })
        };
        pins.into_iter().map(open).collect()
    }

    pub fn describe(&self) -> io::Result<LinkInfo> {
        sys::describe_link(self.kind, self.descriptor.as_fd())
    }

    /// Pins the link in `pin_dir` so that it outlives the process, or unpins it if that is `None`.
    pub fn set_pinned(&mut self, pin_dir: Option<&PinDir>) -> io::Result<()> {
        match (pin_dir, &self.pin) {
            (Some(pin_dir), None) => {
                let id = self.describe()?.id;
                self.pin = Some(pin_dir.pin_link(self.kind, self.descriptor.as_fd(), id)?);
            }
            (None, Some(pin)) => {
                unpin(pin)?;
                self.pin = None;
            }
            _ => {}
        }
        Ok(())
    }

    /// Swaps the program atomically. A link whose interface has gone needs no swap.
    pub fn switch_to(&self, program: BorrowedFd<'_>) -> io::Result<()> {
        match sys::update_link(self.descriptor.as_fd(), program) {
            Err(error) if !is_gone(&error) => Err(error),
            _ => Ok(()),
        }
    }

    /// Detaches the link at once. Merely closing it would free the hook only some time later.
    pub fn remove(mut self) -> io::Result<()> {
        sys::detach_link(self.descriptor.as_fd())?;
        self.set_pinned(None)
    }
}
