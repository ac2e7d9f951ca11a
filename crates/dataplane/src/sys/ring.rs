//! Reads a BPF ring buffer.

use std::ffi::{c_int, c_void};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::ptr::NonNull;

use super::checked;

/// The reading end of a BPF ring buffer. libbpf-rs cannot make one from a raw descriptor.
pub struct RingBuffer {
    reader: NonNull<libbpf_sys::ring_buffer>,
    /// Where the reader's callback puts records. It is a leaked box.
    records: NonNull<Vec<Vec<u8>>>,
    _map: OwnedFd,
}

// SAFETY: it owns what both pointers lead to, and libbpf ties a reader to no thread.
unsafe impl Send for RingBuffer {}

impl RingBuffer {
    pub fn new(map: OwnedFd) -> io::Result<Self> {
        unsafe extern "C" fn keep(
            records: *mut c_void,
            record: *mut c_void,
            size: libbpf_sys::size_t,
        ) -> c_int {
            // SAFETY: this runs only within `consume`, which has exclusive access, and libbpf
            // passes our pointer and a record of `size` octets.
            unsafe {
                let record = std::slice::from_raw_parts(record.cast::<u8>(), size as usize);
                (*records.cast::<Vec<Vec<u8>>>()).push(record.to_vec());
            }
            0
        }
        let records: NonNull<Vec<Vec<u8>>> = NonNull::from(Box::leak(Box::default()));
        let (context, options) = (records.as_ptr().cast(), std::ptr::null());
        // SAFETY: `map` and `records` outlive the reader, and the options may be null.
        let reader =
            unsafe { libbpf_sys::ring_buffer__new(map.as_raw_fd(), Some(keep), context, options) };
        Ok(Self {
            reader: NonNull::new(reader).ok_or_else(io::Error::last_os_error)?,
            records,
            _map: map,
        })
    }

    /// Returns the records that have arrived since the last call.
    pub fn consume(&mut self) -> io::Result<Vec<Vec<u8>>> {
        // SAFETY: the reader is alive, and nothing else refers to `records` meanwhile.
        checked(unsafe { libbpf_sys::ring_buffer__consume(self.reader.as_ptr()) })?;
        // SAFETY: the callback has returned.
        Ok(std::mem::take(unsafe { self.records.as_mut() }))
    }
}

impl Drop for RingBuffer {
    fn drop(&mut self) {
        // SAFETY: both are ours, and are not used again.
        unsafe {
            libbpf_sys::ring_buffer__free(self.reader.as_ptr());
            drop(Box::from_raw(self.records.as_ptr()));
        }
    }
}
