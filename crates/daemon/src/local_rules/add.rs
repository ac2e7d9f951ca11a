//! Adds, replaces or renews one rule. Requests that wait together share a commit.

use std::sync::Arc;
use std::time::Duration;

use floodwall_flowspec::{Nlri, Rule};
use floodwall_rib::{CustomerPreview, OriginateError, RuleId, WEAKENS, with_continue};

use super::bounds::{check_comment, check_lifetime};
use super::edited_hold::EditedHold;
use super::settings::match_warnings;
use super::{HoldChange, Reply, Request, StoreHandle, StoreThread, audit, change};
use crate::engine::RuleReport;
use crate::model::{Actor, Holder, Holds, LogEvent, RequestError, RuleMetadata, Time};

/// A rule to add.
pub struct NewRule {
    pub rule: Rule,
    /// How long the rule lasts from now. With `None` it lasts until it is deleted.
    pub lifetime: Option<Duration>,
    /// `None` keeps the comment of the rule that is replaced, and an empty comment removes it.
    pub comment: Option<String>,
    /// Waives the guard, the check against overly broad rules.
    pub force: bool,
    /// Only counts and samples the rule's packets.
    pub observe: bool,
    /// Gives the operator a hold of its own, even where the request would extend a customer's.
    pub own: bool,
    /// The neighbours and groups to send it to, where empty means all. `None` keeps the old ones.
    pub to: Option<Vec<String>>,
}

/// The result of adding a rule, or of a dry run.
pub struct AddOutcome {
    pub metadata: Arc<RuleMetadata>,
    /// Whether the holder had a hold on the match.
    pub replaced: bool,
    /// Whether the old rule acted the same, so that the filter and the neighbours saw no change.
    pub renewed: bool,
    /// The ways in which the rule may not do what its author expects.
    pub warnings: Vec<String>,
    /// The rule as it now stands; `None` after a dry run.
    pub report: Option<RuleReport>,
}

/// The state of the table that the rights to add a rule depend on.
#[derive(Clone, Copy)]
pub struct AddContext<'a> {
    /// The hold that would be replaced: for a customer, only ever its own.
    pub old: Option<&'a RuleMetadata>,
    /// Every hold on the match, `old` among them.
    pub holds: &'a Holds,
    /// Whether a rule with this match, from any source, counts towards `[limits] rules`.
    pub is_in_use: bool,
    /// The token's `token-rules` or the customer's `max-rules`, if the rule would exceed that.
    pub exceeded_quota: Option<usize>,
}

impl AddContext<'_> {
    fn is_enforced(&self) -> bool {
        self.old.is_some_and(|old| !old.observed)
    }

    /// Whether adding the rule raises the count that `[limits] rules` bounds.
    /// Customers' and the detector's rules are counted apart, so that they cannot fill the table.
    fn needs_room(&self, actor: &Actor, add: &NewRule) -> bool {
        let is_counted = (self.holds.best())
            .is_some_and(|it| !it.observed && it.customer.is_none() && !it.is_detectors);
        !(add.observe || actor.customer.is_some() || is_counted || self.is_in_use)
    }
}

/// A request to add a rule, as it is queued for the store thread.
pub(super) struct AddRequest {
    actor: Actor,
    add: NewRule,
    dry_run: bool,
    /// The expiry, if the rule has no `lifetime` that sets one.
    expires: Option<Time>,
    edited: Option<EditedHold>,
    reply: Reply<AddOutcome>,
}

struct CheckedAdd {
    request: AddRequest,
    metadata: Arc<RuleMetadata>,
    old: Option<Arc<RuleMetadata>>,
    /// The hold of the customer that had the prefix before, which is deleted.
    displaced: Option<Arc<RuleMetadata>>,
    /// What other holders and rules mean for this hold.
    warning: Option<String>,
}

