//! Deletes one local rule, or one holder's hold on it.

use std::sync::Arc;

use floodwall_flowspec::Nlri;
use floodwall_rib::{RuleId, RuleSearch};

use super::{HoldChange, StoreHandle, StoreThread, audit, change};
use crate::engine::RuleReport;
use crate::model::{Actor, Holder, Holds, LogEvent, RequestError, RuleMetadata};

/// How a request names the rule to delete.
pub enum DeleteTarget {
    /// By exactly these bytes, as when it was found by its id.
    Exact(Nlri),
    /// By its match, or by another encoding that prints the same.
    Match(Nlri),
    /// As `Match`, by a script that takes back its own rule, and so never a list's or a customer's.
    Withdrawal(Nlri),
}

/// A rule that was just deleted.
pub struct DeleteOutcome {
    pub nlri: Nlri,
    pub metadata: Arc<RuleMetadata>,
    /// The lists whose holds were deleted.
    pub lists: Vec<String>,
    /// The holds that remain. A token with prefixes is told of none.
    pub holds: Holds,
    /// The neighbours' paths that remain for the same match. A customer is told of none.
    pub left: Option<RuleReport>,
}

impl StoreHandle {
    /// Deletes a local rule. Returns once the rule has left the disk and the kernel.
    pub async fn delete(
        &self,
        actor: &Actor,
        target: DeleteTarget,
    ) -> Result<DeleteOutcome, RequestError> {
        let (nlri, is_exact, only_own) = match target {
            DeleteTarget::Exact(nlri) => (nlri, true, false),
            DeleteTarget::Match(nlri) => (nlri, false, false),
            DeleteTarget::Withdrawal(nlri) => (nlri, false, true),
        };
        let actor = actor.clone();
        self.ask(move |thread| {
            let outcome = (thread.rights.delete)(&actor, &nlri, None).and_then(|()| {
                let nlri = match is_exact {
                    true => nlri.clone(),
                    false => thread.resolve_match(&actor, &nlri)?,
                };
                thread.delete(&actor, nlri, only_own)
            });
            if let Err(error @ RequestError::Forbidden(_)) = &outcome {
                let vocabulary = &thread.settings.vocabulary;
                (thread.pending).push(audit::refusal(&actor, (&nlri, None), error, vocabulary));
            }
            outcome
        })
        .await
    }
}

impl StoreThread {
    /// Returns `nlri` if a local rule has it, or else the local rule's match that prints the same.
    fn resolve_match(&self, actor: &Actor, nlri: &Nlri) -> Result<Nlri, RequestError> {
        let is_held = |nlri: &Nlri| self.index.rules.holds(nlri).shown_to(actor).is_some();
        if is_held(nlri) {
            return Ok(nlri.clone());
        }
        let prefixes = |nlri: &Nlri| (nlri.family(), nlri.destination(), nlri.source());
        let print = |nlri: &Nlri| self.settings.vocabulary.print_match(nlri);
        let (wanted, text) = (prefixes(nlri), print(nlri));
        let search = RuleSearch::same_addresses(nlri);
        let mut alike =
            self.wait((self.engine).keys(search, move |it| prefixes(it.nlri()) == wanted))?;
        alike.retain(|other| is_held(other) && print(other) == text);
        if alike.len() > 1 {
            let ids = Vec::from_iter(alike.iter().map(|nlri| RuleId::of(nlri).to_string()));
            return Err(RequestError::Invalid(format!(
                "{} local rules are different encodings of this match: delete one by its id ({})",
                ids.len(),
                ids.join(", ")
            )));
        }
        Ok(alike.pop().unwrap_or_else(|| nlri.clone()))
    }

    /// Deletes the actor's own hold. An operator who has none deletes every hold, unless `only_own`.
    fn delete(
        &mut self,
        actor: &Actor,
        nlri: Nlri,
        only_own: bool,
    ) -> Result<DeleteOutcome, RequestError> {
        let holds = self.index.rules.holds(&nlri);
        let is_customer = actor.customer.is_some();
        let own = holds.of(Holder::of(actor));
        let is_only_own =
            only_own || is_customer || own.is_some_and(|own| own.scoped == actor.is_scoped());
        let going = match is_only_own {
            true => Vec::from_iter(own),
            false => Vec::from_iter(holds.iter()),
        };
        let Some(&metadata) = going.first() else {
            return Err(self.not_local_error(&nlri, is_customer || holds.best().is_some())?);
        };
        let (mut changes, mut entries) = (Vec::new(), Vec::new());
        for &hold in &going {
            (self.rights.delete)(actor, &nlri, Some(hold))?;
            let vocabulary = &self.settings.vocabulary;
            entries.push(audit::change(
                actor,
                LogEvent::Deleted,
                (&nlri, hold),
                vocabulary,
            ));
            changes.push(HoldChange::delete((nlri.clone(), hold.clone())));
        }
        self.commit(&change::writes(&changes), entries)?;
        self.carry_out(&changes, Vec::new())?;
        let left = self.wait(self.engine.rule(nlri.clone()))?;
        Ok(DeleteOutcome {
            metadata: metadata.clone(),
            lists: Vec::from_iter(
                going
                    .iter()
                    .filter(|hold| hold.is_list)
                    .filter_map(|hold| hold.file.clone()),
            ),
            holds: match actor.is_scoped() {
                true => Holds::default(),
                false => self.index.rules.holds(&nlri),
            },
            left: left.filter(|_| !is_customer),
            nlri,
        })
    }

    /// Returns the error for a rule that the actor does not hold. `is_brief` names no neighbour.
    fn not_local_error(&self, nlri: &Nlri, is_brief: bool) -> Result<RequestError, RequestError> {
        let report = self.wait(self.engine.rule(nlri.clone()))?;
        let Some(report) = report.filter(|_| !is_brief) else {
            return Ok(RequestError::NotFound(format!(
                "there is no local rule with the match {}",
                self.settings.vocabulary.print_match(nlri)
            )));
        };
        let statuses = report.rule.snapshot.statuses(None);
        let senders = (statuses.iter().rev())
            .filter_map(|(path, _)| Some(path.neighbor()?.address.to_string()));
        Ok(RequestError::Conflict(format!(
            "rule {} is from {}, and cannot be deleted here: withdraw it there, or reject it with an import policy",
            RuleId::of(nlri),
            Vec::from_iter(senders).join(" and ")
        )))
    }
}
