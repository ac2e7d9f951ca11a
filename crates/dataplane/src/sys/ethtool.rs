//! Reads a driver's settings with the ethtool ioctl.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

const ETHTOOL_GCHANNELS: u32 = 0x3c;

/// Returns the largest and the current numbers of an interface's queues, as `ethtool -l` does.
pub fn channels(name: [u8; libc::IFNAMSIZ]) -> io::Result<[u32; 8]> {
    let socket = UnixDatagram::unbound()?;
    // A `struct ethtool_channels`: the command, and eight counts.
    let mut words = [ETHTOOL_GCHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
    // SAFETY: an `ifreq` holds only integers and raw pointers, for which zero is valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    request.ifr_name = name.map(|octet| octet as libc::c_char);
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    // SAFETY: the kernel reads `request`, and for this command writes only the nine `words`.
    match unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) } {
        ..0 => Err(io::Error::last_os_error()),
        _ => {
            let [_, counts @ ..] = words;
            Ok(counts)
        }
    }
}
