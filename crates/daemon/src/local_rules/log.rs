//! Reads pages of the audit log, and subscribes to new entries.

use tokio::sync::broadcast;

use super::StoreHandle;
use crate::model::{AuditEntry, HistoryPosition, LogFilter, RequestError};
use crate::store::LogExtent;

/// The entries that are read at a time, so that a long search does not hold up changes.
const BATCH: usize = 1000;

/// Where a page begins, and which way it runs.
#[derive(Clone, Copy)]
pub enum LogPage {
    /// Newest first, from just before this id.
    Before(i64),
    /// Oldest first, from just after this id.
    After(i64),
}

impl LogPage {
    /// Returns the page that runs the same way from just past the entry `id`.
    pub fn past(self, id: i64) -> Self {
        match self {
            Self::Before(_) => Self::Before(id),
            Self::After(_) => Self::After(id),
        }
    }
}

impl StoreHandle {
    /// Reads entries from `page` on through `select`, until `limit` of them have passed it.
    pub async fn read_log<T>(
        &self,
        page: LogPage,
        limit: usize,
        select: impl Fn(AuditEntry) -> Option<T>,
    ) -> Result<Vec<T>, RequestError> {
        (self.search_log(&LogFilter::default(), page, limit, select)).await
    }

    /// Like [`read_log`](Self::read_log), but skips most of the entries that fail `filter`.
    pub async fn search_log<T>(
        &self,
        filter: &LogFilter,
        mut page: LogPage,
        limit: usize,
        select: impl Fn(AuditEntry) -> Option<T>,
    ) -> Result<Vec<T>, RequestError> {
        let mut found = Vec::new();
        while found.len() < limit {
            let filter = filter.clone();
            let batch = self.ask(move |thread| {
                thread.write_backlog();
                let batch = match page {
                    LogPage::Before(id) => thread.store.search_log(&filter, id, true, BATCH),
                    LogPage::After(id) => thread.store.search_log(&filter, id, false, BATCH),
                };
                batch.map_err(unreadable)
            });
            let batch = batch.await?;
            let Some(last) = batch.last() else { break };
            page = page.past(last.id);
            found.extend(batch.into_iter().filter_map(&select));
        }
        found.truncate(limit);
        Ok(found)
    }

    /// Returns the entries with these ids, in the same order, except those that the log has dropped.
    pub async fn log_entries(&self, ids: Vec<i64>) -> Result<Vec<AuditEntry>, RequestError> {
        (self.ask(move |thread| thread.store.entries_with(&ids).map_err(unreadable))).await
    }

    /// Returns up to `count` brief records of the rule with the id `rule`, newest first.
    pub async fn brief_records(
        &self,
        rule: String,
        before: HistoryPosition,
        count: usize,
    ) -> Result<Vec<(HistoryPosition, AuditEntry)>, RequestError> {
        self.ask(move |thread| {
            (thread.store.brief_records(&rule, before, count)).map_err(unreadable)
        })
        .await
    }

    /// Writes the engine's events, which otherwise wait for the next tick.
    pub async fn catch_up_log(&self) -> Result<(), RequestError> {
        self.ask(|thread| {
            (thread.pending).gather(&thread.settings.vocabulary, &thread.index.rules, false);
            thread.write_backlog();
            Ok(())
        })
        .await
    }

    /// Says how far the log goes, and whether it still has every entry after the entry `id`.
    pub async fn log_extent(&self, id: i64) -> Result<LogExtent, RequestError> {
        (self.ask(move |thread| thread.store.extent(id).map_err(unreadable))).await
    }

    /// Follows the log from now on. A receiver that lags finds what it missed with `read_log`.
    pub fn subscribe(&self) -> broadcast::Receiver<Box<AuditEntry>> {
        self.entries.subscribe()
    }
}

fn unreadable(error: impl std::fmt::Display) -> RequestError {
    RequestError::Storage(format!("the log cannot be read: {error}"))
}
