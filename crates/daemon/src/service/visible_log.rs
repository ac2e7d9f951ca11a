//! Remembers which entries of the audit log each token with prefixes may see, so that a token which
//! polls the log reads only its own entries and the new ones.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use foldhash::HashMap;

use super::{Result, Service};
use crate::local_rules::{LogPage, StoreHandle};
use crate::model::{Actor, AuditEntry, PrefixList};

/// How many entries are read before the progress is kept, in case the client gives up.
const SCAN_STEP: usize = 10_000;
/// The most entries that one job of the store thread fetches.
const BATCH: usize = 256;
/// A list is made anew once it has doubled and grown by this much, to shed the dropped entries.
const SLACK: usize = 100_000;

type SharedList = Arc<tokio::sync::Mutex<VisibleIds>>;

/// The list of each token, by the actor's name.
#[derive(Default)]
pub struct VisibleLogs(Mutex<HashMap<String, SharedList>>);

/// The ids of the entries within some prefixes, rising. The log may since have dropped some.
#[derive(Default)]
struct VisibleIds {
    prefixes: Option<PrefixList>,
    ids: Vec<i64>,
    /// The id of the last entry that was looked at.
    scanned_to: i64,
    /// How many ids there were when the list was first complete.
    first_length: Option<usize>,
}

impl VisibleLogs {
    /// Forgets a deleted token.
    pub fn forget(&self, actor: &str) {
        self.lock().remove(actor);
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<String, SharedList>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl VisibleIds {
    async fn update(&mut self, store: &StoreHandle, actor: &Actor) -> Result<()> {
        let is_overgrown =
            (self.first_length).is_some_and(|first| self.ids.len() > 2 * first + SLACK);
        // The ids start again if the log was lost with a damaged database.
        let is_other_log = store.log_extent(i64::MAX).await?.newest < self.scanned_to;
        if is_overgrown || is_other_log || self.prefixes != actor.prefixes {
            *self = Self::default();
            self.prefixes = actor.prefixes.clone();
        }
        loop {
            let mark = |entry: AuditEntry| Some((entry.id, entry.is_visible_to(actor)));
            let marks = (store.read_log(LogPage::After(self.scanned_to), SCAN_STEP, mark)).await?;
            self.scanned_to = marks.last().map_or(self.scanned_to, |&(id, _)| id);
            (self.ids).extend(
                marks
                    .iter()
                    .filter_map(|&(id, is_own)| is_own.then_some(id)),
            );
            if marks.len() < SCAN_STEP {
                self.first_length.get_or_insert(self.ids.len());
                return Ok(());
            }
        }
    }

    fn batch(&self, page: LogPage) -> Vec<i64> {
        let ids = &self.ids;
        match page {
            LogPage::Before(id) => {
                let earlier = &ids[..ids.partition_point(|&it| it < id)];
                earlier.iter().rev().take(BATCH).copied().collect()
            }
            LogPage::After(id) => {
                let later = &ids[ids.partition_point(|&it| it <= id)..];
                later.iter().take(BATCH).copied().collect()
            }
        }
    }
}

impl Service {
    /// Reads entries from `page` on through `select`, until `limit` of them have passed it. It skips
    /// entries outside the actor's prefixes, but `select` must still hide what is not the actor's.
    pub(super) async fn read_log<T>(
        &self,
        actor: &Actor,
        mut page: LogPage,
        limit: usize,
        select: impl Fn(AuditEntry) -> Option<T>,
    ) -> Result<Vec<T>> {
        if !actor.is_scoped() {
            return self.store.read_log(page, limit, select).await;
        }
        let list = (self
            .visible_logs
            .lock()
            .entry(actor.name.clone())
            .or_default())
        .clone();
        let (mut list, mut found) = (list.lock().await, Vec::new());
        list.update(&self.store, actor).await?;
        while found.len() < limit {
            let ids = list.batch(page);
            let Some(&last) = ids.last() else { break };
            page = page.past(last);
            found.extend(
                self.store
                    .log_entries(ids)
                    .await?
                    .into_iter()
                    .filter_map(&select),
            );
        }
        found.truncate(limit);
        Ok(found)
    }
}
