//! Sends the packets of the flows from one test host to the other.

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::time::Duration;

use super::flows::Flow;
use crate::demo::hosts::{Host, UdpSource};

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
    socket: UdpSource,
    /// The fraction of a packet that is carried over to the next tick.
    packets_due: f64,
}

impl Traffic {
    /// Opens the sockets, on hosts that have the flows' addresses.
    pub fn new(flows: &'static [Flow], outside: &Host, server: &Host) -> anyhow::Result<Self> {
        let sources = flows.iter().map(|flow| {
            anyhow::Ok(Source {
                flow,
                socket: UdpSource::new(outside, &flow.from)?,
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
                source.socket.send_to(source.flow.to)?;
                source.packets_due -= 1.0;
            }
        }
        Ok(())
    }
}
