//! Adds, deletes and expires the blackholes that are stored here.

mod detector;
mod index;

use std::net::IpAddr;
use std::time::Duration;

use floodwall_flowspec::Prefix;
use floodwall_rib::{BlackholeHolder, BlackholeParty, BlackholeSource};

use super::audit::{self, category_for};
use super::bounds::{check_comment, check_lifetime};
use super::{StoreHandle, StoreThread};
use crate::engine::BlackholeInfo;
use crate::model::{
    Actor, AuditEntry, DAEMON, LogCategory, LogEvent, RequestError, StoredBlackhole,
};
use crate::store::Write;
pub(super) use detector::{Deletions, DetectorBlackholes};
pub(super) use index::BlackholeIndex;

/// A blackhole to add, from any source but a neighbour.
pub struct NewBlackhole {
    pub prefix: Prefix,
    pub source: BlackholeSource,
    /// The next hop for neighbours that have none configured.
    pub next_hop: Option<IpAddr>,
    /// How long it lasts from now. With `None` it lasts until it is deleted.
    pub lifetime: Option<Duration>,
    /// `None` keeps the holder's earlier comment, and an empty comment removes it.
    pub comment: Option<String>,
    /// Lets the blackhole cover the address of a BGP session.
    pub force: bool,
}

impl NewBlackhole {
    fn check(&self) -> Result<(), RequestError> {
        check_lifetime("blackhole", self.lifetime)?;
        check_comment(self.comment.as_deref())
    }
}

impl StoreHandle {
    /// Adds or renews the actor's blackhole, and returns once it is on disk and in the kernel.
    /// Returns the hold that it renews, if any, and the blackholes that now cover its prefix.
    pub async fn add_blackhole(
        &self,
        actor: &Actor,
        new: NewBlackhole,
    ) -> Result<(Option<StoredBlackhole>, Vec<BlackholeInfo>), RequestError> {
        new.check()?;
        let actor = actor.clone();
        self.ask(move |thread| {
            let prefix = new.prefix;
            let renewed = thread.add_blackhole(&actor, new)?;
            Ok((renewed, thread.wait(thread.engine.blackholes_over(prefix))?))
        })
        .await
    }

    /// Returns the hold that [`add_blackhole`](Self::add_blackhole) would renew, and the blackhole
    /// as it would then be. It changes nothing.
    pub async fn try_blackhole(
        &self,
        actor: &Actor,
        new: NewBlackhole,
    ) -> Result<(Option<StoredBlackhole>, BlackholeInfo), RequestError> {
        new.check()?;
        let actor = actor.clone();
        self.ask(move |thread| {
            let (old, stored) = thread.check_blackhole(&actor, new)?;
            Ok((old, thread.wait(thread.engine.predict_blackhole(stored))?))
        })
        .await
    }

    /// Deletes the holds on `prefix` that `choose` picks from all that it has. Returns those,
    /// and the blackholes that still cover the prefix.
    pub async fn delete_blackhole(
        &self,
        actor: &Actor,
        prefix: Prefix,
        choose: impl FnOnce(Vec<BlackholeHolder>) -> Result<Vec<BlackholeHolder>, RequestError>
        + Send
        + 'static,
    ) -> Result<(Vec<StoredBlackhole>, Vec<BlackholeInfo>), RequestError> {
        let actor = actor.clone();
        self.ask(move |thread| {
            let covering = thread.wait(thread.engine.blackholes_over(prefix))?;
            let exact = covering.into_iter().filter(|it| it.prefix == prefix);
            let holds = Vec::from_iter(exact.flat_map(|it| it.holds));
            let chosen = choose(holds.iter().map(|(hold, _)| hold.holder.clone()).collect())?;
            let stored = holds.into_iter().filter_map(|(_, stored)| stored);
            let stored = Vec::from_iter(stored.filter(|it| chosen.contains(&it.holder)));
            let entries = stored
                .iter()
                .map(|it| change(&actor, LogEvent::Deleted, it));
            let writes = Vec::from_iter(stored.iter().map(Write::DeleteBlackhole));
            thread.commit(&writes, entries.collect())?;
            if stored.iter().any(StoredBlackhole::is_detectors) {
                thread.detector_blackholes.note_deletion(prefix, &actor);
            }
            thread.forget_blackholes(&stored)?;
            Ok((stored, thread.wait(thread.engine.blackholes_over(prefix))?))
        })
        .await
    }

    /// Logs that a request for a blackhole was refused.
    pub async fn log_refused_blackhole(&self, actor: &Actor, prefix: Prefix, error: &RequestError) {
        let mut entry = AuditEntry::new(LogCategory::Routine, &actor.name, LogEvent::Refused)
            .with_blackhole(prefix, &actor.blackhole_party())
            .with_detail(error.to_string());
        // The prefix's owner must not see this entry, which names another token and its prefixes.
        entry.destination.take_if(|it| !actor.covers(Some(*it)));
        let logged = self.ask(|thread| {
            thread.pending.push(entry);
            Ok(())
        });
        // This fails only if the store thread has ended.
        let _ = logged.await;
    }
}

