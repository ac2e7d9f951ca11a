//! Reads a BPF ring buffer.

use std::ffi::{c_int, c_void};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::ptr::NonNull;

use super::checked;

type Visitor<'a> = &'a mut dyn FnMut(&[u8]);

/// The reading end of a BPF ring buffer. libbpf-rs cannot make one from a raw descriptor.
pub struct RingBuffer {
    reader: NonNull<libbpf_sys::ring_buffer>,
    /// Where the reader's callback finds the [`Visitor`] of the current call. It is a leaked box.
    visitor: NonNull<*mut c_void>,
    _map: OwnedFd,
}

// SAFETY: it owns what both pointers lead to, and libbpf ties a reader to no thread.
unsafe impl Send for RingBuffer {}

impl RingBuffer {
    pub fn new(map: OwnedFd) -> io::Result<Self> {
        unsafe extern "C" fn visit(
            visitor: *mut c_void,
            record: *mut c_void,
            size: libbpf_sys::size_t,
        ) -> c_int {
            // SAFETY: this runs only within `consume`, which has stored a pointer to its visitor,
            // and libbpf passes our pointer and a record of `size` octets.
            unsafe {
                let record = std::slice::from_raw_parts(record.cast::<u8>(), size as usize);
                (**visitor.cast::<*mut Visitor<'_>>())(record);
            }
            0
        }
        let visitor = NonNull::from(Box::leak(Box::new(std::ptr::null_mut::<c_void>())));
        let (context, options) = (visitor.as_ptr().cast(), std::ptr::null());
        // SAFETY: `map` and `visitor` outlive the reader, and the options may be null.
        let reader =
            unsafe { libbpf_sys::ring_buffer__new(map.as_raw_fd(), Some(visit), context, options) };
        Ok(Self {
            reader: NonNull::new(reader).ok_or_else(io::Error::last_os_error)?,
            visitor,
            _map: map,
        })
    }

    /// Calls `visit` with each record that has arrived since the last call, up to `most` of them.
    pub fn consume(&mut self, most: usize, mut visit: impl FnMut(&[u8])) -> io::Result<()> {
        let mut visitor: Visitor<'_> = &mut visit;
        // SAFETY: the reader and the box are alive, and `visitor` outlives the call that uses it.
        checked(unsafe {
            self.visitor.write((&raw mut visitor).cast());
            libbpf_sys::ring_buffer__consume_n(self.reader.as_ptr(), most as _)
        })
        .map(drop)
    }
}

impl Drop for RingBuffer {
    fn drop(&mut self) {
        // SAFETY: both are ours, and are not used again.
        unsafe {
            libbpf_sys::ring_buffer__free(self.reader.as_ptr());
            drop(Box::from_raw(self.visitor.as_ptr()));
        }
    }
}
