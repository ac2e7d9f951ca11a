//! Changes some parts of a local rule, and keeps all the others.

use std::sync::Arc;
use std::time::Duration;

use floodwall_flowspec::{Nlri, Rule};
use floodwall_rib::{RuleId, with_continue};

use super::add::{AddOutcome, AddRequest, NewRule};
use super::bounds::{check_comment, check_lifetime};
use super::edited_hold::EditedHold;
use super::{Reply, Request, StoreHandle, StoreThread};
use crate::model::{Actor, Holder, RequestError, RuleMetadata, Time};

/// The changes to make to a rule. What is `None` stays as it is.
pub struct RuleEdit {
    /// With another match, the result is a new rule beside the old one.
    pub rule: Option<Rule>,
    pub expiry: Option<NewExpiry>,
    /// An empty comment removes the old one.
    pub comment: Option<String>,
    /// Waives the guard. A rule that was forced stays so, unless its match changes.
    pub force: bool,
}

/// When an edited rule is to end.
#[derive(Clone, Copy)]
pub enum NewExpiry {
    Never,
    FromNow(Duration),
    /// This much later than it would have. A rule without an expiry gets none.
    Later(Duration),
}

impl StoreHandle {
    /// Edits the actor's hold on a rule or, for an operator who has none, the best hold. The result
    /// is checked as if `actor` added it now.
    pub async fn edit(
        &self,
        actor: &Actor,
        nlri: Nlri,
        edit: RuleEdit,
        dry_run: bool,
    ) -> Result<AddOutcome, RequestError> {
        check_comment(edit.comment.as_deref())?;
        let actor = actor.clone();
        self.send(|reply| {
            Request::Job(Box::new(move |thread| {
                thread.edit(actor, nlri, edit, dry_run, reply)
            }))
        })
        .await
    }
}

impl StoreThread {
    fn edit(
        &mut self,
        actor: Actor,
        nlri: Nlri,
        edit: RuleEdit,
        dry_run: bool,
        reply: Reply<AddOutcome>,
    ) {
        self.follow_clock();
        let found = (self.hold_to_edit(&actor, &nlri))
            .and_then(|hold| Ok((self.new_expiry(&hold, edit.expiry)?, hold)));
        let (expires, hold) = match found {
            Ok(found) => found,
            Err(error) => return drop(reply.send(Err(error))),
        };
        let old = Rule {
            nlri,
            attributes: hold.attributes.clone(),
        };
        let mut rule = edit.rule.unwrap_or_else(|| old.clone());
        let has_same_match = rule.nlri == old.nlri;
        let only_retimes = rule == old && edit.comment.is_none() && !edit.force;
        if hold.customer.is_some() && !actor.is_scoped() {
            // The RIB adds this to a customer's rule. Without it, the copy would exempt packets from later rules.
            rule.attributes = with_continue(rule.attributes);
        }
        let add = NewRule {
            rule,
            lifetime: None,
            comment: Some(edit.comment.or(hold.comment.clone()).unwrap_or_default()),
            force: edit.force || has_same_match && hold.forced,
            observe: hold.observed,
            own: true,
            to: Some(hold.to.clone()),
        };
        let edited = EditedHold {
            is_for_holder: only_retimes && hold.scoped && !hold.is_grpc && !actor.is_scoped(),
            has_same_match,
            hold,
        };
        let request = AddRequest::to_edit(actor, add, expires, edited, dry_run, reply);
        self.add_all(vec![request]);
    }

    fn hold_to_edit(&self, actor: &Actor, nlri: &Nlri) -> Result<Arc<RuleMetadata>, RequestError> {
        let holds = self.index.rules.holds(nlri);
        let others = holds.best().filter(|_| !actor.is_scoped());
        let hold = (holds.of(Holder::of(actor)).or(others)).filter(|it| it.is_readable_by(actor));
        let id = RuleId::of(nlri);
        let hold = hold.ok_or_else(|| {
            RequestError::Conflict(match actor.is_scoped() {
                true => format!("rule {id} was not added by {}", actor.name),
                false => format!("rule {id} is a neighbour's, and cannot be edited here"),
            })
        })?;
        match self.settings.missing_setting(hold) {
            Some(missing) => Err(RequestError::rule_refused(format!("it needs {missing}"))),
            None => Ok(hold.clone()),
        }
    }

    fn new_expiry(
        &self,
        hold: &RuleMetadata,
        change: Option<NewExpiry>,
    ) -> Result<Option<Time>, RequestError> {
        let now = self.clock.now();
        let (start, span) = match (change, hold.expires) {
            (None, expires) => return Ok(expires),
            (Some(NewExpiry::Never), _) | (Some(NewExpiry::Later(_)), None) => return Ok(None),
            (Some(NewExpiry::FromNow(span)), _) => (now, span),
            (Some(NewExpiry::Later(span)), Some(time)) => (time.max(now), span),
        };
        let left = Duration::from_millis(start.since(now).unsigned_abs());
        check_lifetime("rule", Some(left.saturating_add(span)))?;
        Ok(Some(start.after(span)))
    }
}
