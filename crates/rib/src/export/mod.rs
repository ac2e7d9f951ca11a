//! The Adj-RIB-Out: which rules are advertised to a neighbour, and which are pending.
//!
//! Only a rule's index is queued, and only once. Its UPDATE is built when the neighbour has room,
//! so a neighbour that stops reading costs a few octets a rule, however much changes meanwhile.

mod batch;
mod offer;

use std::collections::VecDeque;
use std::net::IpAddr;

use bytes::Bytes;
use fixedbitset::FixedBitSet;
use floodwall_bgp::{AddressFamily, FamilySet, write_end_of_rib, write_route_refresh};
use floodwall_flowspec::Nlri;
use foldhash::HashMap;

use crate::peer::Peer;
use crate::rules::{HeldRule, RuleIndex, Rules};
use crate::{Path, Settings};
use batch::{Batch, Encoded};
use offer::Recipient;
pub use offer::Withheld;

/// How many octets of rules a neighbour is given before the next one has its turn.
const TURN_OCTETS: usize = 64 * 1024;
/// The most rules in a turn, since each may need an UPDATE of its own.
const TURN_RULES: usize = 4096;
/// The most sets of attributes in a turn, since each may fill most of a message.
const TURN_GROUPS: usize = 256;
/// Larger attributes may leave room for only one rule in a message, so they count for every rule.
const BULKY_ATTRIBUTES: usize = 2048;

/// The neighbours' send queues, to which the RIB writes encoded messages.
pub trait Outlet {
    /// Returns whether this neighbour's queue has room for more.
    fn has_room(&self, neighbor: IpAddr) -> bool;
    /// Queues complete messages for a neighbour.
    fn send(&mut self, neighbor: IpAddr, messages: Bytes);
    /// Reports that a rule is newly withheld from a neighbour.
    fn withheld(&mut self, neighbor: IpAddr, nlri: &Nlri, path: &Path, why: Withheld);
}

/// The Adj-RIB-Out of one session.
pub(crate) struct Exporter {
    families: FamilySet,
    queue: VecDeque<RuleIndex>,
    queued: FixedBitSet,
    sent: FixedBitSet,
    withheld: HashMap<RuleIndex, Withheld>,
    /// How many queued rules come before End-of-RIB; `None` once End-of-RIB is sent.
    before_end_of_rib: Option<usize>,
    was_deferring: bool,
    wants_refresh: bool,
    /// The families for which a ROUTE-REFRESH was answered since the last tick.
    refreshed: FamilySet,
    /// The families for which a repeated ROUTE-REFRESH waits for the next tick.
    postponed: FamilySet,
}

impl Exporter {
    /// Creates the Adj-RIB-Out of a new session, with every rule of its families pending.
    pub fn new(rules: &Rules, families: FamilySet) -> Self {
        let mut exporter = Self {
            families,
            queue: VecDeque::new(),
            queued: FixedBitSet::new(),
            sent: FixedBitSet::new(),
            withheld: HashMap::default(),
            before_end_of_rib: None,
            was_deferring: false,
            wants_refresh: false,
            refreshed: FamilySet::default(),
            postponed: FamilySet::default(),
        };
        exporter.resend(rules, families);
        exporter.before_end_of_rib = Some(exporter.queue.len());
        exporter
    }

    /// Queues a rule whose best path has changed, if that affects this neighbour.
    pub fn note(&mut self, rule: RuleIndex, held: &HeldRule) {
        let is_news = if held.offered().is_some() {
            self.families.contains(held.nlri.family())
        } else {
            self.forget_withheld(rule);
            self.is_sent(rule)
        };
        if is_news && !self.is_queued(rule) {
            insert(&mut self.queued, rule);
            self.queue.push_back(rule);
        }
    }

    /// Queues every rule of these families again.
    pub fn resend(&mut self, rules: &Rules, families: FamilySet) {
        for (rule, held) in rules.iter() {
            if families.contains(held.nlri.family()) {
                self.note(rule, held);
            }
        }
    }

    /// Answers a ROUTE-REFRESH. That takes a pass over the table, so a repeat waits for a tick.
    pub fn refresh(&mut self, rules: &Rules, family: AddressFamily) {
        if self.refreshed.contains(family) {
            self.postponed.insert(family);
        } else if matches!(family, AddressFamily::Flow(_)) {
            self.refreshed.insert(family);
            self.resend(rules, [family].into_iter().collect());
        }
    }

    /// Answers the postponed refreshes.
    pub fn tick(&mut self, rules: &Rules) {
        self.refreshed = std::mem::take(&mut self.postponed);
        if !self.refreshed.is_empty() {
            self.resend(rules, self.refreshed);
        }
    }

    /// Schedules a ROUTE-REFRESH, which asks the neighbour to send its rules again.
    pub fn ask_for_refresh(&mut self) {
        self.wants_refresh = true;
    }

