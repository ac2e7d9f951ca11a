//! Safe wrappers for the socket options that protect a BGP connection, which no library offers.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, BorrowedFd};

/// The kernel's `struct tcp_md5sig`.
#[repr(C)]
struct Md5Key {
    family: libc::sa_family_t,
    /// The rest of a `sockaddr_storage`.
    address: [u8; 126],
    flags: u8,
    prefix_length: u8,
    key_length: u16,
    interface: i32,
    key: [u8; libc::TCP_MD5SIG_MAXKEYLEN],
}

/// Makes `socket` sign what it sends to `peer`, and drop what `peer` has not signed (RFC 2385).
///
/// `peer` must be of the socket's own family. An empty `key` removes the peer's key.
pub fn set_md5_key(socket: BorrowedFd<'_>, peer: IpAddr, key: &[u8]) -> io::Result<()> {
    let mut option = Md5Key {
        family: 0,
        address: [0; _],
        flags: 0,
        prefix_length: 0,
        key_length: key.len() as u16,
        interface: 0,
        key: [0; _],
    };
    (option.key.get_mut(..key.len()))
        .ok_or(io::ErrorKind::InvalidInput)?
        .copy_from_slice(key);
    // The address follows the port, and for IPv6 the flow label too.
    let family = match peer {
        IpAddr::V4(peer) => {
            option.address[2..6].copy_from_slice(&peer.octets());
            libc::AF_INET
        }
        IpAddr::V6(peer) => {
            option.address[6..22].copy_from_slice(&peer.octets());
            libc::AF_INET6
        }
    };
    option.family = family as libc::sa_family_t;
    set_option(socket, libc::TCP_MD5SIG, &option)
}

/// Makes `listener` keep the headers of each connection's SYN, for [`syn_ttl`].
pub fn save_syns(listener: BorrowedFd<'_>) -> io::Result<()> {
    set_option(listener, libc::TCP_SAVE_SYN, &1i32)
}

/// Returns the TTL or hop limit of an accepted connection's SYN. It can be read only once.
///
/// Returns `None` if the kernel kept no SYN, as when it answered with a cookie.
pub fn syn_ttl(stream: BorrowedFd<'_>) -> io::Result<Option<u8>> {
    let headers: [u8; 2048] = super::get_option(stream, libc::IPPROTO_TCP, libc::TCP_SAVED_SYN)?;
    Ok(match headers[0] >> 4 {
        4 => Some(headers[8]),
        6 => Some(headers[7]),
        _ => None,
    })
}

fn set_option<T>(socket: BorrowedFd<'_>, name: i32, value: &T) -> io::Result<()> {
    let (socket, size) = (socket.as_raw_fd(), size_of::<T>() as libc::socklen_t);
    let value = std::ptr::from_ref(value).cast();
    // SAFETY: the kernel only reads `value`, and no further than its size.
    match unsafe { libc::setsockopt(socket, libc::IPPROTO_TCP, name, value, size) } {
        ..0 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}
