//! Carries events from a neighbour's state machine to the engine, and UPDATEs back.
//!
//! It uses no socket, so the simulation runs it too.

use std::net::IpAddr;
use std::time::Instant;

use floodwall_bgp::{NeighborFsm, SessionEvent};
use futures_util::future::OptionFuture;

use super::backlog::{Backlog, EventBatch, NeighborEvent};
use super::outbox::{self, OutboxReceiver};

/// One neighbour's queues to and from the engine.
#[derive(Default)]
pub struct EngineLink {
    backlog: Backlog,
    /// `None` while there is no session.
    outbox: Option<OutboxReceiver>,
}

impl EngineLink {
    /// Whether events wait for the engine. No socket is read meanwhile, which bounds the backlog.
    pub fn has_backlog(&self) -> bool {
        !self.backlog.is_empty()
    }

    /// Takes the next batch of events for the engine's queue.
    pub fn take_batch(&mut self, neighbor: IpAddr) -> EventBatch {
        self.backlog.take(neighbor)
    }

    /// Ends the session if the engine has found that the neighbour passed its `max-routes`.
    pub fn enforce_max_routes(&self, now: Instant, fsm: &mut NeighborFsm) {
        if let Some(limit) = self.outbox.as_ref().and_then(|it| it.exceeded_max_routes()) {
            fsm.cease_for_max_routes(now, limit);
        }
    }

    /// Queues `event` for the engine. Each session gets an outbox of its own.
    pub fn push(&mut self, event: SessionEvent) {
        self.backlog.push(match event {
            SessionEvent::Up(session) => {
                let (outbox, receiver) = outbox::open();
                self.outbox = Some(receiver);
                NeighborEvent::Up(session, outbox)
            }
            SessionEvent::Down(_) => {
                self.outbox = None;
                NeighborEvent::Session(event)
            }
            _ => NeighborEvent::Session(event),
        });
    }

    /// Tells the engine that the neighbour is disabled.
    pub fn push_disabled(&mut self) {
        self.backlog.push(NeighborEvent::Disabled);
    }

    /// Gives `fsm` the engine's next messages if it has none left to write. Push its events first.
    pub fn refill(&mut self, now: Instant, fsm: &mut NeighborFsm) {
        if let Some(outbox) = &self.outbox
            && fsm.is_drained()
            && let Some((messages, made_room)) = outbox.take()
            && fsm.send_encoded(now, messages).is_ok()
            && made_room
        {
            self.backlog.push(NeighborEvent::OutboxReady);
        }
    }

    /// Waits until the engine may have written to the outbox. With no session it yields `None`.
    pub fn notified(&self) -> OptionFuture<impl Future<Output = ()>> {
        self.outbox.as_ref().map(OutboxReceiver::notified).into()
    }
}
