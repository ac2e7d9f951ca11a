//! Listens for netlink notifications of changes to interfaces and routes.

use std::collections::HashSet;
use std::io;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use floodwall_flowspec::Prefix;
use netlink_packet_core::{NLM_F_REPLACE, NetlinkBuffer};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::sockopt;

use super::{DATAGRAM, address, attribute, is_own_port, messages, receive};
use crate::error::{Context, Result};

/// The shortest time between two calls of `wake`, however fast routes change.
const WAKE_INTERVAL: Duration = Duration::from_millis(250);
/// Datagrams read before the thread looks at the clock again.
const BATCH: usize = 1024;
const QUEUE_OCTETS: usize = 2 << 20;
/// More than a full queue holds: the kernel doubles its size, and a datagram takes 256 or more.
const QUEUE_DATAGRAMS: usize = 2 * QUEUE_OCTETS / 256;
/// From linux/rtnetlink.h, since the libc crate lacks these.
const RTM_NEWCHAIN: u16 = 100;
const RTM_GETCHAIN: u16 = 102;
const RTM_NEWNEXTHOP: u16 = 104;
const RTM_DELNEXTHOP: u16 = 105;
const GROUPS: [u32; 9] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_TC,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV6_RULE,
    libc::RTNLGRP_NEXTHOP,
];
const LINKS: u8 = 1;
const ROUTES: u8 = 2;
const OWN_NETWORKS: u8 = 4;
const EVERYTHING: u8 = LINKS | ROUTES | OWN_NETWORKS;
/// The size of `struct rtmsg`.
const ROUTE_HEADER: usize = 12;

/// The bits and length of each prefix that is known to be delivered to this host.
#[derive(Default)]
struct OwnNetworks(Mutex<HashSet<(u128, u8)>>);

impl OwnNetworks {
    fn lock(&self) -> MutexGuard<'_, HashSet<(u128, u8)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns whether a route's notification may change what is delivered to this host. When one
    /// route replaces another, the kernel announces only the new one.
    fn are_affected_by(&self, message: &NetlinkBuffer<&[u8]>) -> bool {
        let Some((header, attributes)) = message.payload().split_first_chunk::<ROUTE_HEADER>()
        else {
            return true;
        };
        let &[_, length, _, _, _, _, _, kind, ..] = header;
        let destination = attribute(attributes, libc::RTA_DST).and_then(address);
        let prefix = (destination.map_or(0, Prefix::bits_of), length);
        matches!(
            kind,
            libc::RTN_LOCAL | libc::RTN_BROADCAST | libc::RTN_ANYCAST
        ) || message.flags() & NLM_F_REPLACE != 0 && self.lock().contains(&prefix)
    }
}

/// What other processes have changed in the kernel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NetlinkChanges {
    /// An interface appeared, changed or disappeared, or lost a qdisc or a tc filter.
    pub links: bool,
    /// Routes, addresses or policy rules may have changed.
    pub routes: bool,
    /// The destinations that are delivered to this host may have changed. Listing them makes the
    /// kernel walk whole tables, so ordinary routes and nexthops do not set this.
    pub own_networks: bool,
}

/// A thread that listens for [`NetlinkChanges`], until this is dropped.
pub struct NetlinkWatcher {
    pending: Arc<AtomicU8>,
    own: Arc<OwnNetworks>,
    /// The thread ends when the socket closes.
    running: Option<(UnixStream, JoinHandle<()>)>,
}

impl NetlinkWatcher {
    /// Listens in the caller's network namespace. After a change it calls `wake`, which must not
    /// block, at most four times a second and not again until [`take`](Self::take) is called.
    pub fn start(wake: impl Fn() + Send + 'static) -> Result<Self> {
        let pending = Arc::new(AtomicU8::new(0));
        let own = Arc::new(OwnNetworks::default());
        let start = || {
            let own = Arc::clone(&own);
            let (socket, pending) = (subscribe()?, Arc::clone(&pending));
            let (stop, stopped) = UnixStream::pair()?;
            let thread = thread::Builder::new().name("watcher".into());
            let thread = thread.spawn(move || listen(&socket, &stopped, &pending, &own, wake))?;
            io::Result::Ok((stop, thread))
        };
        let running = Some(start().context("report changes to links and routes")?);
        Ok(Self {
            pending,
            own,
            running,
        })
    }

