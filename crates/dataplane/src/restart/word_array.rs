//! Arrays in kernel memory, which can be pinned to outlive the process.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::atomic::AtomicU64;

use libbpf_rs::{MapCore, MapHandle, MapType};

use crate::error::{Context, Result};
use crate::maps::create::create_single_value_map;
use crate::sys::{MappedArray, duplicate};

/// A BPF array with one value, mapped as 64-bit words.
pub type WordArray = MappedArray<AtomicU64>;

/// Creates an array of zeros without mapping it, since a process is charged for all that it maps.
pub fn create_array(name: &str, words: usize) -> Result<OwnedFd> {
    let size = u32::try_from(words * 8).map_err(io::Error::other);
    let size = size.context("make a map this large")?;
    let array = create_single_value_map(MapType::Array, name, size, |options| {
        options.map_flags = libbpf_sys::BPF_F_MMAPABLE
    });
    duplicate(&array?)
}

/// Opens a pinned array, and returns it with its length in words.
pub fn open_array(pin: &Path) -> io::Result<(OwnedFd, usize)> {
    let map = MapHandle::from_pinned_path(pin).map_err(io::Error::other)?;
    if map.map_type() != MapType::Array {
        return Err(io::Error::other("what is pinned is not an array"));
    }
    let words = map.value_size() as usize / 8;
    Ok((map.as_fd().try_clone_to_owned()?, words))
}
