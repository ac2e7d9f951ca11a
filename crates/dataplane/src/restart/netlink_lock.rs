//! Implements the lock that allows one filtering daemon per network namespace.
//!
//! A file would not be seen from another mount namespace, and anybody can take the name of an
//! abstract socket. So the lock is a netlink socket in a distinctive set of multicast groups, one
//! of which needs `CAP_NET_ADMIN` to join. /proc lists the socket, and it closes with its process.

use std::time::{Duration, Instant};
use std::{fs, io, thread};

use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};

use crate::error::{Context, Error, Result};

/// The privileged group, and two that nothing is ever sent to.
const GROUPS: u32 = 1 << (libc::RTNLGRP_IPV4_MROUTE_R - 1)
    | 1 << (libc::RTNLGRP_NOP2 - 1)
    | 1 << (libc::RTNLGRP_NOP4 - 1);
/// How long to wait for the lock, since a killed daemon's helper outlives it by a moment.
const TIMEOUT: Duration = Duration::from_secs(2);
const MAX_BACKOFF_MICROS: u64 = 50_000;

pub struct NetlinkLock {
    socket: Socket,
    port: u32,
}

impl NetlinkLock {
    pub fn take() -> Result<Self> {
        let start = Instant::now();
        while start.elapsed() < TIMEOUT {
            let lock = Self::join().context("open a netlink socket")?;
            // Twice, since a listing can skip a socket when others close meanwhile.
            if !(lock.has_other_holder()? || lock.has_other_holder()?) {
                return Ok(lock);
            }
            // Two daemons that start at once see each other, so each backs off for a random time.
            drop(lock);
            thread::sleep(Duration::from_micros(fastrand::u64(..MAX_BACKOFF_MICROS)));
        }
        Err(Error::AlreadyRunning)
    }

    fn join() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        let port = socket.bind_auto()?.port_number();
        socket.bind(&SocketAddr::new(port, GROUPS))?;
        Ok(Self { socket, port })
    }

    fn has_other_holder(&self) -> Result<bool> {
        let table = fs::read_to_string("/proc/thread-self/net/netlink");
        let table = table.context("list netlink sockets in /proc")?;
        Ok(table.lines().any(|line| {
            matches!(line.split_whitespace().collect::<Vec<_>>()[..], [_, protocol, port, groups, ..]
                if protocol.parse() == Ok(NETLINK_ROUTE)
                    && u32::from_str_radix(groups, 16) == Ok(GROUPS)
                    && port.parse() != Ok(self.port))
        }))
    }
}

impl Drop for NetlinkLock {
    fn drop(&mut self) {
        // Leave the groups, as a child between fork and exec keeps the socket open. Closing is the
        // fallback if this fails.
        let _ = self.socket.bind(&SocketAddr::new(self.port, 0));
    }
}

#[cfg(test)]
mod tests {
    use floodwall_testkit::host::isolate;
    use rustix::thread::{CapabilitySet, capabilities, set_capabilities};

    use super::*;

    #[test]
    fn the_lock_cannot_be_held_without_privilege() {
        if !isolate() {
            return;
        }
        let unprivileged = thread::spawn(|| {
            let mut sets = capabilities(None).unwrap();
            sets.effective = CapabilitySet::empty();
            set_capabilities(None, sets).unwrap();
            NetlinkLock::join().err().map(|error| error.kind())
        });
        let error = unprivileged.join().unwrap();
        assert_eq!(error, Some(io::ErrorKind::PermissionDenied));
        assert!(NetlinkLock::take().is_ok());
    }
}
