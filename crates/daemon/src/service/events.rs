//! Follows the audit log as it grows.

use std::collections::VecDeque;
use std::sync::Arc;

use floodwall_api_types::LogEntry;
use futures_util::{Stream, StreamExt, stream};
use tokio::sync::broadcast::{self, error::RecvError};

use super::log::as_seen_by;
use super::shares::Lane;
use super::{Result, Service};
use crate::local_rules::LogPage;
use crate::model::{Actor, AuditEntry};

/// The entries that are read from the store at a time, for a follower that is catching up.
const PAGE: usize = 1000;

/// What a follower of the log is sent.
pub enum LogUpdate {
    /// Comes first, with the id of the entry after which the stream begins.
    Ready(i64),
    /// The follower fell behind. `lost` says whether the log has dropped entries that it missed.
    Behind {
        lost: bool,
    },
    Entry(LogEntry),
}

impl Service {
    /// Follows the log from the entry after `after`, or from now, until the daemon stops.
    pub async fn follow_log(
        self: Arc<Self>,
        actor: Actor,
        after: Option<i64>,
    ) -> Result<impl Stream<Item = LogUpdate>> {
        // Subscribing comes first, so that no entry falls between the stored and the live ones.
        let live = self.store.subscribe();
        let turn = self.shares.turn(&actor, Lane::Query).await;
        let extent = self.store.log_extent(after.unwrap_or(i64::MAX)).await?;
        drop(turn);
        let last = after.map_or(extent.newest, |id| id.min(extent.newest));
        let gap = (after.is_some() && !extent.is_whole).then_some(LogUpdate::Behind { lost: true });
        let follower = LogFollower {
            service: self.clone(),
            actor,
            live,
            last,
            is_behind: last < extent.newest,
            unsent: VecDeque::new(),
        };
        let entries = stream::unfold(follower, async |mut follower| {
            Some((follower.next().await?, follower))
        });
        let start = stream::iter([LogUpdate::Ready(last)].into_iter().chain(gap));
        Ok((start.chain(entries)).take_until(async move { self.stop.closed().await }))
    }
}

/// Reads from the store while it is behind, and then takes entries as they are written.
struct LogFollower {
    service: Arc<Service>,
    actor: Actor,
    live: broadcast::Receiver<Box<AuditEntry>>,
    /// The id of the last entry that was sent.
    last: i64,
    is_behind: bool,
    unsent: VecDeque<LogEntry>,
}

impl LogFollower {
    /// Returns `None` once the log cannot be read. The client can come back with its last id.
    async fn next(&mut self) -> Option<LogUpdate> {
        let (store, visible) = (&self.service.store, |entry| as_seen_by(&self.actor, entry));
        loop {
            if let Some(entry) = self.unsent.pop_front() {
                self.last = entry.id;
                return Some(LogUpdate::Entry(entry));
            }
            if self.is_behind {
                let _turn = self.service.shares.turn(&self.actor, Lane::Query).await;
                let page =
                    (self.service).read_log(&self.actor, LogPage::After(self.last), PAGE, visible);
                self.unsent = page.await.ok()?.into();
                self.is_behind = self.unsent.len() == PAGE;
                continue;
            }
            match self.live.recv().await {
                Ok(entry) => (self.unsent).extend(visible(*entry).filter(|new| new.id > self.last)),
                Err(RecvError::Closed) => return None,
                Err(RecvError::Lagged(_)) => {
                    (self.live, self.is_behind) = (store.subscribe(), true);
                    let lost = !store.log_extent(self.last).await.ok()?.is_whole;
                    return Some(LogUpdate::Behind { lost });
                }
            }
        }
    }
}