impl StoreHandle {
    /// Adds a local rule, or replaces its actions and expiry. Returns once it is on disk and in the
    /// kernel. A dry run returns the same outcome, and changes nothing.
    pub async fn add(
        &self,
        actor: &Actor,
        add: NewRule,
        dry_run: bool,
    ) -> Result<AddOutcome, RequestError> {
        check_lifetime("rule", add.lifetime)?;
        check_comment(add.comment.as_deref())?;
        self.send(|reply| {
            Request::Add(Box::new(AddRequest {
                actor: actor.clone(),
                add,
                dry_run,
                expires: None,
                edited: None,
                reply,
            }))
        })
        .await
    }
}

impl AddRequest {
    /// Returns a request to enforce an observed (count-only) rule, which keeps its expiry.
    pub fn to_enforce(
        actor: Actor,
        add: NewRule,
        expires: Option<Time>,
        reply: Reply<AddOutcome>,
    ) -> Self {
        Self {
            actor,
            add,
            dry_run: false,
            expires,
            edited: None,
            reply,
        }
    }

    /// Returns a request to store the result of an edit.
    pub fn to_edit(
        actor: Actor,
        add: NewRule,
        expires: Option<Time>,
        edited: EditedHold,
        dry_run: bool,
        reply: Reply<AddOutcome>,
    ) -> Self {
        Self {
            actor,
            add,
            dry_run,
            expires,
            edited: Some(edited),
            reply,
        }
    }

    /// Whether this request can share a commit with `others`, which needs a different match.
    pub fn can_join(&self, others: &[Self]) -> bool {
        others.iter().all(|other| other.nlri() != self.nlri())
    }

    fn nlri(&self) -> &Nlri {
        &self.add.rule.nlri
    }

    fn refuse(self, error: RequestError) {
        // The actor may have stopped waiting.
        let _ = self.reply.send(Err(error));
    }
}

impl CheckedAdd {
    fn keeps_effect(&self) -> bool {
        (self.old.as_ref()).is_some_and(|old| old.has_same_effect(&self.metadata))
    }

    /// Whether the change is a plain renewal, which the log only counts. Several actors may renew
    /// one rule and change its comment, but shortening another actor's expiry is logged in full.
    /// So are an edit, and the operator's extension of a customer's rule.
    fn is_routine(&self) -> bool {
        let (Some(old), new) = (&self.old, &self.metadata) else {
            return false;
        };
        if self.request.edited.is_some() || new.holder() != Holder::of(&self.request.actor) {
            return false;
        }
        let is_renewal = (old.expires.zip(new.expires)).is_some_and(|(before, after)| {
            old.owner == new.owner || before <= after && old.scoped == new.scoped
        });
        old == new || is_renewal && old.has_same_effect(new)
    }

    /// Warns if the add gives a permanent rule an end, or takes the end off a timed one.
    fn expiry_warning(&self) -> Option<String> {
        match (self.old.as_ref()?.expires, self.metadata.expires) {
            (None, Some(time)) => Some(format!("the rule had no expiry, and now ends at {time}")),
            (Some(time), None) => Some(format!(
                "the rule was to end at {time}, and now has no expiry"
            )),
            _ => None,
        }
    }

    fn answer(self, report: Option<RuleReport>) {
        let file = self.old.as_ref().and_then(|old| old.file.as_ref());
        let file_warning = file.map(|file| {
            let file = crate::model::text::printable(file);
            format!("the rule came from {file}, and applying that again takes it back")
        });
        let mut warnings = Vec::from_iter(match_warnings(self.request.nlri()));
        warnings.extend(file_warning.into_iter().chain(self.warning.clone()));
        let edited = self.request.edited.as_ref();
        warnings.extend(edited.and_then(|edited| edited.holder_warning(&self.metadata)));
        // An edit changes its own rule's expiry only when it is asked to.
        if !edited.is_some_and(|edited| edited.has_same_match) {
            warnings.extend(self.expiry_warning());
        }
        let added = AddOutcome {
            replaced: self.old.is_some(),
            renewed: self.keeps_effect(),
            metadata: self.metadata,
            warnings,
            report,
        };
        let _ = self.request.reply.send(Ok(added));
    }
}

