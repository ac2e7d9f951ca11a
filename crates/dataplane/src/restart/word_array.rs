//! Arrays in kernel memory, which can be pinned to outlive the process.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::atomic::AtomicU64;

use libbpf_rs::{MapCore, MapHandle, MapType};

use crate::error::{Context, Error};
use crate::maps::create::create_single_value_map;
use crate::sys::{MappedArray, duplicate};

/// A BPF array with one value, mapped as 64-bit words. They start as zeros.
pub struct Words(MappedArray<AtomicU64>);

impl Words {
    /// Creates an array without mapping it, since a process is charged for all that it maps.
    pub fn make(name: &str, count: usize) -> Result<OwnedFd, Error> {
        let size = u32::try_from(count * 8).map_err(io::Error::other);
        let size = size.context("make a map this large")?;
        duplicate(&create_single_value_map(
            MapType::Array,
            name,
            size,
            |options| options.map_flags = libbpf_sys::BPF_F_MMAPABLE,
        )?)
    }

    /// Opens a pinned array, and returns it with its length in words.
    pub fn find(pin: &Path) -> io::Result<(OwnedFd, usize)> {
        let map = MapHandle::from_pinned_path(pin).map_err(io::Error::other)?;
        if map.map_type() != MapType::Array {
            return Err(io::Error::other("what is pinned is not an array"));
        }
        Ok((
            map.as_fd().try_clone_to_owned()?,
            map.value_size() as usize / 8,
        ))
    }

    pub fn map(array: &OwnedFd, count: usize) -> io::Result<Self> {
        MappedArray::map(array, count).map(Self)
    }

    pub fn cells(&self) -> &[AtomicU64] {
        self.0.cells()
    }
}
