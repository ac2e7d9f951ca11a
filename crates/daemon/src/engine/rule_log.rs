//! Logs the rules that do not take effect, and feeds the audit log. No neighbour can flood either.

use std::net::IpAddr;
use std::time::Instant;

use floodwall_bgp::SessionEvent;
use floodwall_flowspec::{Nlri, Prefix};
use floodwall_rib::{
    BlackholeEvent, BlackholeHolder, BlackholeRefusal, BlackholeSource, Path, PathChange,
    PathState, PathStatus, RuleId, WithheldReason,
};
use floodwall_syntax::Vocabulary;
use tracing::warn;

use super::audit_collector::{AuditCollector, UnlistedEvents};
use crate::enforcer::UnenforcedReason;
use crate::model::{LogEvent, LogLimit};

/// Logs a line for each of the first rules in a period, and only counts the rest.
pub struct RuleLog {
    pub vocabulary: Vocabulary,
    audit: AuditCollector,
    limit: LogLimit,
    /// The latest events, if the audit log had no room for them.
    omitted: Option<UnlistedEvents>,
}

impl RuleLog {
    pub fn new(vocabulary: Vocabulary, audit: AuditCollector) -> Self {
        Self {
            vocabulary,
            audit,
            limit: LogLimit::default(),
            omitted: None,
        }
    }

    /// Records a neighbour's change to a rule, in the audit log only.
    pub fn received(&mut self, nlri: &Nlri, path: &Path, change: PathChange) {
        let event = match change {
            PathChange::Added => LogEvent::Added,
            PathChange::Replaced => LogEvent::Replaced,
            PathChange::Accepted => LogEvent::Accepted,
            PathChange::Withdrawn => LogEvent::Withdrawn,
        };
        self.record(nlri, path, event, |_| None);
    }

    /// Logs a path that the RIB does not use. `status` is called only if something is written.
    pub fn unusable(&mut self, nlri: &Nlri, path: &Path, status: &dyn Fn() -> PathStatus) {
        let event = match path.unusable_state() {
            Some(PathState::Invalid) => LogEvent::Invalid,
            Some(PathState::Refused) => LogEvent::Refused,
            _ => LogEvent::Unenforced,
        };
        self.record(nlri, path, event, |_| status().reason);
        self.warn(nlri, path, |_| {
            let PathStatus { state, reason } = status();
            format!("{state}: {}", reason.unwrap_or_default())
        });
    }

    /// Logs a path that the filter rejected.
    pub fn unenforced(&mut self, nlri: &Nlri, path: &Path, reason: &UnenforcedReason) {
        let explain = |words: &Vocabulary| reason.explain(&words.declared);
        self.record(nlri, path, LogEvent::Unenforced, |words| {
            Some(explain(words))
        });
        self.warn(nlri, path, |words| {
            format!("{}: {}", PathState::Unenforced, explain(words))
        });
    }

    /// Logs a path that is not sent to a neighbour.
    pub fn withheld(&mut self, nlri: &Nlri, path: &Path, neighbor: IpAddr, why: WithheldReason) {
        self.warn(nlri, path, |words| {
            format!("withheld from {neighbor}: {}", why.explain(&words.declared))
        });
    }

    /// Puts a session's start or end in the audit log. The speaker has logged its own line.
    pub fn session(&self, neighbor: IpAddr, event: &SessionEvent) {
        let (event, detail) = match event {
            SessionEvent::Up(session) => (LogEvent::SessionUp, session.families.to_string()),
            SessionEvent::Down(cause) => (LogEvent::SessionDown, cause.to_string()),
            _ => return,
        };
        self.audit.record_session(neighbor, event, detail);
    }

    /// Logs what a neighbour or a reload did to a blackhole.
    pub fn blackhole(&mut self, prefix: Prefix, holder: &BlackholeHolder, event: BlackholeEvent) {
        let (event, why) = match event {
            BlackholeEvent::Added => (LogEvent::Added, None),
            BlackholeEvent::Accepted => (LogEvent::Accepted, None),
            BlackholeEvent::Refused(why) => (LogEvent::Refused, Some(why)),
            BlackholeEvent::Withdrawn => (LogEvent::Withdrawn, None),
        };
        let BlackholeHolder { party, source } = holder;
        if let Some(why) = &why
            && let Some(omissions) = self.limit.admit(Instant::now())
        {
            warn!("blackhole {prefix} of {party} (from {source}) is refused: {why}{omissions}");
        }
        let neighbor = match *source {
            BlackholeSource::Neighbor(address) => Some(address),
            _ => None,
        };
        self.audit.record_blackhole(neighbor, event, |entry| {
            let mut entry = entry.with_blackhole(prefix, party);
            // The prefix's owner must not learn of another customer's route.
            (entry.destination)
                .take_if(|_| matches!(why, Some(BlackholeRefusal::OutsideCustomer(_))));
            entry.with_detail(why.map(|why| why.to_string()).unwrap_or_default())
        });
    }

    /// Passes the omitted events to the audit log. Call it after each batch of changes.
    pub fn flush(&mut self) {
        if let Some(events) = self.omitted.take() {
            self.audit.omit(events);
        }
    }

    /// Records an event. A flood takes the collector's lock once per batch, not once per rule.
    fn record(
        &mut self,
        nlri: &Nlri,
        path: &Path,
        event: LogEvent,
        explain: impl FnOnce(&Vocabulary) -> Option<String>,
    ) {
        if !(self.omitted.as_mut()).is_some_and(|events| events.add(nlri, path, event)) {
            self.flush();
            self.omitted = (self.audit).record(nlri, path, event, || explain(&self.vocabulary));
        }
    }

    fn warn(&mut self, nlri: &Nlri, path: &Path, outcome: impl FnOnce(&Vocabulary) -> String) {
        if let Some(omissions) = self.limit.admit(Instant::now()) {
            let (id, outcome) = (RuleId::of(nlri), outcome(&self.vocabulary));
            let text = self.vocabulary.print_rule(nlri, &path.attributes().rule);
            match path.neighbor().map(|neighbor| neighbor.address) {
                Some(from) => warn!("rule {id} from {from} is {outcome}: {text}{omissions}"),
                None => warn!("local rule {id} is {outcome}: {text}{omissions}"),
            }
        }
    }
}