/// Returns how a customer's rule differs from what its author asked for.
fn customers_warning(add: &NewRule, preview: CustomerPreview) -> Option<String> {
    let asked = &add.rule.attributes;
    match preview.weakens && !add.observe {
        true => Some(format!("the rule is refused for as long as {WEAKENS}")),
        false => (with_continue(asked.clone()) != *asked).then(|| {
            "a customer's rule is given `continue`, so later rules still apply to its packets, \
             the customer's own included"
                .into()
        }),
    }
}

impl StoreThread {
    /// Checks and commits requests that all have different matches.
    pub(super) fn add_all(&mut self, adds: Vec<AddRequest>) {
        let keys = adds.iter().map(|request| request.nlri().clone()).collect();
        // A request that is dropped is answered with `Stopping`.
        let Ok((mut rule_count, in_use)) = self.wait(self.engine.limit_usage(keys)) else {
            return;
        };
        let customers = (adds.iter())
            .filter_map(|each| Some((each.actor.customer_name()?.clone(), each.add.rule.clone())));
        let Ok(previews) = self.wait(self.engine.preview_for_customers(customers.collect())) else {
            return;
        };
        self.follow_clock();
        let (mut accepted, mut previews) = (Vec::<CheckedAdd>::new(), previews.into_iter());
        for (request, is_in_use) in adds.into_iter().zip(in_use) {
            let holds = self.index.rules.holds(request.nlri());
            let old = holds.of(Holder::of(&request.actor)).cloned();
            let preview = (request.actor.customer.as_ref()).and_then(|_| previews.next());
            let pending = (accepted.iter()).map(|each| (each.old.as_deref(), &*each.metadata));
            let (actor, observe) = (&request.actor, request.add.observe);
            let exceeded_quota = match actor.customer.as_ref().zip(preview) {
                Some(_) if old.is_some() => None,
                Some((customer, preview)) => {
                    self.exceeded_customer_quota(customer, preview, pending)
                }
                None => self.exceeded_token_quota(actor, observe, old.as_deref(), pending),
            };
            let context = AddContext {
                old: old.as_deref(),
                holds: &holds,
                is_in_use,
                exceeded_quota,
            };
            let needs_room = context.needs_room(&request.actor, &request.add);
            let checked = (self.check_add(&request, context, rule_count))
                .and_then(|()| self.former_customers_hold(actor, request.nlri(), &holds));
            let displaced = match checked {
                Ok(displaced) => displaced,
                Err(error) => {
                    self.refuse_add(request, error);
                    continue;
                }
            };
            let new = self.new_metadata(&request, old.as_deref());
            let retimed = (request.edited.as_ref()).and_then(|it| it.retimed(new.expires));
            let (metadata, warning) = match retimed {
                Some(hold) => (hold, None),
                None => self.hold_to_store(&request.add, new, &holds),
            };
            let checked = CheckedAdd {
                old: holds.of(metadata.holder()).cloned(),
                metadata,
                displaced,
                warning: warning.or(preview.and_then(|it| customers_warning(&request.add, it))),
                request,
            };
            if checked.request.dry_run {
                checked.answer(None);
            } else {
                rule_count += usize::from(needs_room);
                accepted.push(checked);
            }
        }
        if accepted.is_empty() {
            return;
        }
        match self.commit_adds(&accepted) {
            Ok(reports) => {
                (accepted.into_iter().zip(reports)).for_each(|(each, report)| each.answer(report))
            }
            Err(error) => {
                (accepted.into_iter()).for_each(|each| each.request.refuse(error.clone()))
            }
        }
    }

    fn refuse_add(&mut self, request: AddRequest, error: RequestError) {
        if !request.dry_run {
            let rule = (request.nlri(), Some(&request.add.rule.attributes));
            let vocabulary = &self.settings.vocabulary;
            (self.pending).push(audit::refusal(&request.actor, rule, &error, vocabulary));
        }
        request.refuse(error);
    }

