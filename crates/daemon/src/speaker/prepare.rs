//! The steps of a start or reload that can fail. They run before any session is touched.

use std::collections::HashSet;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};
use floodwall_dataplane::{PortBinder, tcp};
use rustix::io::Errno;
use tracing::info;

use super::listener::Listener;
use super::{DEFAULT_LISTEN, SessionSettings, socket};

/// Bound listeners and checked neighbours. Dropping it closes the sockets that it opened.
pub struct PreparedConfig {
    pub(super) listeners: Vec<Arc<Listener>>,
    pub(super) neighbors: Vec<SessionSettings>,
}

impl PreparedConfig {
    /// Reuses the `current` listeners that `listen` still names, and binds the other addresses.
    pub(super) fn new(
        current: &[Arc<Listener>],
        listen: Option<&[SocketAddr]>,
        neighbors: Vec<SessionSettings>,
        binder: &PortBinder,
    ) -> anyhow::Result<Self> {
        check_neighbors(&neighbors)?;
        let addresses = listen.unwrap_or(&DEFAULT_LISTEN).iter().copied();
        let addresses: Vec<_> = addresses.map(socket::canonical).collect();
        let mut listeners = Vec::new();
        for (index, &address) in addresses.iter().enumerate() {
            let mut earlier = addresses[..index].iter();
            if let Some(other) = earlier.find(|&&one| overlap(one, address)) {
                bail!("cannot listen for BGP on {address}: `listen` has {other} too");
            }
            let overlapping = current.iter().filter(|old| overlap(old.address, address));
            if let Some(kept) = overlapping.clone().find(|old| old.address == address) {
                listeners.push(kept.clone());
                continue;
            }
            let replaced: Vec<_> = overlapping.map(Arc::as_ref).collect();
            match Listener::bind(address, &replaced, binder) {
                Ok(listener) => {
                    (listener.secure(&neighbors))
                        .map_err(|error| explain_bind_error(address, &error))?;
                    listeners.push(Arc::new(listener));
                }
                // IPv4 was bound with the same port and privileges, so this host must lack IPv6.
                Err(error)
                    if listen.is_none()
                        && address.is_ipv6()
                        && error.kind() != ErrorKind::AddrInUse =>
                {
                    info!("listening for BGP over IPv4 only, as IPv6 is unavailable: {error}");
                }
                Err(error) => return Err(explain_bind_error(address, &error)),
            }
        }
        Ok(Self {
            listeners,
            neighbors,
        })
    }
}

/// Tries the passwords on spare sockets, since a kernel may lack TCP MD5 or room for so many keys.
fn check_neighbors(neighbors: &[SessionSettings]) -> anyhow::Result<()> {
    let (mut hosts, mut spares) = (HashSet::new(), [None, None]);
    for neighbor in neighbors {
        let host = neighbor.host();
        ensure!(hosts.insert(host), "neighbour {host} is configured twice");
        if let Some(password) = &neighbor.password {
            let failure = || format!("the kernel does not take the password of neighbour {host}");
            let spare = match &mut spares[usize::from(host.is_ipv6())] {
                Some(spare) => spare,
                empty => empty.insert(socket::new((host, 0).into()).with_context(failure)?),
            };
            (tcp::set_md5_key(spare.as_fd(), host, password.as_bytes()))
                .map_err(explain_key_error)
                .with_context(failure)?;
        }
    }
    Ok(())
}

fn explain_key_error(error: io::Error) -> anyhow::Error {
    match Errno::from_io_error(&error) {
        Some(Errno::NOMEM) => anyhow!("a socket has no room for more: raise net.core.optmem_max"),
        Some(Errno::NOPROTOOPT) => anyhow!("it was built without CONFIG_TCP_MD5SIG"),
        _ => error.into(),
    }
}

/// Whether both addresses could match one connection. Port 0 never does: it picks a new port.
fn overlap(one: SocketAddr, other: SocketAddr) -> bool {
    let is_wildcard = one.ip().is_unspecified() || other.ip().is_unspecified();
    let is_same_port = one.port() == other.port() && one.is_ipv4() == other.is_ipv4();
    one.port() != 0 && (one == other || is_same_port && is_wildcard)
}

fn explain_bind_error(address: SocketAddr, error: &io::Error) -> anyhow::Error {
    let cause = match error.kind() {
        ErrorKind::AddrInUse => "it is in use, so stop what listens there or change `listen`",
        ErrorKind::AddrNotAvailable => "this host has no such address, so change `listen`",
        ErrorKind::PermissionDenied => {
            "that port needs root or CAP_NET_BIND_SERVICE, so start the daemon with one or set `listen` to a port above 1023"
        }
        _ => &error.to_string(),
    };
    anyhow!("cannot listen for BGP on {address}: {cause}")
}
