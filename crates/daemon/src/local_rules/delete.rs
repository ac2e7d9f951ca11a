//! Deletes one local rule.

use std::sync::Arc;

use floodwall_flowspec::Nlri;
use floodwall_rib::{RuleId, RuleSearch};

use super::{StoreHandle, StoreThread, audit};
use crate::engine::RuleReport;
use crate::model::{Actor, LogEvent, RequestError, RuleMetadata};
use crate::store::Write;

/// How a request names the rule to delete.
pub enum DeleteTarget {
    /// By exactly these bytes, as when it was found by its id.
    Exact(Nlri),
    /// By its match, or by another encoding that prints the same.
    Match(Nlri),
}

/// A rule that was just deleted.
pub struct DeleteOutcome {
    pub nlri: Nlri,
    pub metadata: Arc<RuleMetadata>,
    /// The neighbours' paths that remain for the same match.
    pub left: Option<RuleReport>,
}

impl StoreHandle {
    /// Deletes a local rule. Returns once the rule has left the disk and the kernel.
    pub async fn delete(
        &self,
        actor: &Actor,
        target: DeleteTarget,
    ) -> Result<DeleteOutcome, RequestError> {
        let (nlri, is_exact) = match target {
            DeleteTarget::Exact(nlri) => (nlri, true),
            DeleteTarget::Match(nlri) => (nlri, false),
        };
        let actor = actor.clone();
        self.ask(move |thread| {
            let outcome =
                (thread.rights.delete)(&actor, &nlri, None).and_then(|()| match is_exact {
                    true => thread.delete(&actor, nlri.clone()),
                    false => thread.delete(&actor, thread.resolve_match(&nlri)?),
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
    fn resolve_match(&self, nlri: &Nlri) -> Result<Nlri, RequestError> {
        if self.index.rules.get(nlri).is_some() {
            return Ok(nlri.clone());
        }
        let prefixes = |nlri: &Nlri| (nlri.family(), nlri.destination(), nlri.source());
        let print = |nlri: &Nlri| self.settings.vocabulary.print_match(nlri);
        let (wanted, text) = (prefixes(nlri), print(nlri));
        let search = RuleSearch::same_addresses(nlri);
        let mut alike = self.wait((self.engine).keys(search, move |it| prefixes(it) == wanted))?;
        alike.retain(|other| self.index.rules.get(other).is_some() && print(other) == text);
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

    fn delete(&mut self, actor: &Actor, nlri: Nlri) -> Result<DeleteOutcome, RequestError> {
        let Some(metadata) = self.index.rules.get(&nlri) else {
            return Err(self.not_local_error(&nlri)?);
        };
        (self.rights.delete)(actor, &nlri, Some(&metadata))?;
        let vocabulary = &self.settings.vocabulary;
        let entry = audit::change(actor, LogEvent::Deleted, (&nlri, &metadata), vocabulary);
        self.commit(&[Write::DeleteRule(&nlri)], vec![entry])?;
        self.wait(self.engine.withdraw(vec![nlri.clone()]))?;
        self.index.remove(&nlri);
        let left = self.wait(self.engine.rule(nlri.clone()))?;
        Ok(DeleteOutcome {
            nlri,
            metadata,
            left,
        })
    }

    fn not_local_error(&self, nlri: &Nlri) -> Result<RequestError, RequestError> {
        let Some(report) = self.wait(self.engine.rule(nlri.clone()))? else {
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
