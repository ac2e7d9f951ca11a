//! Turns an observed rule, which only counts, into an enforced one.

use floodwall_flowspec::{Nlri, Rule};
use floodwall_rib::RuleId;

use super::add::{AddOutcome, AddRequest, NewRule};
use super::{Request, StoreHandle, StoreThread};
use crate::model::{Actor, Holder, RequestError, Time};

impl StoreHandle {
    /// Enforces an observed local rule, which keeps its actions, expiry and comment. The rule is
    /// checked as if `actor` added it now.
    pub async fn enforce(&self, actor: &Actor, nlri: Nlri) -> Result<AddOutcome, RequestError> {
        let actor = actor.clone();
        self.send(|reply| {
            Request::Job(Box::new(|thread| match thread.as_enforced(&actor, nlri) {
                Ok((add, expires)) => {
                    thread.add_all(vec![AddRequest::to_enforce(actor, add, expires, reply)])
                }
                Err(error) => drop(reply.send(Err(error))),
            }))
        })
        .await
    }
}

impl StoreThread {
    /// Returns the rule to add, and its expiry. An operator who has no hold copies the best one.
    fn as_enforced(
        &self,
        actor: &Actor,
        nlri: Nlri,
    ) -> Result<(NewRule, Option<Time>), RequestError> {
        let conflict =
            |cause| RequestError::Conflict(format!("rule {} {cause}", RuleId::of(&nlri)));
        let holds = self.index.rules.holds(&nlri);
        let others = holds.best().filter(|_| !actor.is_scoped());
        let metadata = (holds.of(Holder::of(actor)).or(others)).ok_or_else(|| {
            conflict("is not local: its neighbour's `mode` says whether it is enforced")
        })?;
        if !metadata.observed {
            let cause = "was not added with --observe, or has been enforced since";
            return Err(conflict(cause));
        }
        if let Some(missing) = self.settings.missing_setting(metadata) {
            return Err(RequestError::rule_refused(format!("it needs {missing}")));
        }
        let attributes = metadata.attributes.clone();
        let add = NewRule {
            rule: Rule { nlri, attributes },
            lifetime: None,
            comment: None,
            force: metadata.forced,
            observe: false,
            own: true,
            to: None,
        };
        Ok((add, metadata.expires))
    }
}
