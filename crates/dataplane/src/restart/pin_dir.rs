//! This network namespace's directory of pins in bpffs.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::process::parent_id;
use std::path::{Path, PathBuf};

use rustix::mount::{MountFlags, mount};
use rustix::process::geteuid;

use crate::error::{Context, Result, tolerate};
use crate::sys::{self, LinkKind};

const BPFFS: &str = "/sys/fs/bpf";
const BPF_FS_MAGIC: u32 = 0xcafe_4a11;
const ROOT: &str = "/sys/fs/bpf/floodwall";

#[derive(Clone)]
pub struct PinDir(PathBuf);

impl PinDir {
    /// Returns the directory if it exists, whichever user created it.
    pub fn find() -> io::Result<Option<Self>> {
        let pin_dir = Self::locate()?;
        let is_dir = |path: &Path| path.symlink_metadata().is_ok_and(|found| found.is_dir());
        Ok((is_dir(ROOT.as_ref()) && is_dir(&pin_dir.0)).then_some(pin_dir))
    }

    /// Mounts bpffs if it is not mounted.
    pub fn mount() -> io::Result<()> {
        // Under the systemd unit, the daemon sees no part of bpffs but `ROOT`.
        let found = rustix::fs::statfs(ROOT).or_else(|_| rustix::fs::statfs(BPFFS))?;
        match found.f_type as u32 {
            BPF_FS_MAGIC => Ok(()),
            _ => mount_bpffs(),
        }
    }

    /// Creates the directory if it does not exist.
    pub fn create() -> io::Result<Self> {
        Self::mount()?;
        let pin_dir = Self::locate()?;
        for path in [ROOT.as_ref(), pin_dir.0.as_path()] {
            // Recursive, as another namespace's daemon may remove the empty root at any time.
            DirBuilder::new().recursive(true).mode(0o700).create(path)?;
            check_owner(path)?;
        }
        Ok(pin_dir)
    }

    /// Checks that no other user can write here, as some mounts allow: pins turn into rules.
    pub fn is_trusted(&self) -> bool {
        check_owner(ROOT.as_ref()).and(check_owner(&self.0)).is_ok()
    }

    pub fn is_empty(&self) -> bool {
        fs::read_dir(&self.0).is_ok_and(|mut entries| entries.next().is_none())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// Pins `object` atomically, replacing any pin of this name.
    pub fn pin(&self, name: &str, object: BorrowedFd<'_>) -> io::Result<()> {
        let fresh = self.path(&format!("new-{name}"));
        unpin(&fresh)?;
        sys::pin(object, &fresh)?;
        fs::rename(fresh, self.path(name))
    }

    pub fn pin_link(&self, kind: LinkKind, link: BorrowedFd<'_>, id: u32) -> io::Result<PathBuf> {
        let path = self.path(&format!("{}{id}", link_prefix(kind)));
        sys::pin(link, &path).map(|()| path)
    }

    pub fn links(&self, kind: LinkKind) -> io::Result<Vec<PathBuf>> {
        let mut links = Vec::new();
        for entry in fs::read_dir(&self.0)? {
            let entry = entry?;
            let name = entry.file_name();
            // A symbolic link could lead to somebody else's hook.
            if name.to_string_lossy().starts_with(link_prefix(kind)) && entry.file_type()?.is_file()
            {
                links.push(entry.path());
            }
        }
        Ok(links)
    }

    pub fn remove(&self) -> io::Result<()> {
        tolerate(libc::ENOENT, fs::remove_dir_all(&self.0))?;
        // If another user owns `ROOT`, it was created for a daemon that cannot create it again.
        if fs::symlink_metadata(ROOT).is_ok_and(|root| root.uid() == geteuid().as_raw()) {
            // This fails while other namespaces have directories in it.
            let _ = fs::remove_dir(ROOT);
        }
        Ok(())
    }

    /// Names the directory by the namespace's cookie, which unlike its inode is never reused.
    fn locate() -> io::Result<Self> {
        sys::namespace_cookie().map(|cookie| Self(Path::new(ROOT).join(cookie.to_string())))
    }
}

pub fn remove_pins(pin_dir: Option<PinDir>) -> Result<()> {
    (pin_dir.map_or(Ok(()), |dir| dir.remove())).context("remove the filter's pins")
}

pub fn unpin(path: &Path) -> io::Result<()> {
    tolerate(libc::ENOENT, fs::remove_file(path))
}

fn link_prefix(kind: LinkKind) -> &'static str {
    match kind {
        LinkKind::Xdp => "xdp-",
        LinkKind::Tcx => "tcx-",
    }
}

fn check_owner(path: &Path) -> io::Result<()> {
    let found = path.symlink_metadata()?;
    if found.is_dir() && [0, geteuid().as_raw()].contains(&found.uid()) && found.mode() & 0o022 == 0
    {
        return Ok(());
    }
    let reason = format!("another user can write to {}", path.display());
    Err(io::Error::other(reason))
}

/// Mounts bpffs, but only in the parent process's mount namespace. In a private one, as under `ip
/// netns exec` or in a container, the mount and its pins would vanish with the daemon.
fn mount_bpffs() -> io::Result<()> {
    let mounts_of = |process: &str| fs::read_link(format!("/proc/{process}/ns/mnt")).ok();
    let own = mounts_of("thread-self");
    if own.is_none() || own != mounts_of(&parent_id().to_string()) {
        return Err(io::Error::other(format!("no bpffs is mounted on {BPFFS}")));
    }
    let flags = MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC;
    mount("bpf", BPFFS, "bpf", flags, c"mode=700")
        .map_err(|error| io::Error::other(format!("cannot mount bpffs on {BPFFS}: {error}")))
}
