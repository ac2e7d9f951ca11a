//! Binds sockets to low ports for a process that has given up `CAP_NET_BIND_SERVICE`.

use std::io;
use std::net::{Shutdown, SocketAddr};
use std::os::fd::BorrowedFd;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, PoisonError};

use rustix::io::{Errno, retry_on_intr};
use rustix::process::{Pid, WaitOptions, waitpid};
use rustix::thread::{CapabilitySet, capabilities};

use super::{privilege, wire};
use crate::sys;

/// A handle to a child process that holds only `CAP_NET_BIND_SERVICE`. Clones share the child.
///
/// The default has no child, and binds with this process's own rights.
#[derive(Clone, Default)]
pub struct PortBinder(Option<Arc<Mutex<BinderProcess>>>);

struct BinderProcess {
    socket: UnixStream,
    process: Pid,
}

impl PortBinder {
    /// Starts the child if this process has the capability. Call it before any thread is started.
    ///
    /// The child binds only the addresses that `is_allowed` accepts.
    pub fn fork(is_allowed: impl Fn(SocketAddr) -> bool) -> io::Result<Self> {
        if !(capabilities(None)?.permitted).contains(CapabilitySet::NET_BIND_SERVICE) {
            return Ok(Self::default());
        }
        let (ours, theirs) = UnixStream::pair()?;
        let (socket, process) = sys::fork(ours, move || {
            let confined = (rustix::thread::set_name(c"port-binder").map_err(io::Error::from))
                .and_then(|()| privilege::keep_only(CapabilitySet::NET_BIND_SERVICE));
            match confined {
                // An error means that the parent has exited, or breaks the protocol.
                Ok(()) => while answer_request(&theirs, &is_allowed).is_ok() {},
                Err(error) => tracing::error!("the port binder cannot start: {error}"),
            }
        })?;
        let child = BinderProcess { socket, process };
        Ok(Self(Some(Arc::new(Mutex::new(child)))))
    }

    /// Binds `socket`, through the child if this process may not use the port.
    pub fn bind(&self, socket: BorrowedFd<'_>, address: SocketAddr) -> io::Result<()> {
        let child = match (rustix::net::bind(socket, &address), &self.0) {
            (Err(Errno::ACCESS), Some(child)) => child,
            (bound, _) => return Ok(bound?),
        };
        let child = child.lock().unwrap_or_else(PoisonError::into_inner);
        let (reply, _) = wire::send(&child.socket, &address, &[socket.try_clone_to_owned()?])
            .and_then(|()| wire::receive_reply(&child.socket))
            .map_err(|_| io::Error::other("the port binder has died, so restart the daemon"))?;
        let errno: Option<i32> = serde_json::from_slice(&reply)?;
        errno.map_or(Ok(()), |errno| Err(io::Error::from_raw_os_error(errno)))
    }
}

impl Drop for BinderProcess {
    fn drop(&mut self) {
        // These calls fail only if the child has already exited.
        let _ = self.socket.shutdown(Shutdown::Both);
        let _ = retry_on_intr(|| waitpid(Some(self.process), WaitOptions::empty()));
    }
}

/// Reads an address with a socket, and replies with the errno of the bind, if it failed.
fn answer_request(parent: &UnixStream, is_allowed: impl Fn(SocketAddr) -> bool) -> io::Result<()> {
    let (body, sockets) = wire::receive_with_descriptors(parent, wire::MAX_REQUEST_BYTES)?;
    let address = serde_json::from_slice(&body)?;
    let bound = match sockets.as_deref() {
        Some([socket]) if is_allowed(address) => rustix::net::bind(socket, &address),
        _ => Err(Errno::ACCESS),
    };
    wire::send(parent, &bound.err().map(Errno::raw_os_error), &[])
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;

    use rustix::net::{AddressFamily, SocketType, getsockname, socket};

    use super::*;

    #[test]
    fn only_an_allowed_address_is_bound() {
        let (ours, theirs) = UnixStream::pair().unwrap();
        let allowed: SocketAddr = "127.0.0.2:0".parse().unwrap();
        let ask = |address: &str| {
            let socket = socket(AddressFamily::INET, SocketType::STREAM, None).unwrap();
            let passed = [socket.as_fd().try_clone_to_owned().unwrap()];
            wire::send(&ours, &address, &passed).unwrap();
            answer_request(&theirs, |address| address == allowed).unwrap();
            let bound = SocketAddr::try_from(getsockname(&socket).unwrap()).unwrap();
            let reply = String::from_utf8(wire::receive_reply(&ours).unwrap().0).unwrap();
            format!("{reply} {}", bound.ip())
        };
        assert_eq!(ask("127.0.0.2:0"), "null 127.0.0.2");
        assert_eq!(ask("127.0.0.3:0"), format!("{} 0.0.0.0", libc::EACCES));
    }
}
