//! Maps a BPF array into this process's memory.

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::{AtomicU32, AtomicU64};

use memmap2::{MmapOptions, MmapRaw};

/// A type that is valid for any bits, and may change under a shared reference.
///
/// # Safety
/// Only for atomic integers.
pub unsafe trait Cell {}
// SAFETY: an atomic integer.
unsafe impl Cell for AtomicU32 {}
// SAFETY: an atomic integer.
unsafe impl Cell for AtomicU64 {}

/// The memory of a BPF array, which programs read and write at the same time.
pub struct MappedArray<T: Cell>(MmapRaw, PhantomData<T>);

impl<T: Cell> MappedArray<T> {
    /// Maps `length` elements. The kernel refuses a length beyond the array's end.
    pub fn map(array: &impl AsFd, length: usize) -> io::Result<Self> {
        let memory = MmapOptions::new()
            .len(length * size_of::<T>())
            .map_raw(array.as_fd().as_raw_fd())?;
        Ok(Self(memory, PhantomData))
    }

    pub fn cells(&self) -> &[T] {
        // SAFETY: the mapping is page-aligned, lives as long as `self` and is never resized, and a
        // `Cell` allows any bits and other writers.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len() / size_of::<T>()) }
    }
}
