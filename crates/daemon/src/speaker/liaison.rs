//! What passes between one neighbour's state machine and the engine. It has no socket or clock.

use std::future::pending;
use std::time::Instant;

use floodwall_bgp::{NeighborFsm, SessionEvent};

use super::Report;
use super::backlog::Backlog;
use super::outbox::{self, Collector};

#[derive(Default)]
pub struct Liaison {
    /// Nothing is read until it is empty.
    pub backlog: Backlog,
    /// The session's end of its outbox.
    collector: Option<Collector>,
}

impl Liaison {
    /// Ends the session if the engine has found that it has too many routes.
    pub fn limit_routes(&self, now: Instant, neighbor: &mut NeighborFsm) {
        if let Some(limit) = self.collector.as_ref().and_then(Collector::exceeded_routes) {
            neighbor.cease_for_max_routes(now, limit);
        }
    }

    /// Puts `event` in the backlog. A session's outbox opens and closes with it.
    pub fn report(&mut self, event: SessionEvent) {
        self.backlog.push(match event {
            SessionEvent::Up(session) => {
                let (outbox, collector) = outbox::open();
                self.collector = Some(collector);
                Report::Up(session, outbox)
            }
            SessionEvent::Down(_) => {
                self.collector = None;
                Report::SessionEvent(event)
            }
            _ => Report::SessionEvent(event),
        });
    }

    /// Gives `neighbor` more to write if it has nothing. Its events must be reported first.
    pub fn refill(&mut self, now: Instant, neighbor: &mut NeighborFsm) {
        if let Some(collector) = &self.collector
            && neighbor.is_drained()
            && let Some((messages, made_room)) = collector.take()
            && neighbor.send_encoded(now, messages).is_ok()
            && made_room
        {
            self.backlog.push(Report::Room);
        }
    }

    /// Waits until the engine may have sent something.
    pub async fn arrival(&self) {
        match &self.collector {
            Some(collector) => collector.arrival().await,
            None => pending().await,
        }
    }
}