    /// Releases the advertised rules when the session has ended, as none needs withdrawing.
    pub fn close(self, rules: &mut Rules) {
        for rule in self.sent.ones() {
            rules[rule as RuleIndex].sent_to -= 1;
            rules.release(rule as RuleIndex);
        }
    }

    pub fn is_sent(&self, rule: RuleIndex) -> bool {
        self.sent.contains(rule as usize)
    }

    pub fn is_queued(&self, rule: RuleIndex) -> bool {
        self.queued.contains(rule as usize)
    }

    pub fn why_withheld(&self, rule: RuleIndex) -> Option<Withheld> {
        self.withheld.get(&rule).copied()
    }

    pub fn withheld(&self) -> impl ExactSizeIterator<Item = (RuleIndex, Withheld)> {
        self.withheld.iter().map(|(&rule, &why)| (rule, why))
    }

    pub fn sent_count(&self) -> usize {
        self.sent.count_ones(..)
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
    fn take_turn(
        &mut self,
        recipient: &Recipient,
        rules: &mut Rules,
        outlet: &mut dyn Outlet,
    ) -> Batch {
        let (mut batch, mut octets) = (Batch::default(), 0);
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
            let Some(held) = rules
                .get(rule)
                .filter(|held| self.families.contains(held.nlri.family()))
            else {
                continue;
            };
            let offered = held
                .offered()
                .map_or(Ok(false), |path| batch.offer(recipient, rule, held, path));
            match (offered, held.offered()) {
                (Err(why), Some(path)) => {
                    if self.withheld.insert(rule, why) != Some(why) {
                        outlet.withheld(recipient.neighbor.address, &held.nlri, path, why);
                    }
                }
                _ => self.forget_withheld(rule),
            }
            let (had, has) = (self.is_sent(rule), offered == Ok(true));
            if had || has {
                let bulk = held.offered().map(|path| path.shared.octets);
                octets += held.nlri.as_bytes().len()
                    + bulk.filter(|bulk| *bulk > BULKY_ATTRIBUTES).unwrap_or(0);
            }
            if has && !had {
                insert(&mut self.sent, rule);
                rules[rule].sent_to += 1;
            } else if had && !has {
                batch.withdraw(rule, held.nlri.family());
                self.sent.remove(rule as usize);
                rules[rule].sent_to -= 1;
            }
        }
        batch
    }

    /// Returns the End-of-RIB and ROUTE-REFRESH messages that are due.
    fn take_markers(&mut self, deferring: bool) -> Vec<u8> {
        let mut messages = Vec::new();
        if std::mem::replace(&mut self.was_deferring, deferring) || deferring {
            // Rules that arrive while End-of-RIB is deferred are sent before it too.
            self.before_end_of_rib = self.before_end_of_rib.map(|_| self.queue.len());
        }
        if !deferring && self.before_end_of_rib.take_if(|left| *left == 0).is_some() {
            self.families
                .iter()
                .for_each(|family| write_end_of_rib(family, &mut messages));
        }
        if std::mem::take(&mut self.wants_refresh) {
            let flows = self
                .families
                .iter()
                .filter(|family| matches!(family, AddressFamily::Flow(_)));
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

/// Gives the neighbours turns until none has both room and news.
pub(crate) fn run(
    settings: &Settings,
    peers: &mut [Peer],
    rules: &mut Rules,
    deferring: bool,
    outlet: &mut dyn Outlet,
) {
    loop {
        // Neighbours that keep pace take the same rules in the same round, and so share their bytes.
        let (mut encoded, mut withdrawn, mut progress) = (Encoded::default(), Vec::new(), false);
        for peer in peers.iter_mut() {
            let (Some(neighbor), Some(session)) = (&peer.neighbor, &mut peer.session) else {
                continue;
            };
            let (exporter, address) = (&mut session.exporter, neighbor.address);
            if !exporter.queue.is_empty() && outlet.has_room(address) {
                let recipient = Recipient {
                    speaker: settings,
                    neighbor,
                    settings: &peer.settings,
                    agreed: &session.agreed,
                };
                let batch = exporter.take_turn(&recipient, rules, outlet);
                withdrawn.extend(batch.withdrawn());
                for messages in batch.encode(session.agreed.encoding, rules, &mut encoded) {
                    outlet.send(address, messages);
                }
                progress = true;
            }
        }
        for rule in withdrawn {
            if rules.get(rule).is_some() {
                rules.release(rule);
            }
        }
        for peer in peers.iter_mut() {
            if let Some(session) = &mut peer.session {
                let markers = session
                    .exporter
                    .take_markers(deferring && session.agreed.restart.is_some());
                if !markers.is_empty() {
                    outlet.send(peer.settings.address, markers.into());
                }
            }
        }
        if !progress {
            return;
        }
    }
}
