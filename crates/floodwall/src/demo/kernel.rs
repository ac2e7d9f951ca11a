//! The story with real packets, between two test hosts, through the filter in XDP.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, TcpListener, UdpSocket};
use std::time::Duration;

use anyhow::Context;
use rustix::thread::{CapabilitySet, capabilities};

use super::daemon::Daemon;
use super::hosts::Host;
use super::router::Router;
use super::story::{ATTACKER, Arrivals, CUSTOMER, Network, SERVER, Sender, Stage};
use floodwall_api_types::{Rule, TrafficCount};

const ROUTER: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 2);
/// All the story's addresses are in 198.18.0.0/15, which is kept for benchmarks (RFC 2544).
pub const PREFIX_LENGTH: u8 = 15;
pub const SERVER_LINK: &str = "eth0";
pub const OUTSIDE_LINK: &str = "to-server";
/// A good packet that takes longer than this is given up for lost.
const LONGEST_FLIGHT: Duration = Duration::from_secs(1);
pub const IP_AND_UDP_HEADERS: usize = 28;

/// The capabilities that the test hosts and the filter need, and this process lacks.
pub fn missing_capabilities() -> Vec<&'static str> {
    let mut missing = floodwall_dataplane::missing_capabilities();
    if !capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::SYS_ADMIN)) {
        missing.push("CAP_SYS_ADMIN");
    }
    missing
}

/// Makes the hosts, and starts the daemon on the server. Also gives the hook that it uses.
pub fn stage() -> anyhow::Result<(Stage, String)> {
    let (server, outside) = (Host::new()?, Host::new()?);
    server.connect(SERVER_LINK, &outside, OUTSIDE_LINK)?;
    server.bring_up(SERVER_LINK, &[*SERVER.ip()], PREFIX_LENGTH)?;
    let addresses = [ROUTER, *CUSTOMER.address.ip(), *ATTACKER.address.ip()];
    outside.bring_up(OUTSIDE_LINK, &addresses, PREFIX_LENGTH)?;

    let network = Sockets {
        attacker: Source::new(&outside, &ATTACKER)?,
        customer: Source::new(&outside, &CUSTOMER)?,
        server: bind(&server, SERVER)?,
    };
    network.server.set_read_timeout(Some(LONGEST_FLIGHT))?;
    let listener = outside.run(|| Ok(TcpListener::bind((ROUTER, 0))?))?;
    let neighbor = listener.local_addr()?;
    let daemon = server.run(|| Daemon::start(*SERVER.ip(), neighbor, Some(SERVER_LINK)))?;
    let hook = daemon.hook()?;
    let stage = Stage {
        router: Router::accept(&listener, ROUTER)?,
        daemon,
        network: Box::new(network),
    };
    Ok((stage, hook))
}

/// A UDP socket of `host`.
pub fn bind(host: &Host, address: SocketAddrV4) -> anyhow::Result<UdpSocket> {
    host.run(|| UdpSocket::bind(address).with_context(|| format!("cannot bind {address}")))
}

/// A sender's socket, and what it sends.
struct Source {
    socket: UdpSocket,
    payload: Vec<u8>,
}

impl Source {
    fn new(host: &Host, sender: &Sender) -> anyhow::Result<Self> {
        Ok(Self {
            socket: bind(host, sender.address)?,
            payload: vec![0; usize::from(sender.packet_length) - IP_AND_UDP_HEADERS],
        })
    }

    fn send(&self) -> anyhow::Result<()> {
        (self.socket.send_to(&self.payload, SERVER)).context("cannot send to the test server")?;
        Ok(())
    }
}

/// The ends of the traffic. They are what keeps the hosts in being.
struct Sockets {
    attacker: Source,
    customer: Source,
    server: UdpSocket,
}

impl Network for Sockets {
    fn burst(&mut self, flood: u64) -> anyhow::Result<Arrivals> {
        (0..flood).try_for_each(|_| self.attacker.send())?;
        self.customer.send()?;
        // The link keeps order, so once the good packet is in, no more of the flood will come.
        let mut arrivals = Arrivals::default();
        while arrivals.good == 0 {
            match self.server.recv_from(&mut [0]) {
                Ok((_, from)) if from == SocketAddr::V4(CUSTOMER.address) => arrivals.good += 1,
                Ok(_) => arrivals.flood += 1,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error).context("the test server cannot receive"),
            }
        }
        Ok(arrivals)
    }

    fn follow(&mut self, _: &[Rule]) -> anyhow::Result<()> {
        // The daemon has put them in the kernel itself.
        Ok(())
    }

    fn counter(&self, rule: &Rule) -> TrafficCount {
        TrafficCount {
            packets: rule.packets,
            bytes: rule.bytes,
        }
    }
}
