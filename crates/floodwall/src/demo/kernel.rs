//! The demo with real packets, which cross between two test hosts and through the XDP filter.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::Context;
use floodwall_api_types::TrafficCount;
use rustix::thread::{CapabilitySet, capabilities};

use super::daemon::{self, ASN, Daemon};
use super::endpoints::{CUSTOMER, SERVER, reflectors};
use super::hosts::{self, SERVER_LINK, UdpSource};
use super::router::Router;
use super::scenario::{Arrivals, Network, Testbed, detect_table};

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
    let senders = reflectors().chain([CUSTOMER]).map(|it| *it.address.ip());
    let outside_ips = Vec::from_iter([ROUTER].into_iter().chain(senders));
    let (server, outside) = hosts::create(&[*SERVER.ip()], &outside_ips)?;
    let sources = reflectors().map(|it| UdpSource::new(&outside, &it));
    let network = Sockets {
        reflectors: sources.collect::<Result<_, _>>()?,
        customer: UdpSource::new(&outside, &CUSTOMER)?,
        server: server.bind_udp(SERVER)?,
    };
    network.server.set_read_timeout(Some(RECEIVE_TIMEOUT))?;
    let listener = outside.run(|| hosts::listen(ROUTER))?;
    let neighbor = listener.local_addr()?;
    let configuration = daemon::configuration(*SERVER.ip(), &[neighbor], Some(SERVER_LINK));
    let daemon = server.run(|| Daemon::start(&(configuration + &detect_table())))?;
    let hook = daemon.hook()?;
    let testbed = Testbed {
        router: Router::accept(&listener, ROUTER, ASN)?,
        daemon,
        network: Box::new(network),
    };
    Ok((testbed, hook))
}

/// The sockets that send and receive the traffic. They keep the hosts' namespaces alive.
struct Sockets {
    /// The next to send comes first.
    reflectors: VecDeque<UdpSource>,
    customer: UdpSource,
    server: UdpSocket,
}

impl Network for Sockets {
    fn burst(&mut self, flood: u64) -> anyhow::Result<Arrivals> {
        for _ in 0..flood {
            self.reflectors[0].send_to(SERVER)?;
            self.reflectors.rotate_left(1);
        }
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

    fn dropped(&self, daemon: &Daemon) -> anyhow::Result<TrafficCount> {
        let traffic = daemon.status()?.traffic;
        Ok(traffic.context("the daemon has no filter")?.dropped)
    }

    fn vectors(&self, daemon: &Daemon) -> anyhow::Result<Option<Vec<String>>> {
        Ok(daemon.attacks()?.pop().map(|attack| attack.vectors))
    }
}