    /// Sets the prefixes, as bits and a length, whose replacement by another route is a change of
    /// [`own_networks`](NetlinkChanges::own_networks).
    pub fn set_own_networks(&self, networks: Vec<(u128, u8)>) {
        *self.own.lock() = networks.into_iter().collect();
    }

    /// Returns what has changed since the last call.
    pub fn take(&self) -> NetlinkChanges {
        let pending = self.pending.swap(0, Ordering::AcqRel);
        NetlinkChanges {
            links: pending & LINKS != 0,
            routes: pending & ROUTES != 0,
            own_networks: pending & OWN_NETWORKS != 0,
        }
    }
}

impl Drop for NetlinkWatcher {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            // A panic in `wake` has been printed already.
            let _ = thread.join();
        }
    }
}

/// Joins the notification groups. A notification only prompts a query, so its sender is unchecked.
fn subscribe() -> io::Result<Socket> {
    let mut socket = Socket::new(NETLINK_ROUTE)?;
    socket.bind_auto()?;
    sockopt::set_socket_recv_buffer_size_force(&socket, QUEUE_OCTETS)
        .or_else(|_| sockopt::set_socket_recv_buffer_size(&socket, QUEUE_OCTETS))?;
    for group in GROUPS {
        socket.add_membership(group)?;
    }
    Ok(socket)
}

fn listen(
    socket: &Socket,
    stopped: &UnixStream,
    pending: &AtomicU8,
    own: &OwnNetworks,
    wake: impl Fn(),
) {
    let mut buffer = Vec::with_capacity(DATAGRAM);
    let (mut changed, mut quiet_until) = (0, Instant::now());
    loop {
        let left = quiet_until.saturating_duration_since(Instant::now());
        let timeout = Timespec::try_from(left).ok().filter(|_| changed != 0);
        let mut waiting = [
            PollFd::new(stopped, PollFlags::IN),
            PollFd::new(socket, PollFlags::IN),
        ];
        if poll(&mut waiting, timeout.as_ref()).is_ok() && !waiting[0].revents().is_empty() {
            return;
        }
        changed |= drain(socket, &mut buffer, own);
        if changed != 0 && Instant::now() >= quiet_until {
            if pending.fetch_or(std::mem::take(&mut changed), Ordering::AcqRel) == 0 {
                wake();
            }
            quiet_until = Instant::now() + WAKE_INTERVAL;
        }
    }
}

fn drain(socket: &Socket, buffer: &mut Vec<u8>, own: &OwnNetworks) -> u8 {
    let mut changed = 0;
    for _ in 0..BATCH {
        match receive(socket, buffer, libc::MSG_DONTWAIT) {
            Ok(()) => {}
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
            // An overrun: anything may have been lost. The kernel reports it once and keeps
            // dropping until the queue is empty, so empty the queue before reporting a change.
            Err(_) => {
                discard_queue(socket, buffer);
                return EVERYTHING;
            }
        }
        for message in messages(buffer).filter(|message| !is_own_port(message.port_number())) {
            changed |= changes_in(&message, own);
        }
    }
    changed
}

fn changes_in(message: &NetlinkBuffer<&[u8]>, own: &OwnNetworks) -> u8 {
    match message.message_type() {
        // IPv4 routes are removed with their interface, with no notification.
        libc::RTM_NEWLINK | libc::RTM_DELLINK => EVERYTHING,
        libc::RTM_DELQDISC | libc::RTM_DELTFILTER => LINKS,
        libc::RTM_NEWQDISC..=libc::RTM_GETACTION | RTM_NEWCHAIN..=RTM_GETCHAIN => 0,
        libc::RTM_NEWROUTE | libc::RTM_DELROUTE if !own.are_affected_by(message) => ROUTES,
        RTM_NEWNEXTHOP | RTM_DELNEXTHOP => ROUTES,
        _ => ROUTES | OWN_NETWORKS,
    }
}

