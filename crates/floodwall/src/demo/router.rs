//! A minimal BGP neighbour for the demo's daemon, which announces, withdraws and receives rules.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::time::Instant;
use std::{iter, slice};

use anyhow::{Context, bail, ensure};
use floodwall_bgp::AddressFamily::{Flow, Ipv4};
use floodwall_bgp::{
    AsPath, ConnectionSide, FamilySet, NeighborConfig, NeighborFsm, PathAttributes, SessionEvent,
    Update,
};
use floodwall_flowspec::{Family, Rule};

use super::daemon::ASN;
use super::{STEP_TIMEOUT, wait_for};

/// The neighbour's end of an established session.
pub struct Router {
    session: NeighborFsm,
    stream: TcpStream,
    /// The AS path of its rules, which is empty if it is in the daemon's AS.
    as_path: AsPath,
}

impl Router {
    /// Waits for the daemon to connect to `listener`, and establishes the session.
    pub fn accept(listener: &TcpListener, router_id: Ipv4Addr, asn: u32) -> anyhow::Result<Self> {
        listener.set_nonblocking(true)?;
        let (stream, _) = wait_for("the daemon to dial", || match listener.accept() {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            accepted => Ok(Some(accepted?)),
        })?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(STEP_TIMEOUT))?;
        let families = FamilySet::from_iter([Ipv4, Flow(Family::Flow4), Flow(Family::Flow6)]);
        let config = NeighborConfig {
            // A hold time of zero turns keepalives off, so the session can idle between steps.
            hold_time: 0,
            passive: true,
            ..NeighborConfig::new(asn, router_id, ASN, families)
        };
        let session = NeighborFsm::new(config, Instant::now(), 0);
        let as_path = (asn != ASN).then(|| AsPath::sequence([asn]));
        let mut router = Self {
            session,
            stream,
            as_path: as_path.unwrap_or_default(),
        };
        router.open().context("the BGP session did not come up")?;
        Ok(router)
    }

    pub fn announce(&mut self, rule: &Rule) -> anyhow::Result<()> {
        let attributes = PathAttributes {
            as_path: self.as_path.clone(),
            rule: rule.attributes.clone(),
            ..PathAttributes::default()
        };
        (self.session).announce(Instant::now(), &attributes, slice::from_ref(&rule.nlri))?;
        self.flush()
    }

    pub fn withdraw(&mut self, rule: &Rule) -> anyhow::Result<()> {
        (self.session).withdraw(Instant::now(), slice::from_ref(&rule.nlri))?;
        self.flush()
    }

    /// Returns the UPDATEs received since the last call, or `None` once the session has ended.
    pub fn receive_updates(&mut self) -> anyhow::Result<Option<Vec<Update>>> {
        let mut input = Vec::new();
        self.stream.set_nonblocking(true)?;
        let read = self.stream.read_to_end(&mut input);
        self.stream.set_nonblocking(false)?;
        if !read.is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
            return Ok(None);
        }
        if !input.is_empty() {
            (self.session).handle_input(Instant::now(), ConnectionSide::Accepted, &input);
        }
        let events = iter::from_fn(|| self.session.poll_event());
        let updates = events.filter_map(|event| match event {
            SessionEvent::Update(update) => Some(update),
            _ => None,
        });
        Ok(Some(updates.collect()))
    }

    fn open(&mut self) -> anyhow::Result<()> {
        let accepted = self.session.handle_accepted(Instant::now());
        ensure!(accepted.is_ok(), "the connection was not wanted");
        let mut buffer = [0; 4096];
        while self.session.session().is_none() {
            self.flush()?;
            let count = self.stream.read(&mut buffer)?;
            ensure!(count > 0, "the daemon hung up");
            (self.session).handle_input(Instant::now(), ConnectionSide::Accepted, &buffer[..count]);
            if let Some(error) = self.session.last_error() {
                bail!("{error}");
            }
        }
        self.flush()
    }

    fn flush(&mut self) -> anyhow::Result<()> {
        let output = self.session.output(ConnectionSide::Accepted);
        (self.stream.write_all(output)).context("the BGP session is lost")?;
        (self.session).handle_written(Instant::now(), ConnectionSide::Accepted, output.len());
        Ok(())
    }
}
