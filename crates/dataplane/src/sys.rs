//! Safe wrappers for the few calls that no library offers safely. All floodwall's `unsafe` is here.
#![expect(unsafe_code)]

mod bpf;
mod code_pages;
mod ethtool;
pub mod heap;
mod mapped_array;
mod process;
mod ring;
pub mod tcp;

use std::ffi::c_int;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixDatagram;

pub use bpf::{
    LinkInfo, LinkKind, TcxProgram, create_link, describe_link, detach_link, open_pinned, pin,
    query_tcx, set_inner_map, test_run, update_link,
};
pub use code_pages::release_code_pages;
pub use ethtool::channels;
pub use mapped_array::MappedArray;
pub use process::{detach_on_start, exit_at_once, fork, with_signals_blocked};
pub use ring::RingBuffer;

use crate::error::{Context, Result};

pub fn duplicate(object: &impl AsFd) -> Result<OwnedFd> {
    (object.as_fd().try_clone_to_owned()).context("copy a descriptor")
}

/// Returns the cookie of this thread's network namespace, a number that the kernel never reuses.
pub fn namespace_cookie() -> io::Result<u64> {
    let socket = UnixDatagram::unbound()?;
    get_option(socket.as_fd(), libc::SOL_SOCKET, libc::SO_NETNS_COOKIE).map(u64::from_ne_bytes)
}

/// Returns how many datagrams the kernel has dropped at a socket. The count wraps around.
pub fn dropped_datagrams(socket: BorrowedFd<'_>) -> io::Result<u32> {
    const DROPS: usize = libc::SK_MEMINFO_DROPS as usize;
    let figures: [u8; 4 * (DROPS + 1)] = get_option(socket, libc::SOL_SOCKET, libc::SO_MEMINFO)?;
    Ok(u32::from_ne_bytes(figures.as_chunks().0[DROPS]))
}

/// Reads a socket option, padded with zeros to `N` octets.
fn get_option<const N: usize>(
    socket: BorrowedFd<'_>,
    level: c_int,
    name: c_int,
) -> io::Result<[u8; N]> {
    let (mut value, mut length) = ([0; N], N as libc::socklen_t);
    let pointer = value.as_mut_ptr().cast();
    // SAFETY: the kernel writes at most `length` octets to `value`, and then to `length`.
    match unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, pointer, &mut length) } {
        ..0 => Err(io::Error::last_os_error()),
        _ => Ok(value),
    }
}

/// Converts a libbpf result, where an error is a negated errno.
fn checked(result: i32) -> io::Result<i32> {
    match result {
        ..0 => Err(io::Error::from_raw_os_error(-result)),
        _ => Ok(result),
    }
}
