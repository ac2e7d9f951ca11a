//! The Adj-RIB-Out: which rules are advertised to a neighbour, and which are pending.
//!
//! Only a rule's index is queued, and only once. Its UPDATE is built when the neighbour has room,
//! so a neighbour that stops reading costs a few octets a rule, however much changes meanwhile.

mod batch;
mod recipient;

use std::collections::VecDeque;
use std::net::IpAddr;

use bytes::Bytes;
use fixedbitset::FixedBitSet;
use floodwall_bgp::{AddressFamily, FamilySet, write_end_of_rib, write_route_refresh};
use floodwall_flowspec::Nlri;
use foldhash::HashMap;

use crate::Path;
use crate::rule_store::{RuleIndex, RuleStore, StoredRule};
pub(crate) use batch::EncodedUpdates;
use batch::UpdateBatch;
pub(crate) use recipient::Recipient;
pub use recipient::WithheldReason;

/// How many octets of rules a neighbour is given before the next one has its turn.
const TURN_OCTETS: usize = 64 * 1024;
/// The most rules in a turn, since each may need an UPDATE of its own.
const TURN_RULES: usize = 4096;
/// The most sets of attributes in a turn, since each may fill most of a message.
const TURN_GROUPS: usize = 256;
/// Larger attributes may leave room for only one rule in a message, so they count for every rule.
const LARGE_ATTRIBUTES: usize = 2048;

/// The neighbours' send queues, to which the RIB writes encoded messages.
pub trait SendQueues {
    /// Returns whether this neighbour's queue has room for more.
    fn has_room(&self, neighbor: IpAddr) -> bool;
    /// Queues complete messages for a neighbour.
    fn send(&mut self, neighbor: IpAddr, messages: Bytes);
    /// Reports that a rule is newly withheld from a neighbour.
    fn report_withheld(&mut self, neighbor: IpAddr, nlri: &Nlri, path: &Path, why: WithheldReason);
}

/// The Adj-RIB-Out of one session.
#[derive(Default)]
pub(crate) struct AdjRibOut {
    families: FamilySet,
    queue: VecDeque<RuleIndex>,
    queued: FixedBitSet,
    advertised: FixedBitSet,
    withheld: HashMap<RuleIndex, WithheldReason>,
    /// How many queued rules come before End-of-RIB; `None` once End-of-RIB is sent.
    before_end_of_rib: Option<usize>,
    was_deferring: bool,
    wants_refresh: bool,
    /// The families for which a ROUTE-REFRESH was answered since the last tick.
    refreshed: FamilySet,
    /// The families for which a repeated ROUTE-REFRESH waits for the next tick.
    postponed: FamilySet,
}

impl AdjRibOut {
    /// Creates the Adj-RIB-Out of a new session, with every rule of its families pending.
    pub fn new(rules: &RuleStore, families: FamilySet) -> Self {
        let mut adj_rib_out = Self {
            families,
            ..Self::default()
        };
        adj_rib_out.resend(rules, families);
        adj_rib_out.before_end_of_rib = Some(adj_rib_out.queue.len());
        adj_rib_out
    }

    /// Queues a rule whose best path has changed, if that affects this neighbour.
    pub fn mark_changed(&mut self, rule: RuleIndex, stored: &StoredRule) {
        let is_changed = if stored.exportable().is_some() {
            self.families.contains(stored.nlri.family())
        } else {
            self.forget_withheld(rule);
            self.is_advertised(rule)
        };
        if is_changed && !self.is_queued(rule) {
            insert(&mut self.queued, rule);
            self.queue.push_back(rule);
        }
    }

    /// Queues every rule of these families again.
    pub fn resend(&mut self, rules: &RuleStore, families: FamilySet) {
        for (rule, stored) in rules.iter() {
            if families.contains(stored.nlri.family()) {
                self.mark_changed(rule, stored);
            }
        }
    }

    /// Answers a ROUTE-REFRESH. That takes a pass over the table, so a repeat waits for a tick.
    pub fn refresh(&mut self, rules: &RuleStore, family: AddressFamily) {
        if self.refreshed.contains(family) {
            self.postponed.insert(family);
        } else if matches!(family, AddressFamily::Flow(_)) {
            self.refreshed.insert(family);
            self.resend(rules, [family].into_iter().collect());
        }
    }

    /// Answers the postponed refreshes.
    pub fn tick(&mut self, rules: &RuleStore) {
        self.refreshed = std::mem::take(&mut self.postponed);
        if !self.refreshed.is_empty() {
            self.resend(rules, self.refreshed);
        }
    }

