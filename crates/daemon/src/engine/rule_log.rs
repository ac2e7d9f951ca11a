//! Logging the rules that do not take effect, and telling the audit log. No neighbour can flood either.

use std::fmt::Display;
use std::net::IpAddr;
use std::time::Instant;

use floodwall_flowspec::Nlri;
use floodwall_rib::{Path, PathChange, PathState, PathStatus, RuleId, WithheldReason};
use floodwall_syntax::Vocabulary;
use tracing::warn;

use super::AuditCollector;
use crate::model::{LogEvent, LogLimit};

/// Gives the first rules of each period a line, and the rest a count.
pub struct RuleLog {
    pub vocabulary: Vocabulary,
    audit: AuditCollector,
    limit: LogLimit,
    /// An event that the witness had no room for, from whom, and how many like it have followed.
    flood: Option<(LogEvent, Option<IpAddr>, u64)>,
}

impl RuleLog {
    pub fn new(vocabulary: Vocabulary, audit: AuditCollector) -> Self {
        Self {
            vocabulary,
            audit,
            limit: LogLimit::default(),
            flood: None,
        }
    }

    /// Notes what a neighbour did, for the audit log alone.
    pub fn received(&mut self, nlri: &Nlri, path: &Path, news: PathChange) {
        let event = match news {
            PathChange::Added => LogEvent::Added,
            PathChange::Replaced => LogEvent::Replaced,
            PathChange::Accepted => LogEvent::Accepted,
            PathChange::Withdrawn => LogEvent::Withdrawn,
        };
        self.note(nlri, path, event, || None);
    }

    /// Logs a path that the RIB does not use. Words are found only for a line.
    pub fn unused(&mut self, nlri: &Nlri, path: &Path, standing: &dyn Fn() -> PathStatus) {
        let event = match path.unusable_state() {
            Some(PathState::Invalid) => LogEvent::Invalid,
            Some(PathState::Refused) => LogEvent::Refused,
            _ => LogEvent::Unenforced,
        };
        self.note(nlri, path, event, || standing().reason);
        self.warn(nlri, path, || {
            let PathStatus { state, reason } = standing();
            format!("{state}: {}", reason.unwrap_or_default())
        });
    }

    /// Logs a path that the filter would not take.
    pub fn unenforced(&mut self, nlri: &Nlri, path: &Path, reason: &dyn Display) {
        self.note(nlri, path, LogEvent::Unenforced, || {
            Some(reason.to_string())
        });
        self.warn(nlri, path, || {
            format!("{}: {reason}", PathState::Unenforced)
        });
    }

    /// Logs a path that a neighbour is not sent.
    pub fn report_withheld(
        &mut self,
        nlri: &Nlri,
        path: &Path,
        neighbor: IpAddr,
        why: WithheldReason,
    ) {
        self.warn(nlri, path, || format!("withheld from {neighbor}: {why}"));
    }

    /// Puts a session's start or end in the audit log. The speaker has logged its own line.
    pub fn session(&self, neighbor: IpAddr, event: &floodwall_bgp::SessionEvent) {
        let (event, detail) = match event {
            floodwall_bgp::SessionEvent::Up(session) => {
                (LogEvent::SessionUp, session.families.to_string())
            }
            floodwall_bgp::SessionEvent::Down(cause) => (LogEvent::SessionDown, cause.to_string()),
            _ => return,
        };
        self.audit.note_session(neighbor, event, detail);
    }

    /// Logs that a neighbour's rules are being thrown away.
    pub fn overflow(&self, neighbor: IpAddr) {
        warn!(
            "neighbour {neighbor} is so far past its limit of rules that no more are kept: see `floodwall neighbor show {neighbor}`"
        );
    }

    /// Tells the witness what has only been counted here. Call it after each batch of changes.
    pub fn flush(&mut self) {
        if let Some((event, neighbor, count @ 1..)) = self.flood.take() {
            self.audit.count(neighbor, event, count);
        }
    }

    /// A flood takes the witness's lock once for each batch, rather than for each rule.
    fn note(
        &mut self,
        nlri: &Nlri,
        path: &Path,
        event: LogEvent,
        explain: impl FnOnce() -> Option<String>,
    ) {
        let neighbor = path.neighbor().map(|neighbor| neighbor.address);
        match &mut self.flood {
            Some((like, from, count)) if (*like, *from) == (event, neighbor) => *count += 1,
            _ => {
                self.flush();
                let is_noted = self.audit.note(nlri, path, event, explain);
                self.flood = (!is_noted).then_some((event, neighbor, 0));
            }
        }
    }

    fn warn(&mut self, nlri: &Nlri, path: &Path, fate: impl FnOnce() -> String) {
        if let Some(omissions) = self.limit.admit(Instant::now()) {
            let (id, text) = (
                RuleId::of(nlri),
                self.vocabulary.print_rule(nlri, &path.attributes().rule),
            );
            match path.neighbor() {
                Some(neighbor) => {
                    warn!(
                        "rule {id} from {} is {}: {text}{omissions}",
                        neighbor.address,
                        fate()
                    )
                }
                None => warn!("local rule {id} is {}: {text}{omissions}", fate()),
            }
        }
    }
}