impl StoreThread {
    /// Returns the actor's present hold, if any, and the one to store, unless that is refused.
    fn check_blackhole(
        &mut self,
        actor: &Actor,
        new: NewBlackhole,
    ) -> Result<(Option<StoredBlackhole>, StoredBlackhole), RequestError> {
        self.follow_clock();
        let holder = BlackholeHolder {
            party: actor.blackhole_party(),
            source: new.source,
        };
        let old = self.blackholes.get(&(new.prefix, holder.clone())).cloned();
        let comment = new.comment.or_else(|| old.as_ref()?.comment.clone());
        let stored = StoredBlackhole {
            prefix: new.prefix,
            holder,
            next_hop: new.next_hop,
            forced: new.force || old.as_ref().is_some_and(|old| old.forced),
            expires: new.lifetime.map(|span| self.clock.now().after(span)),
            comment: comment.filter(|text| !text.is_empty()),
            owner: actor.name.clone(),
            attack: None,
        };
        let refused = |cause: &dyn std::fmt::Display| {
            RequestError::Refused(format!("blackhole {} is refused: {cause}", stored.prefix))
        };
        (self.wait(self.engine.check_blackhole(&stored))?).map_err(|cause| refused(&cause))?;
        if let (None, Some(cause)) = (&old, self.why_no_room(&stored.holder.party)) {
            return Err(refused(&cause));
        }
        Ok((old, stored))
    }

    fn add_blackhole(
        &mut self,
        actor: &Actor,
        new: NewBlackhole,
    ) -> Result<Option<StoredBlackhole>, RequestError> {
        let (old, stored) = self.check_blackhole(actor, new)?;
        let event = match &old {
            None => Some(LogEvent::Added),
            Some(old) => (!is_plain_renewal(old, &stored)).then_some(LogEvent::Replaced),
        };
        if old.as_ref() != Some(&stored) {
            let entries = Vec::from_iter(event.map(|event| change(actor, event, &stored)));
            self.commit(&[Write::PutBlackhole(&stored)], entries)?;
            self.blackholes.insert(stored.clone());
            self.wait(self.engine.change_blackholes(Vec::new(), vec![stored]))?;
        }
        if event.is_none() {
            self.pending.renewed(actor);
        }
        Ok(old)
    }

    /// The RIB keeps customers to their limits, since their sessions count too.
    fn why_no_room(&self, party: &BlackholeParty) -> Option<String> {
        let (limit, key) = match party {
            BlackholeParty::Operator => (self.settings.max_rules, "rules"),
            BlackholeParty::Token(_) => (self.settings.max_token_rules, "token-rules"),
            BlackholeParty::Customer(_) | BlackholeParty::Detector => return None,
        };
        (self.blackholes.count(party) >= limit)
            .then(|| format!("{party} is at its limit of {limit} blackholes ([limits] {key})"))
    }

    pub(super) fn forget_blackholes(
        &mut self,
        gone: &[StoredBlackhole],
    ) -> Result<(), RequestError> {
        let keys = Vec::from_iter(gone.iter().map(StoredBlackhole::key));
        keys.iter().for_each(|key| self.blackholes.remove(key));
        self.wait(self.engine.change_blackholes(keys, Vec::new()))
    }

    /// Lifts expired blackholes, even if the disk cannot be written: a restart would skip them too.
    pub(super) fn expire_blackholes(&mut self) {
        let expired = self.blackholes.expired(self.clock.now());
        if expired.is_empty() || self.forget_blackholes(&expired).is_err() {
            return;
        }
        for entry in expired.iter().map(expiry) {
            audit::echo(&entry);
            self.pending.push(entry);
        }
        let writes = Vec::from_iter(expired.iter().map(Write::DeleteBlackhole));
        let _ = self.commit(&writes, Vec::new());
    }

    /// Moves expiries with a clock that was set by `step` milliseconds. A failed write is logged.
    pub(super) fn shift_blackholes(&mut self, step: i64) {
        let moved = self.blackholes.shift_expiries(step);
        if !moved.is_empty() {
            let writes = Vec::from_iter(moved.iter().map(Write::PutBlackhole));
            let _ = self.commit(&writes, Vec::new());
            let _ = self.wait(self.engine.change_blackholes(Vec::new(), moved));
        }
    }
}

/// Whether a change only repeats a blackhole or moves its expiry, which the log just counts.
fn is_plain_renewal(old: &StoredBlackhole, new: &StoredBlackhole) -> bool {
    let is_renewal = (old.expires.zip(new.expires))
        .is_some_and(|(before, after)| old.owner == new.owner || before <= after);
    old == new || is_renewal && (old.next_hop, old.forced) == (new.next_hop, new.forced)
}

fn expiry(blackhole: &StoredBlackhole) -> AuditEntry {
    let (party, owner) = (&blackhole.holder.party, &blackhole.owner);
    AuditEntry::new(
        category_for(*party != BlackholeParty::Operator),
        DAEMON,
        LogEvent::Expired,
    )
    .with_blackhole(blackhole.prefix, party)
    .with_detail(format!("last added by {owner}"))
    .caused_by(owner)
}

pub(super) fn change(actor: &Actor, event: LogEvent, blackhole: &StoredBlackhole) -> AuditEntry {
    let BlackholeHolder { party, source } = &blackhole.holder;
    let details = [
        (*party != actor.blackhole_party() && !blackhole.is_detectors())
            .then(|| format!("held by {party}")),
        (*source != BlackholeSource::Local).then(|| format!("from {source}")),
        blackhole.forced.then(|| "forced".to_owned()),
        blackhole.expires.map(|time| format!("until {time}")),
        (blackhole.comment.as_ref()).map(|text| format!("comment: {text}")),
    ];
    AuditEntry::new(category_for(actor.is_scoped()), &actor.name, event)
        .with_blackhole(blackhole.prefix, party)
        .with_detail(Vec::from_iter(details.into_iter().flatten()).join(", "))
}
