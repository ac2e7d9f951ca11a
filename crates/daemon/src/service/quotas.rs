//! Limits how many requests and changes each token makes in a minute.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::shares::{Lane, Turn};
use super::{Access, Result, Service};
use crate::model::{Actor, RequestError};

/// A quota refills evenly over this time, and may all be used at once.
const PERIOD: Duration = Duration::from_secs(60);
/// A refusal takes this long, so that a client which ignores it cannot keep the daemon busy.
const REFUSAL_TIME: Duration = Duration::from_millis(50);

/// What a quota counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Quota {
    Requests,
    Changes,
}

impl Quota {
    pub fn name(self) -> &'static str {
        match self {
            Self::Requests => "requests",
            Self::Changes => "changes",
        }
    }
}

/// One token's use of one quota.
#[derive(Clone, Copy)]
pub struct QuotaUse {
    pub admitted: u64,
    /// How often the quota had no room.
    pub exceeded: u64,
    /// When the quota will be full again: the theoretical arrival time of GCRA.
    full_at: Instant,
}

/// The use of each quota by each token, by the actor's name.
#[derive(Default)]
pub struct Quotas(Mutex<BTreeMap<(String, Quota), QuotaUse>>);

impl Quotas {
    /// Counts one use of a quota of `limit`, or returns how long it will be until there is room.
    fn spend(&self, actor: &str, quota: Quota, limit: u32, now: Instant) -> Option<Duration> {
        let mut all = self.lock();
        let used = all.entry((actor.into(), quota)).or_insert(QuotaUse {
            admitted: 0,
            exceeded: 0,
            full_at: now,
        });
        let full_at = used.full_at.max(now) + PERIOD / limit;
        if full_at > now + PERIOD {
            used.exceeded += 1;
            return Some(full_at - (now + PERIOD));
        }
        (used.full_at, used.admitted) = (full_at, used.admitted + 1);
        None
    }

    /// Returns each token's name with its use of each quota that it has used.
    pub fn all(&self) -> Vec<(String, Quota, QuotaUse)> {
        let all = self.lock();
        let row = |((actor, quota), used): (&(String, Quota), &QuotaUse)| {
            Some((Actor::token_in(actor)?.into(), *quota, *used))
        };
        all.iter().filter_map(row).collect()
    }

    /// Forgets a deleted token.
    pub fn forget(&self, actor: &str) {
        self.lock().retain(|(name, _), _| name != actor);
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<(String, Quota), QuotaUse>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Service {
    /// Counts a request against its token's quota. A protocol calls this once for each request,
    /// before it reads the rest of it.
    pub async fn admit(&self, actor: &Actor) -> Result<()> {
        self.spend_or_refuse(actor, Quota::Requests).await
    }

    /// Checks that the actor may write, counts a change, and waits for its turn.
    pub(super) async fn begin_change<'a>(
        &'a self,
        actor: &'a Actor,
        lane: Lane,
    ) -> Result<Turn<'a>> {
        Access::Writers.check(actor)?;
        self.spend_or_refuse(actor, Quota::Changes).await?;
        Ok(self.shares.turn(actor, lane).await)
    }

    /// Like [`begin_change`](Self::begin_change), but waits until the quota has room.
    pub(super) async fn wait_to_change<'a>(
        &'a self,
        actor: &'a Actor,
        lane: Lane,
    ) -> Result<Turn<'a>> {
        Access::Writers.check(actor)?;
        while let Some((_, wait)) = self.spend(actor, Quota::Changes).await {
            tokio::time::sleep(wait.max(REFUSAL_TIME)).await;
        }
        Ok(self.shares.turn(actor, lane).await)
    }

    async fn spend_or_refuse(&self, actor: &Actor, quota: Quota) -> Result<()> {
        let Some((limit, wait)) = self.spend(actor, quota).await else {
            return Ok(());
        };
        tokio::time::sleep(REFUSAL_TIME).await;
        let (name, things, seconds) = (&actor.name, quota.name(), wait.as_secs() + 1);
        Err(RequestError::OverQuota {
            cause: format!(
                "{name} is over its quota of {limit} {things} a minute ([limits] token-{things}): \
                 try again in {seconds} s"
            ),
            seconds,
        })
    }

    /// Counts one use of a token's quota, or returns its limit and the time until it has room.
    async fn spend(&self, actor: &Actor, quota: Quota) -> Option<(u32, Duration)> {
        if !actor.is_token {
            return None;
        }
        let limits = self.config.read().await.limits.clone();
        let limit = match quota {
            Quota::Requests => limits.token_requests,
            Quota::Changes => limits.token_changes,
        };
        let limit = u32::try_from(limit).unwrap_or(u32::MAX);
        Some((
            limit,
            (self.quotas).spend(&actor.name, quota, limit, Instant::now())?,
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quota_allows_a_minutes_worth_at_once_and_then_refills_evenly() {
        let (quotas, start) = (Quotas::default(), Instant::now());
        let spend = |seconds| {
            quotas.spend(
                "token a",
                Quota::Changes,
                6,
                start + Duration::from_secs(seconds),
            )
        };
        let admitted = |seconds| (0..20).filter(|_| spend(seconds).is_none()).count();
        assert_eq!(admitted(0), 6);
        assert_eq!(spend(3), Some(Duration::from_secs(7)));
        assert_eq!([10, 30, 3600].map(admitted), [1, 2, 6]);
    }
}
