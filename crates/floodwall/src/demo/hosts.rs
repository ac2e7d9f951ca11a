//! Test hosts: unnamed network namespaces, which last while a socket or a thread uses them.

use std::fs::File;
use std::net::{Ipv4Addr, SocketAddrV4, TcpListener, UdpSocket};
use std::os::fd::AsRawFd;
use std::thread;

use anyhow::{Context, anyhow};
use nix::net::if_::if_nametoindex;
use nix::sched::{CloneFlags, setns, unshare};
use rtnetlink::{Handle, LinkUnspec, LinkVeth};

use super::endpoints::Sender;

/// The server's end of the veth pair, which the daemon filters.
pub const SERVER_LINK: &str = "eth0";
const OUTSIDE_LINK: &str = "to-server";
/// All the demo's addresses are in 198.18.0.0/15.
const PREFIX_LENGTH: u8 = 15;
const IP_AND_UDP_HEADERS: usize = 28;

/// Creates the server and the outside host, with these addresses on a veth pair between them.
pub fn create(server_ips: &[Ipv4Addr], outside_ips: &[Ipv4Addr]) -> anyhow::Result<(Host, Host)> {
    let (server, outside) = (Host::new()?, Host::new()?);
    server.connect(SERVER_LINK, &outside, OUTSIDE_LINK)?;
    server.bring_up(SERVER_LINK, server_ips, PREFIX_LENGTH)?;
    outside.bring_up(OUTSIDE_LINK, outside_ips, PREFIX_LENGTH)?;
    Ok((server, outside))
}

/// Listens at a free TCP port, in this thread's network namespace.
pub fn listen(address: Ipv4Addr) -> anyhow::Result<TcpListener> {
    TcpListener::bind((address, 0)).with_context(|| format!("cannot listen at {address}"))
}

/// A network namespace.
pub struct Host(File);

impl Host {
    fn new() -> anyhow::Result<Self> {
        on_another_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)?;
            Ok(Self(File::open("/proc/thread-self/ns/net")?))
        })
        .context("cannot make a network namespace")
    }

    /// Runs `work` in this namespace, where the sockets and threads that it creates then stay.
    pub fn run<T: Send>(
        &self,
        work: impl FnOnce() -> anyhow::Result<T> + Send,
    ) -> anyhow::Result<T> {
        on_another_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET).context("cannot enter a test host")?;
            work()
        })
    }

    pub fn bind_udp(&self, address: SocketAddrV4) -> anyhow::Result<UdpSocket> {
        self.run(|| UdpSocket::bind(address).with_context(|| format!("cannot bind {address}")))
    }

    /// Gives the outside host one more address.
    pub fn add_address(&self, address: Ipv4Addr) -> anyhow::Result<()> {
        self.bring_up(OUTSIDE_LINK, &[address], PREFIX_LENGTH)
    }

    /// Joins this host to `other`, which is called `name`. The two addresses share a /30.
    pub fn link_to(
        &self,
        other: &Self,
        name: &str,
        [own, others]: [Ipv4Addr; 2],
    ) -> anyhow::Result<()> {
        let (own_end, other_end) = (format!("to-{name}"), format!("in-{name}"));
        self.connect(&own_end, other, &other_end)?;
        self.bring_up(&own_end, &[own], 30)?;
        other.bring_up(&other_end, &[others], 30)
    }

    /// Creates a veth pair, with the end `name` on this host and the end `other_name` on `other`.
    fn connect(&self, name: &str, other: &Self, other_name: &str) -> anyhow::Result<()> {
        self.configure(async |netlink| {
            let pair = LinkVeth::new(name, other_name).build();
            netlink.link().add(pair).execute().await?;
            let moved = LinkUnspec::new_with_name(other_name).setns_by_fd(other.0.as_raw_fd());
            Ok(netlink.link().set(moved.build()).execute().await?)
        })
        .context("cannot make a veth pair")
    }

    /// Adds addresses to a link, and sets it up.
    fn bring_up(
        &self,
        name: &str,
        addresses: &[Ipv4Addr],
        prefix_length: u8,
    ) -> anyhow::Result<()> {
        self.configure(async |netlink| {
            let index = if_nametoindex(name)?;
            for &address in addresses {
                let request = netlink.address().add(index, address.into(), prefix_length);
                request.execute().await?;
            }
            let up = LinkUnspec::new_with_index(index).up().build();
            Ok(netlink.link().set(up).execute().await?)
        })
        .with_context(|| format!("cannot bring up {name}"))
    }

    fn configure(
        &self,
        requests: impl AsyncFnOnce(Handle) -> anyhow::Result<()> + Send,
    ) -> anyhow::Result<()> {
        self.run(|| {
            crate::runtime()?.block_on(async {
                let (connection, netlink, _) = rtnetlink::new_connection()?;
                tokio::spawn(connection);
                requests(netlink).await
            })
        })
    }
}

/// A socket on a test host that sends UDP packets of one length.
pub struct UdpSource {
    socket: UdpSocket,
    payload: Vec<u8>,
}

impl UdpSource {
    pub fn new(host: &Host, sender: &Sender) -> anyhow::Result<Self> {
        Ok(Self {
            socket: host.bind_udp(sender.address)?,
            payload: vec![0; usize::from(sender.packet_length) - IP_AND_UDP_HEADERS],
        })
    }

    pub fn send_to(&self, server: SocketAddrV4) -> anyhow::Result<()> {
        (self.socket.send_to(&self.payload, server)).context("cannot send to the test server")?;
        Ok(())
    }
}

/// Entering a namespace moves the whole thread, so that is done on a temporary thread.
fn on_another_thread<T: Send>(
    work: impl FnOnce() -> anyhow::Result<T> + Send,
) -> anyhow::Result<T> {
    thread::scope(|scope| {
        let thread = thread::Builder::new().spawn_scoped(scope, work)?;
        (thread.join()).map_err(|_| anyhow!("a test host's thread has died"))?
    })
}
