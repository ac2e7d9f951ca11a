//! A listening socket with TCP MD5 and TTL security, which passes connections to neighbours' tasks.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use floodwall_dataplane::{PortBinder, tcp};
use socket2::SockRef;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tracing::warn;

use super::{Monitor, SessionSettings, socket};
use crate::model::{LogLimit, Password};

const BACKLOG: u32 = 1024;
/// Running out of descriptors leaves the listener readable, so retrying at once would spin.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// The channel to each neighbour's task. It is `None` if the neighbour's password could not be set.
pub type TaskSenders = HashMap<IpAddr, Option<mpsc::Sender<TcpStream>>>;

/// A socket that listens for one IP version.
pub struct Listener {
    pub address: SocketAddr,
    socket: TcpListener,
    /// The TCP MD5 keys that are set on the socket.
    keys: Mutex<HashMap<IpAddr, Password>>,
}

impl Listener {
    /// Listens on `address`, even if that overlaps some of `replaced`, which are about to close.
    pub fn bind(address: SocketAddr, replaced: &[&Self], binder: &PortBinder) -> io::Result<Self> {
        let socket = socket::new(address)?;
        socket.set_reuseaddr(true)?;
        if address.is_ipv6() {
            SockRef::from(&socket).set_only_v6(true)?;
        }
        tcp::save_syns(socket.as_fd())?;
        // SO_REUSEPORT is on only while binding. Otherwise a second daemon could take the port too.
        let share = |shared| {
            (replaced.iter()).try_for_each(|old| SockRef::from(&old.socket).set_reuse_port(shared))
        };
        socket.set_reuseport(!replaced.is_empty())?;
        let socket = share(true)
            .and_then(|()| binder.bind(socket.as_fd(), address))
            .and_then(|()| socket.listen(BACKLOG));
        share(false)?;
        let socket = socket?;
        SockRef::from(&socket).set_reuse_port(false)?;
        Ok(Self {
            address: socket.local_addr()?,
            socket,
            keys: Mutex::default(),
        })
    }

    /// Replaces the socket's TCP MD5 keys and minimum TTL with those of `neighbors`.
    ///
    /// [`accept`](Self::accept) must not be running.
    pub fn secure(&self, neighbors: &[SessionSettings]) -> io::Result<()> {
        let same_version =
            (neighbors.iter()).filter(|one| one.host().is_ipv4() == self.address.is_ipv4());
        // A socket has one minimum TTL, so each accepted connection is checked again for its own.
        let least_ttl = same_version.clone().map(SessionSettings::least_ttl).min();
        let own_address = self.address.ip();
        socket::set_min_ttl(self.socket.as_fd(), own_address, least_ttl.unwrap_or(0))?;

        let wanted: HashMap<_, _> = same_version
            .filter_map(|one| Some((one.host(), one.password.as_ref()?)))
            .collect();
        let mut keys = self.keys.lock().unwrap_or_else(PoisonError::into_inner);
        for (host, _) in keys.extract_if(|host, _| !wanted.contains_key(host)) {
            tcp::set_md5_key(self.socket.as_fd(), host, &[])?;
        }
        let mut has_new_keys = false;
        for (host, password) in wanted {
            if keys.get(&host) != Some(password) {
                tcp::set_md5_key(self.socket.as_fd(), host, password.as_bytes())?;
                keys.insert(host, password.clone());
                has_new_keys = true;
            }
        }
        if has_new_keys {
            self.close_waiting()?;
        }
        Ok(())
    }

    /// Closes the connections in the accept queue, which may have been made without the new keys.
    fn close_waiting(&self) -> io::Result<()> {
        for _ in 0..=BACKLOG {
            match SockRef::from(&self.socket).accept() {
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) if error.kind() != ErrorKind::ConnectionAborted => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    /// Accepts forever. Connections from addresses not in `senders` are closed and counted.
    pub async fn accept(self: Arc<Self>, senders: TaskSenders, monitor: Monitor) {
        let (mut refusals, mut errors) = (LogLimit::default(), LogLimit::default());
        loop {
            match self.socket.accept().await {
                Ok((stream, from)) => {
                    let from = from.ip().to_canonical();
                    let why = match senders.get(&from) {
                        Some(Some(task)) if task.try_send(stream).is_ok() => continue,
                        Some(Some(_)) => "has too many waiting already",
                        Some(None) => "has a password that could not be set",
                        None => {
                            monitor.count_unknown_connection();
                            "is not a configured neighbour"
                        }
                    };
                    if let Some(omissions) = refusals.admit(Instant::now()) {
                        warn!("closed a BGP connection from {from}, which {why}{omissions}");
                    }
                }
                Err(error) => {
                    if let Some(omissions) = errors.admit(Instant::now()) {
                        warn!("cannot accept a BGP connection: {error}{omissions}");
                    }
                    tokio::time::sleep(PAUSE_AFTER_ERROR).await;
                }
            }
        }
    }
}
