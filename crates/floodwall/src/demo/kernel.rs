//! The demo with real packets, which cross between two test hosts and through the XDP filter.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::time::Duration;

use anyhow::Context;
use floodwall_api_types::{Rule, TrafficCount};
use rustix::thread::{CapabilitySet, capabilities};

use super::daemon::Daemon;
use super::endpoints::{ATTACKER, CUSTOMER, SERVER};
use super::hosts::{self, SERVER_LINK, UdpSource};
use super::router::Router;
use super::scenario::{Arrivals, Network, Testbed};

const ROUTER: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 2);
/// A good packet that takes longer than this counts as lost.
const RECEIVE_TIMEOUT: Duration = Duration::from_secs(1);

/// Returns the capabilities that the test hosts and the filter need and this process lacks.
pub fn missing_capabilities() -> Vec<&'static str> {
    let mut missing = floodwall_dataplane::missing_capabilities();
    if !capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::SYS_ADMIN)) {
        missing.push("CAP_SYS_ADMIN");
    }
    missing
}

/// Creates the hosts, and starts the daemon on the server. Also returns the filter's hook.
pub fn set_up() -> anyhow::Result<(Testbed, String)> {
    let outside_ips = [ROUTER, *CUSTOMER.address.ip(), *ATTACKER.address.ip()];
    let (server, outside) = hosts::create(&[*SERVER.ip()], &outside_ips)?;
    let network = Sockets {
        attacker: UdpSource::new(&outside, &ATTACKER)?,
        customer: UdpSource::new(&outside, &CUSTOMER)?,
        server: server.bind_udp(SERVER)?,
    };
    network.server.set_read_timeout(Some(RECEIVE_TIMEOUT))?;
    let listener = outside.run(|| Ok(TcpListener::bind((ROUTER, 0))?))?;
    let neighbor = listener.local_addr()?;
    let daemon = server.run(|| Daemon::start(*SERVER.ip(), neighbor, Some(SERVER_LINK)))?;
    let hook = daemon.hook()?;
    let testbed = Testbed {
        router: Router::accept(&listener, ROUTER)?,
        daemon,
        network: Box::new(network),
    };
    Ok((testbed, hook))
}

/// The sockets that send and receive the traffic. They keep the hosts' namespaces alive.
struct Sockets {
    attacker: UdpSource,
    customer: UdpSource,
    server: UdpSocket,
}

impl Network for Sockets {
    fn burst(&mut self, flood: u64) -> anyhow::Result<Arrivals> {
        (0..flood).try_for_each(|_| self.attacker.send_to(SERVER))?;
        self.customer.send_to(SERVER)?;
        // The link keeps packets in order, so the good packet arrives after the whole flood.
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

    fn set_rules(&mut self, _: &[Rule]) -> anyhow::Result<()> {
        // The daemon has already installed the rules in the kernel.
        Ok(())
    }

    fn counter(&self, rule: &Rule) -> TrafficCount {
        TrafficCount {
            packets: rule.packets,
            bytes: rule.bytes,
        }
    }
}