    fn check_add(
        &self,
        AddRequest { actor, add, .. }: &AddRequest,
        context: AddContext,
        rule_count: usize,
    ) -> Result<(), RequestError> {
        (self.rights.add)(actor, add, context)?;
        // A customer has one hold on a match, which a gRPC call could otherwise take and then delete.
        if actor.is_grpc && context.old.is_some_and(|old| !old.is_grpc_path_of(actor)) {
            return Err(RequestError::Conflict(format!(
                "the customer already has rule {}, by HTTP or from another token: change it there",
                RuleId::of(&add.rule.nlri)
            )));
        }
        if add.observe && context.is_enforced() {
            return Err(RequestError::Conflict(format!(
                "rule {} is enforced, and observing it would lift it: delete it first",
                RuleId::of(&add.rule.nlri)
            )));
        }
        self.settings.check(&add.rule, add.force)?;
        match context.needs_room(actor, add) && rule_count >= self.settings.max_rules {
            true if actor.is_scoped() => Err(RequestError::rule_refused("the table is full")),
            true => Err(RequestError::rule_refused(OriginateError::Full(rule_count))),
            false => Ok(()),
        }
    }

    fn new_metadata(&self, request: &AddRequest, old: Option<&RuleMetadata>) -> RuleMetadata {
        let AddRequest { actor, add, .. } = request;
        let was_forced = old.is_some_and(|old| old.forced && old.attributes == add.rule.attributes);
        let readable = old.filter(|old| old.is_readable_by(actor));
        let comment = (add.comment.clone()).or_else(|| readable?.comment.clone());
        RuleMetadata {
            attributes: add.rule.attributes.clone(),
            declared: self.settings.encode_declarations(&add.rule.nlri),
            forced: add.force || was_forced,
            observed: add.observe,
            expires: (add.lifetime.map(|span| self.clock.now().after(span))).or(request.expires),
            comment: comment.filter(|text| !text.is_empty()),
            owner: actor.name.clone(),
            scoped: actor.is_scoped(),
            file: request.edited.as_ref().and_then(EditedHold::file),
            is_grpc: actor.is_grpc,
            customer: actor.customer_name().cloned(),
            to: (add.to.clone().or_else(|| Some(old?.to.clone()))).unwrap_or_default(),
            ..RuleMetadata::default()
        }
    }

    fn commit_adds(
        &mut self,
        accepted: &[CheckedAdd],
    ) -> Result<Vec<Option<RuleReport>>, RequestError> {
        let changes = Vec::from_iter(accepted.iter().flat_map(|each| {
            let nlri = || each.request.nlri().clone();
            let deleted = (each.displaced.clone()).map(|hold| HoldChange::delete((nlri(), hold)));
            deleted.into_iter().chain([HoldChange::put(
                nlri(),
                each.old.clone(),
                each.metadata.clone(),
            )])
        }));
        let deletions = accepted.iter().filter_map(|each| {
            let rule = (each.request.nlri(), &**each.displaced.as_ref()?);
            Some(audit::change(
                &each.request.actor,
                LogEvent::Deleted,
                rule,
                &self.settings.vocabulary,
            ))
        });
        let entries = (accepted.iter().filter(|each| !each.is_routine())).map(|each| {
            let event = match &each.old {
                None => LogEvent::Added,
                Some(old) if old.observed && !each.metadata.observed => LogEvent::Enforced,
                Some(_) => LogEvent::Replaced,
            };
            let rule = (each.request.nlri(), &*each.metadata);
            audit::change(&each.request.actor, event, rule, &self.settings.vocabulary)
        });
        self.commit(
            &change::writes(&changes),
            deletions.chain(entries).collect(),
        )?;
        for each in accepted.iter().filter(|each| each.is_routine()) {
            let (actor, nlri) = (&each.request.actor, each.request.nlri());
            self.pending.renewed(actor);
            for record in audit::new_owners(actor, [(nlri, each.old.as_deref())]) {
                self.pending.push(record);
            }
        }
        let keys = accepted
            .iter()
            .map(|each| each.request.nlri().clone())
            .collect();
        self.put_into_effect(&changes, keys)
    }
}