#[cfg(feature = "testing")]
pub(super) fn decode(message: &NetlinkBuffer<&[u8]>) -> u8 {
    changes_in(message, &OwnNetworks::default())
}

fn discard_queue(socket: &Socket, buffer: &mut Vec<u8>) {
    for _ in 0..QUEUE_DATAGRAMS {
        let received = receive(socket, buffer, libc::MSG_DONTWAIT);
        if received.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use floodwall_testkit::e2e::{ensure, eventually};
    use floodwall_testkit::host::{ip, isolate, tc};

    use super::*;

    #[test]
    fn a_change_that_follows_an_overrun_is_reported() {
        if !isolate() {
            return;
        }
        let (socket, mut buffer) = (subscribe().unwrap(), Vec::with_capacity(DATAGRAM));
        sockopt::set_socket_recv_buffer_size(&socket, 0).unwrap();
        for host in 0..16 {
            ip(&format!("route add blackhole 192.0.2.{host}"));
        }
        assert_eq!(
            drain(&socket, &mut buffer, &OwnNetworks::default()),
            EVERYTHING
        );
        ip("link set lo mtu 9000");
        assert_eq!(
            drain(&socket, &mut buffer, &OwnNetworks::default()),
            EVERYTHING
        );
    }

    #[test]
    fn the_loss_of_a_tc_hook_is_reported_and_other_uses_of_tc_are_not() {
        if !isolate() {
            return;
        }
        let (socket, mut buffer) = (subscribe().unwrap(), Vec::with_capacity(DATAGRAM));
        tc("qdisc add dev lo clsact");
        drain(&socket, &mut buffer, &OwnNetworks::default());
        for (words, changed) in [
            ("filter add dev lo ingress u32 match u32 0 0", 0),
            ("filter del dev lo ingress", LINKS),
            ("qdisc del dev lo clsact", LINKS),
        ] {
            tc(words);
            assert_eq!(
                drain(&socket, &mut buffer, &OwnNetworks::default()),
                changed,
                "{words}"
            );
        }
    }

    #[test]
    fn only_routes_that_deliver_to_this_host_or_replace_one_change_its_own_networks() {
        if !isolate() {
            return;
        }
        let (socket, mut buffer) = (subscribe().unwrap(), Vec::with_capacity(DATAGRAM));
        let own = OwnNetworks::default();
        for network in ["192.0.2.0", "2001:db8::"] {
            own.lock()
                .insert((Prefix::bits_of(network.parse().unwrap()), 31));
        }
        // Loopback gets its IPv6 address and route a moment after it comes up.
        let is_ready = || ip("-6 route show table local").contains("::1");
        eventually(|| ensure(is_ready(), "loopback has no IPv6 route"));
        drain(&socket, &mut buffer, &own);
        for (words, is_own) in [
            ("route add 198.51.100.0/24 dev lo table 10", false),
            ("route replace blackhole 198.51.100.0/24 table 10", false),
            ("route del 198.51.100.0/24 table 10", false),
            ("route add 2001:db8:1::/48 dev lo table 10", false),
            ("route replace blackhole 2001:db8:1::/48 table 10", false),
            ("nexthop add id 1 blackhole", false),
            ("nexthop del id 1", false),
            ("route add local 192.0.2.0/31 dev lo table 10", true),
            ("route replace blackhole 192.0.2.0/31 table 10", true),
            ("route add local 2001:db8::/31 dev lo table 10", true),
            ("route replace blackhole 2001:db8::/31 table 10", true),
            ("route add broadcast 203.0.113.255 dev lo table 10", true),
            ("route del broadcast 203.0.113.255 dev lo table 10", true),
            ("address add 203.0.113.1 dev lo", true),
            ("rule add priority 2000 lookup local", true),
        ] {
            ip(words);
            let expected = ROUTES | if is_own { OWN_NETWORKS } else { 0 };
            assert_eq!(drain(&socket, &mut buffer, &own), expected, "{words}");
        }
    }
}
