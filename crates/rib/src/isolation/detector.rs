//! Keeps the detector's limits from weakening anyone else's rule.
//!
//! A drop weakens nothing, but must not take the place of another's inherited rule, which would then
//! end with it. Only the detector's other rules are tracked. Each has `continue`, and
//! is refused while it comes before a rule that shares a packet and an exclusive action with it.
//! That rule may be a customer's: one of two such limits has to give way, and a person chose theirs.

use std::collections::BTreeSet;

use floodwall_flowspec::{Nlri, Rule};

use super::inherited::InheritedRules;
use super::protected::{PrefixKey, ProtectedRules};
use crate::Path;
use crate::customer::ExclusiveActions;
use crate::path::Tier;
use crate::reject_reason::{RejectReason, reject_if};
use crate::rule_store::{RuleIndex, RuleStore, StoredRule};

/// The RIB's state for the detector. A RIB that gets no rule from a detector has none.
#[derive(Clone, Default)]
pub(crate) struct DetectorLimits {
    /// Everyone else's limits, marks and redirects.
    protected: ProtectedRules,
    /// The detector's limits, by destination.
    limits: BTreeSet<(PrefixKey, RuleIndex)>,
    /// The destinations of the protected rules that came or went since the last recheck.
    changed: Vec<PrefixKey>,
    /// Everyone else's inherited rules; `None` unless a takeover is under way.
    inherited: Option<InheritedRules>,
    /// The rules that have replaced an inherited rule since the last recheck.
    replaced: Vec<RuleIndex>,
}

/// What one rule contributes to [`DetectorLimits`].
#[derive(Clone, Copy, Default)]
pub(crate) struct LimitContribution {
    protected: ExclusiveActions,
    has_limit: bool,
}

fn is_others(path: &Path) -> bool {
    matches!(path.tier(), Tier::Enforced | Tier::Customer)
}

impl LimitContribution {
    pub fn of(stored: &StoredRule) -> Self {
        // VPN rules never meet the same packets as the detector's.
        let best = (stored.best().filter(|path| is_others(path)))
            .filter(|_| !stored.nlri.family().is_vpn());
        Self {
            protected: best.map(|path| path.data.exclusive).unwrap_or_default(),
            has_limit: (stored.paths.iter()).any(|path| path.tier() == Tier::DetectorLimit),
        }
    }
}

impl DetectorLimits {
    /// Builds the state for the rules that are stored when the detector is configured.
    pub fn new(rules: &RuleStore) -> Self {
        let mut state = Self::default();
        for (rule, stored) in rules.iter() {
            state.update(rule, LimitContribution::default(), stored);
        }
        state
    }

    /// Records a change of a rule's paths.
    pub fn update(&mut self, rule: RuleIndex, old: LimitContribution, stored: &StoredRule) {
        let (new, nlri) = (LimitContribution::of(stored), &stored.nlri);
        let destination = || PrefixKey::destination(nlri);
        if let Some(inherited) = &mut self.inherited
            && (stored.enforceable()).is_some_and(|(path, _)| is_others(path))
            && inherited.remove(nlri)
        {
            self.replaced.push(rule);
            (self.changed).extend((!self.limits.is_empty()).then(destination));
        }
        if old.protected != new.protected {
            (self.protected).replace(rule, nlri, old.protected, new.protected);
            (self.changed).extend((!self.limits.is_empty()).then(destination));
        }
        match (old.has_limit, new.has_limit) {
            (false, true) => _ = self.limits.insert((destination(), rule)),
            (true, false) => _ = self.limits.remove(&(destination(), rule)),
            _ => {}
        }
    }

    /// Protects another's inherited rule, until it is announced again or the takeover ends.
    pub fn inherit(&mut self, rule: &Rule) {
        self.inherited.get_or_insert_default().insert(rule, false);
    }

    /// Forgets the inherited rules, and returns whether there were any.
    pub fn end_takeover(&mut self) -> bool {
        self.inherited.take().is_some()
    }

    /// Returns whether someone else's inherited rule has this match.
    pub fn is_inherited(&self, nlri: &Nlri) -> bool {
        self.inherited.as_ref().is_some_and(|it| it.contains(nlri))
    }

    /// Returns the rules whose match an inherited rule no longer has.
    pub fn take_replaced(&mut self) -> Vec<RuleIndex> {
        std::mem::take(&mut self.replaced)
    }

    /// Checks the detector's limit `path` for the rule `stored`.
    pub fn check(
        &self,
        StoredRule { nlri, .. }: &StoredRule,
        path: &Path,
        rules: &RuleStore,
    ) -> Result<(), RejectReason> {
        let actions = path.data.exclusive;
        let weakens = self.protected.is_weakened_by(nlri, actions, rules)
            || (self.inherited.as_ref()).is_some_and(|it| it.is_weakened_by(nlri, actions));
        reject_if(weakens, RejectReason::Weakens)
    }

    /// Returns the limits that may have begun or ceased to weaken a protected rule.
    pub fn take_affected(&mut self) -> Vec<RuleIndex> {
        let changed = PrefixKey::outermost(std::mem::take(&mut self.changed));
        let within = changed.into_iter().flat_map(|destination| {
            let (first, last) = destination.within().into_inner();
            self.limits.range((first, 0)..=(last, RuleIndex::MAX))
        });
        within.map(|&(_, rule)| rule).collect()
    }
}
