//! The entries of the audit log.

use std::sync::Arc;

use floodwall_api_types::LogEvent;
use floodwall_flowspec::{Nlri, Prefix, RuleAttributes};
use floodwall_rib::{BlackholeParty, RuleId};
use floodwall_syntax::Vocabulary;

use super::{Actor, Time, plain_destination};

/// The actor's name in entries for what the daemon does by itself.
pub const DAEMON: &str = "floodwall";
/// The most octets of an entry's rule text or detail. With the entry limit, it bounds the log's size.
const MAX_TEXT: usize = 2000;

/// The most rules that get brief records at once, from one request or one neighbour.
pub const MAX_BRIEF_RULES: usize = 50_000;

/// Each category keeps its own newest entries, so a flood in one pushes out no other's. Within a
/// category, so does each token.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LogCategory {
    /// Changes by actors with every right.
    #[default]
    Operators = 0,
    /// Changes by tokens with prefixes.
    Tokens = 1,
    /// Sessions, and rules received from neighbours.
    Neighbors = 2,
    /// Refused requests and renewals.
    Routine = 3,
    /// What the detector finds. No entry with a `token` may have it, since the store keeps a
    /// token's category in two bits.
    Attacks = 4,
}

/// One entry as it is stored. The API's `LogEntry` is the part that a reader gets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AuditEntry {
    /// Rises with each entry, and is never used again. It is 0 until the entry is written.
    pub id: i64,
    pub time: Time,
    pub actor: String,
    pub event: LogEvent,
    pub rule_id: Option<String>,
    pub rule: Option<String>,
    pub detail: Option<String>,
    /// A token with prefixes sees the entry if this lies within them.
    pub destination: Option<Prefix>,
    /// The customer whose rule, request or attack the entry is about. A customer sees no others.
    pub customer: Option<Arc<str>>,
    pub category: LogCategory,
    /// The token that caused the entry, and whose part of the log holds it.
    pub token: Option<String>,
    /// If there are any, this is a *brief record* of the same change to each of these rules, which
    /// were too many for an entry each. It is no part of the log, and only their histories show it.
    pub brief_for: Vec<RuleId>,
}

impl AuditEntry {
    /// Returns an entry with the current time, about no rule.
    pub fn new(category: LogCategory, actor: &str, event: LogEvent) -> Self {
        Self {
            id: 0,
            time: Time::now(),
            actor: actor.into(),
            event,
            rule_id: None,
            rule: None,
            detail: None,
            destination: None,
            customer: None,
            category,
            token: Actor::token_in(actor).map(String::from),
            brief_for: Vec::new(),
        }
    }

    /// Makes this a brief record for the first of these rules. Returns `None` if there are none.
    pub fn brief<'a>(mut self, rules: impl IntoIterator<Item = &'a Nlri>) -> Option<Self> {
        self.brief_for = (rules.into_iter().take(MAX_BRIEF_RULES).map(RuleId::of)).collect();
        self.is_brief().then_some(self)
    }

    pub fn is_brief(&self) -> bool {
        !self.brief_for.is_empty()
    }

    /// Counts an entry of the daemon's own as one of the actor who added its rule.
    pub fn caused_by(mut self, owner: &str) -> Self {
        self.token = Actor::token_in(owner).map(String::from);
        self
    }

    /// Sets the customer that may see the entry.
    pub fn of_customer(mut self, customer: Option<&Arc<str>>) -> Self {
        self.customer = customer.cloned();
        self
    }

    /// Whether `viewer` may know of the entry.
    pub fn is_visible_to(&self, viewer: &Actor) -> bool {
        viewer.covers(self.destination) && viewer.may_see_what_is_of(self.customer.as_ref())
    }

    /// Sets the detail, unless it is empty.
    pub fn with_detail(mut self, detail: String) -> Self {
        self.detail = (!detail.is_empty()).then(|| shorten(detail));
        self
    }

    /// Sets the blackhole that the entry is about, which has no id.
    pub fn with_blackhole(mut self, prefix: Prefix, party: &BlackholeParty) -> Self {
        if let BlackholeParty::Customer(name) = party {
            self.customer = Some(name.clone());
        }
        self.rule = Some(format!("blackhole {prefix}"));
        self.destination = Some(prefix);
        self
    }

    /// Sets the rule that the entry is about. Without `attributes` only its match is printed.
    pub fn with_rule(
        mut self,
        nlri: &Nlri,
        attributes: Option<&RuleAttributes>,
        vocabulary: &Vocabulary,
    ) -> Self {
        self.rule_id = Some(RuleId::of(nlri).to_string());
        self.rule = Some(shorten(match attributes {
            Some(attributes) => vocabulary.print_rule(nlri, attributes),
            None => vocabulary.print_match(nlri),
        }));
        self.destination = plain_destination(nlri);
        self
    }
}

fn shorten(text: String) -> String {
    match text.len() {
        ..=MAX_TEXT => text,
        _ => format!("{}...", &text[..text.floor_char_boundary(MAX_TEXT)]),
    }
}
