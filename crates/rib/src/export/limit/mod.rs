//! The turns of a neighbour that has `max-rules-out`.
//!
//! The queued rules are first offered for admission, all of them, so that no rule is sent only to
//! make way for the next. Then the neighbour is told how the admitted rules have changed.

mod admission;
mod exceptions;
mod stale;

use std::collections::BTreeSet;

use super::batch::UpdateBatch;
use super::{AdjRibOut, Recipient, SendQueues, TURN_RULES, WithheldReason};
use crate::rule_store::{RuleIndex, RuleStore};
use admission::Admission;
pub(crate) use exceptions::Effect;
pub(super) use stale::RestartState;
pub(crate) use stale::StaleRules;

/// The state of one session's `max-rules-out`.
#[derive(Clone, Default)]
pub(crate) struct ExportLimit {
    pub admission: Admission,
    /// `None` without graceful restart.
    pub(super) restart: Option<RestartState>,
    /// The advertised rules that have lost their place.
    withdrawals: BTreeSet<RuleIndex>,
    /// How many queued rules are still to be offered. Later ones cannot hold up the sending.
    unoffered: usize,
}

impl ExportLimit {
    pub(super) fn new(limit: usize, restart: Option<RestartState>) -> Box<Self> {
        let mut state = Box::<Self>::default();
        (state.admission.limit, state.restart) = (limit, restart);
        state
    }

    pub fn reason(&self) -> WithheldReason {
        WithheldReason::Limit(u32::try_from(self.admission.limit).unwrap_or(u32::MAX))
    }

    /// Returns whether a turn would do something, even with no rule queued.
    pub fn has_work(&self) -> bool {
        !self.admission.is_settled()
            || !self.admission.newly_waiting.is_empty()
            || !self.withdrawals.is_empty()
            || !self.admission.unsent.is_empty() && !self.is_flushing()
            || (self.restart.as_ref()).is_some_and(|it| !it.opening.is_empty())
    }

    pub fn is_flushing(&self) -> bool {
        self.restart.as_ref().is_some_and(RestartState::is_flushing)
    }

    /// Returns how many announcements and withdrawals are decided but not yet sent.
    pub fn pending_count(&self) -> usize {
        self.admission.unsent.len() + self.withdrawals.len()
    }
}

impl AdjRibOut {
    pub(super) fn take_limited_turn(
        &mut self,
        limit: &mut ExportLimit,
        recipient: &Recipient,
        rules: &mut RuleStore,
        queues: &mut dyn SendQueues,
    ) -> UpdateBatch {
        let address = recipient.neighbor.address;
        if let Some(restart) = limit.restart.as_mut().filter(|it| !it.opening.is_empty()) {
            queues.send(address, std::mem::take(&mut restart.opening).into());
        }
        let mut batch = UpdateBatch::default();
        if !self.offer_queued(limit, recipient, rules, queues)
            || !limit.admission.settle(TURN_RULES)
        {
            return batch;
        }
        for rule in std::mem::take(&mut limit.admission.newly_waiting) {
            (limit.withdrawals).extend(self.is_advertised(rule).then_some(rule));
            if let Some(path) = rules[rule].exportable() {
                queues.report_withheld(address, &rules[rule].nlri, path, limit.reason());
            }
        }
        // As without a limit, announcements go first, but only into room that is free already.
        while !batch.is_full()
            && !limit.is_flushing()
            && let Some(next) = limit.admission.unsent.first_entry()
            && self.advertised_count + usize::from(!self.is_advertised(*next.get()))
                <= limit.admission.limit
        {
            let rule = next.remove();
            // A rule that has changed again is offered again.
            if !self.is_queued(rule)
                && let Some(group) = self.evaluate(&mut batch, recipient, rule, rules, queues)
            {
                self.announce(&mut batch, group, rule, rules);
            }
        }
        while !batch.is_full()
            && let Some(rule) = limit.withdrawals.pop_first()
        {
            if self.is_advertised(rule) && !limit.admission.is_admitted(rule) {
                if let Some(restart) = &mut limit.restart {
                    restart.record_withdrawal(rules[rule].nlri.clone());
                }
                self.withdraw(&mut batch, rule, rules);
            }
        }
        batch
    }

    /// Offers a turn's worth of queued rules for admission, and returns whether that was all.
    fn offer_queued(
        &mut self,
        limit: &mut ExportLimit,
        recipient: &Recipient,
        rules: &RuleStore,
        queues: &mut dyn SendQueues,
    ) -> bool {
        if limit.unoffered == 0 {
            limit.unoffered = self.queue.len();
        }
        let (mut scratch, count) = (UpdateBatch::default(), limit.unoffered.min(TURN_RULES));
        for _ in 0..count {
            let Some(rule) = self.pop_queued() else { break };
            let group = self.evaluate(&mut scratch, recipient, rule, rules, queues);
            let is_held = self.is_advertised(rule);
            if let Some((group, stored)) = group.zip(rules.get(rule))
                && let Some(path) = stored.exportable()
            {
                let kind = (path.class(), Effect::of(&scratch.actions(group)));
                limit.admission.offer(rule, &stored.nlri, kind, is_held);
            } else {
                limit.admission.remove(rule);
                limit.withdrawals.extend(is_held.then_some(rule));
            }
        }
        limit.unoffered -= count;
        limit.unoffered == 0
    }
}
