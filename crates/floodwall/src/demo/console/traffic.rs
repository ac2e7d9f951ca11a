//! Sends the packets of the flows from one test host to the other.

use std::collections::{BTreeSet, VecDeque};
use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use super::flows::Flow;
use crate::demo::hosts::{self, Host, UdpSource};

/// After a longer pause, such as Ctrl-Z, the missed packets are not sent.
const MAX_CATCH_UP: Duration = Duration::from_millis(200);

/// The sockets of the flows. They keep the hosts' namespaces alive.
pub struct Traffic {
    sources: Vec<Source>,
    /// These sockets are never read. They only prevent ICMP port unreachable errors.
    _sinks: Vec<UdpSocket>,
    sent_until: Duration,
}

struct Source {
    flow: &'static Flow,
    /// The next to send comes first.
    sockets: VecDeque<UdpSource>,
    /// The fraction of a packet that is carried over to the next tick.
    packets_due: f64,
}

impl Traffic {
    /// Creates a server and an outside host with the flows' addresses, and opens the sockets. The
    /// outside host also gets the addresses of the `routers`.
    pub fn create_hosts(
        flows: &'static [Flow],
        routers: &[Ipv4Addr],
    ) -> anyhow::Result<(Self, Host, Host)> {
        let targets = BTreeSet::from_iter(flows.iter().map(|flow| *flow.to.ip()));
        let senders = (flows.iter().flat_map(Flow::senders)).map(|it| *it.address.ip());
        let outside_ips = Vec::from_iter(routers.iter().copied().chain(senders));
        let (server, outside) = hosts::create(&Vec::from_iter(targets), &outside_ips)?;
        Ok((Self::new(flows, &outside, &server)?, server, outside))
    }

    fn new(flows: &'static [Flow], outside: &Host, server: &Host) -> anyhow::Result<Self> {
        let sources = flows.iter().map(|flow| {
            let sockets = flow.senders().map(|it| UdpSource::new(outside, &it));
            anyhow::Ok(Source {
                flow,
                sockets: sockets.collect::<Result<_, _>>()?,
                packets_due: 0.0,
            })
        });
        let targets = BTreeSet::from_iter(flows.iter().map(|flow| flow.to));
        let sinks = targets.into_iter().map(|target| server.bind_udp(target));
        Ok(Self {
            sources: sources.collect::<Result<_, _>>()?,
            _sinks: sinks.collect::<Result<_, _>>()?,
            sent_until: Duration::ZERO,
        })
    }

    /// Sends the packets that are due by `now`, the time since the demo's start.
    pub fn send_until(&mut self, now: Duration) -> anyhow::Result<()> {
        let span = now.saturating_sub(self.sent_until).min(MAX_CATCH_UP);
        self.sent_until = now;
        for source in &mut self.sources {
            source.packets_due += source.flow.rate(now.as_secs_f64()) * span.as_secs_f64();
            while source.packets_due >= 1.0 {
                source.sockets[0].send_to(source.flow.to)?;
                source.sockets.rotate_left(1);
                source.packets_due -= 1.0;
            }
        }
        Ok(())
    }
}