    /// Schedules a ROUTE-REFRESH, which asks the neighbour to send its rules again.
    pub fn request_refresh(&mut self) {
        self.wants_refresh = true;
    }

    /// Releases the advertised rules when the session has ended, as none needs withdrawing.
    pub fn close(self, rules: &mut RuleStore) {
        for rule in self.advertised.ones() {
            rules[rule as RuleIndex].advertised_to -= 1;
            rules.release(rule as RuleIndex);
        }
    }

    pub fn is_advertised(&self, rule: RuleIndex) -> bool {
        self.advertised.contains(rule as usize)
    }

    pub fn is_queued(&self, rule: RuleIndex) -> bool {
        self.queued.contains(rule as usize)
    }

    pub fn why_withheld(&self, rule: RuleIndex) -> Option<WithheldReason> {
        self.withheld.get(&rule).copied()
    }

    pub fn withheld(&self) -> impl ExactSizeIterator<Item = (RuleIndex, WithheldReason)> {
        self.withheld.iter().map(|(&rule, &why)| (rule, why))
    }

    pub fn advertised_count(&self) -> usize {
        self.advertised.count_ones(..)
    }

    pub fn queued_count(&self) -> usize {
        self.queue.len()
    }

    fn forget_withheld(&mut self, rule: RuleIndex) {
        if !self.withheld.is_empty() {
            self.withheld.remove(&rule);
        }
    }

    /// Builds a batch from the front of the queue, and records its rules as advertised or not.
    pub fn take_turn(
        &mut self,
        recipient: &Recipient,
        rules: &mut RuleStore,
        queues: &mut dyn SendQueues,
    ) -> UpdateBatch {
        let (mut batch, mut octets) = (UpdateBatch::default(), 0);
        for _ in 0..TURN_RULES {
            if octets > TURN_OCTETS || batch.group_count() > TURN_GROUPS {
                break;
            }
            let Some(rule) = self.queue.pop_front() else {
                break;
            };
            self.queued.remove(rule as usize);
            self.before_end_of_rib = self.before_end_of_rib.map(|left| left.saturating_sub(1));
            // Since it was queued, the index may have been freed or reused for another rule.
            let is_negotiated = |stored: &&StoredRule| self.families.contains(stored.nlri.family());
            let Some(stored) = rules.get(rule).filter(is_negotiated) else {
                continue;
            };
            let path = stored.exportable();
            let announced = path.map_or(Ok(false), |path| {
                batch.announce(recipient, rule, stored, path)
            });
            match (announced, path) {
                (Err(why), Some(path)) => {
                    if self.withheld.insert(rule, why) != Some(why) {
                        queues.report_withheld(recipient.neighbor.address, &stored.nlri, path, why);
                    }
                }
                _ => self.forget_withheld(rule),
            }
            let (had, has) = (self.is_advertised(rule), announced == Ok(true));
            if had || has {
                let size = path.map(|path| path.data.octets);
                octets += stored.nlri.as_bytes().len()
                    + size.filter(|size| *size > LARGE_ATTRIBUTES).unwrap_or(0);
            }
            if has && !had {
                insert(&mut self.advertised, rule);
                rules[rule].advertised_to += 1;
            } else if had && !has {
                batch.withdraw(rule, stored.nlri.family());
                self.advertised.remove(rule as usize);
                rules[rule].advertised_to -= 1;
            }
        }
        batch
    }

    /// Returns the End-of-RIB and ROUTE-REFRESH messages that are due.
    pub fn take_markers(&mut self, deferring: bool) -> Vec<u8> {
        let mut messages = Vec::new();
        if std::mem::replace(&mut self.was_deferring, deferring) || deferring {
            // Rules that arrive while End-of-RIB is deferred are sent before it too.
            self.before_end_of_rib = self.before_end_of_rib.map(|_| self.queue.len());
        }
        if !deferring && self.before_end_of_rib.take_if(|left| *left == 0).is_some() {
            (self.families.iter()).for_each(|family| write_end_of_rib(family, &mut messages));
        }
        if std::mem::take(&mut self.wants_refresh) {
            let families = self.families.iter();
            let flows = families.filter(|family| matches!(family, AddressFamily::Flow(_)));
            flows.for_each(|family| write_route_refresh(family, &mut messages));
        }
        messages
    }
}

/// Adds `rule` to `set`, which grows in steps since new rules have rising indexes.
fn insert(set: &mut FixedBitSet, rule: RuleIndex) {
    set.grow((rule as usize + 1).next_multiple_of(TURN_RULES));
    set.insert(rule as usize);
}
