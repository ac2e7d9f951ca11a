//! Makes the C library return freed memory to the system. Only glibc needs this.

/// Makes glibc return large blocks as soon as they are freed. Call it before any thread starts.
///
/// By default glibc keeps more each time that a large block is freed, up to 64 MB a thread.
pub fn set_low_thresholds() {
    #[cfg(target_env = "gnu")]
    // SAFETY: each only sets a number in the allocator, under its lock.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 256 << 10);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 1 << 20);
        // Blocks in fast bins are not merged, and so keep a thread's whole heap from shrinking.
        libc::mallopt(libc::M_MXFAST, 0);
    }
}

/// Returns free pages between blocks in use to the system. This visits every free block.
pub fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it touches only free memory, under the allocator's locks.
    unsafe {
        libc::malloc_trim(0);
    }
}
