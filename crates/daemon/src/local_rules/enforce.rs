//! Turns an observed rule, which only counts, into an enforced one.

use std::sync::Arc;

use floodwall_flowspec::{Nlri, Rule};
use floodwall_rib::RuleId;

use super::add::{AddOutcome, AddRequest, NewRule};
use super::{HoldChange, Reply, Request, StoreHandle, StoreThread, audit, change};
use crate::model::{Actor, Holder, LogEvent, RequestError, RuleMetadata};

impl StoreHandle {
    /// Enforces an observed local rule, which keeps its actions, expiry and comment. The rule is
    /// checked as if `actor` added it now.
    pub async fn enforce(&self, actor: &Actor, nlri: Nlri) -> Result<AddOutcome, RequestError> {
        let actor = actor.clone();
        self.send(|reply| Request::Job(Box::new(|thread| thread.enforce(actor, nlri, reply))))
            .await
    }
}

impl StoreThread {
    fn enforce(&mut self, actor: Actor, nlri: Nlri, reply: Reply<AddOutcome>) {
        let hold = match self.observed_hold(&actor, &nlri) {
            Ok(hold) => hold,
            Err(error) => return drop(reply.send(Err(error))),
        };
        if hold.customer.is_some() && !actor.is_scoped() {
            return drop(reply.send(self.enforce_for_customer(&actor, nlri, hold)));
        }
        let attributes = hold.attributes.clone();
        let add = NewRule {
            rule: Rule { nlri, attributes },
            lifetime: None,
            comment: None,
            force: hold.forced,
            observe: false,
            own: true,
            to: None,
        };
        let request = AddRequest::to_enforce(actor, add, hold.expires, reply);
        self.add_all(vec![request]);
    }

    /// Returns the hold to enforce: the actor's own, or for an operator who has none the best.
    fn observed_hold(&self, actor: &Actor, nlri: &Nlri) -> Result<Arc<RuleMetadata>, RequestError> {
        let conflict = |cause| RequestError::Conflict(format!("rule {} {cause}", RuleId::of(nlri)));
        let holds = self.index.rules.holds(nlri);
        let others = holds.best().filter(|_| !actor.is_scoped());
        let hold = (holds.of(Holder::of(actor)).or(others)).ok_or_else(|| {
            conflict("is not local: its neighbour's `mode` says whether it is enforced")
        })?;
        if !hold.observed {
            let cause = "was not added with --observe, or has been enforced since";
            return Err(conflict(cause));
        }
        match self.settings.missing_setting(hold) {
            Some(missing) => Err(RequestError::rule_refused(format!("it needs {missing}"))),
            None => Ok(hold.clone()),
        }
    }

    /// Enforces a customer's hold in place. As the operator's, a copy could weaken other rules.
    fn enforce_for_customer(
        &mut self,
        operator: &Actor,
        nlri: Nlri,
        old: Arc<RuleMetadata>,
    ) -> Result<AddOutcome, RequestError> {
        let new = Arc::new(RuleMetadata {
            observed: false,
            ..RuleMetadata::clone(&old)
        });
        let vocabulary = &self.settings.vocabulary;
        let entry = audit::change(operator, LogEvent::Enforced, (&nlri, &new), vocabulary);
        let changes = [HoldChange::put(nlri.clone(), Some(old), new.clone())];
        self.commit(&change::writes(&changes), vec![entry])?;
        Ok(AddOutcome {
            report: self.put_into_effect(&changes, vec![nlri])?.pop().flatten(),
            metadata: new,
            replaced: true,
            renewed: false,
            warnings: Vec::new(),
        })
    }
}
