//! Adds, edits, enforces and deletes local rules.

use floodwall_api_types::{
    AddResult, AddRule, BulkDeleteResult, DeleteQuery, DeleteResult, DryRunResult, EditRule,
};
use floodwall_flowspec::Nlri;
use floodwall_rib::{IdPrefix, RuleId};

use super::holds::{describe_changes, holder_names};
use super::input::{read_expiry, read_lifetime};
use super::rules::{rows, rows_with};
use super::shares::Lane;
use super::source_rules::validation_warning;
use super::{Access, Result, Service, blocking, delivery, rights};
use crate::config::Config;
use crate::local_rules::{AddOutcome, DeleteScope, DeleteTarget, NewRule, RuleEdit};
use crate::model::text::printable;
use crate::model::{Actor, HoldFilter, RequestError};

/// A shorter id prefix is more likely a typing error, such as `dst` with its address missing.
const SHORTEST_ID: usize = 5;

/// The answer to a request to add a rule.
pub enum AddAnswer {
    Added(AddResult),
    DryRun(DryRunResult),
}

impl Service {
    /// Adds a local rule, or replaces or renews the one with the same match.
    pub async fn add_rule(&self, actor: &Actor, request: AddRule) -> Result<AddAnswer> {
        let _turn = self.begin_change(actor, Lane::Add).await?;
        // The lock is held to the end, so that no reload redefines a component of the rule.
        let config = self.config.read().await;
        let vocabulary = config.vocabulary();
        let rule = (vocabulary.parse_rule(&request.rule)).map_err(RequestError::invalid)?;
        let nlri = rule.nlri.clone();
        let lifetime = read_lifetime(request.lifetime.as_deref())?;
        if request.to.is_some() {
            rights::check_neighbor_choice(actor)?;
        }
        let to = (request.to.as_deref()).map(|names| delivery::recipients(names, &config));
        let new = NewRule {
            rule,
            lifetime,
            comment: request.comment,
            force: request.force,
            observe: request.observe,
            own: request.own,
            to: to.transpose()?,
        };
        let added = self.store.add(actor, new, request.dry_run).await?;
        (self.answer(added, nlri, &config, actor, request.dry_run)).await
    }

    /// Changes the parts of a local rule that `request` names, and keeps the others.
    pub async fn edit_rule(
        &self,
        actor: &Actor,
        prefix: IdPrefix,
        request: EditRule,
    ) -> Result<AddAnswer> {
        let _turn = self.begin_change(actor, Lane::Change).await?;
        let old = self.find_to_change(actor, prefix).await?;
        // The lock is held to the end, so that no reload redefines a component of the rule.
        let config = self.config.read().await;
        let rule = (request.rule).map(|text| config.vocabulary().parse_rule(&text));
        let edit = RuleEdit {
            rule: rule.transpose().map_err(RequestError::invalid)?,
            expiry: request.expiry.as_deref().map(read_expiry).transpose()?,
            comment: request.comment,
            force: request.force,
        };
        let nlri = edit.rule.as_ref().map_or(&old, |rule| &rule.nlri).clone();
        let edited = self.store.edit(actor, old, edit, request.dry_run).await?;
        (self.answer(edited, nlri, &config, actor, request.dry_run)).await
    }

    /// Describes the rule that was stored, or that a dry run would have stored.
    async fn answer(
        &self,
        added: AddOutcome,
        nlri: Nlri,
        config: &Config,
        actor: &Actor,
        dry_run: bool,
    ) -> Result<AddAnswer> {
        if !dry_run {
            return (self.describe(added, nlri, config, actor).await).map(AddAnswer::Added);
        }
        let vocabulary = config.vocabulary();
        let predicted = match actor.is_scoped() {
            true => Some(Vec::new()),
            false => {
                self.engine
                    .predict_deliveries(nlri.clone(), added.metadata.clone())
                    .await
            }
        };
        let delivery = self.group_deliveries(predicted.ok_or(RequestError::Stopping)?, &vocabulary);
        let rejected = validation_warning(&nlri, &delivery, config);
        Ok(AddAnswer::DryRun(DryRunResult {
            id: RuleId::of(&nlri).to_string(),
            record: vocabulary.record(&nlri, &added.metadata.attributes),
            expires: added.metadata.expires.map(|time| time.to_string()),
            comment: added.metadata.comment.clone(),
            replaced: added.replaced,
            renewed: added.renewed,
            delivery,
            warnings: added.warnings.into_iter().chain(rejected).collect(),
        }))
    }

    /// Enforces and announces a local rule that was observed, and so only counted.
    pub async fn enforce_rule(&self, actor: &Actor, prefix: IdPrefix) -> Result<AddResult> {
        let _turn = self.begin_change(actor, Lane::Change).await?;
        let nlri = self.find_to_change(actor, prefix).await?;
        let added = self.store.enforce(actor, nlri.clone()).await?;
        self.describe(added, nlri, &*self.config.read().await, actor)
            .await
    }

    /// Deletes the actor's hold, or every hold, on the local rule whose id begins with `prefix`.
    pub async fn delete_by_id(
        &self,
        actor: &Actor,
        prefix: IdPrefix,
        all_holders: bool,
    ) -> Result<DeleteResult> {
        let _turn = self.begin_change(actor, Lane::Change).await?;
        let nlri = self.find_to_change(actor, prefix).await?;
        self.delete(actor, DeleteTarget::Exact(nlri), all_holders)
            .await
    }

    /// Deletes the actor's hold, or every hold, on the local rule with the match in `text`.
    pub async fn delete_by_match(
        &self,
        actor: &Actor,
        text: &str,
        all_holders: bool,
    ) -> Result<DeleteResult> {
        let _turn = self.begin_change(actor, Lane::Change).await?;
        let nlri = (self.vocabulary().await.parse_match(text)).map_err(RequestError::invalid)?;
        self.delete(actor, DeleteTarget::Match(nlri), all_holders)
            .await
    }

    /// Deletes the holds of an owner, a customer or a file. Other holders keep theirs.
    pub async fn delete_selected(
        &self,
        actor: &Actor,
        query: DeleteQuery,
    ) -> Result<BulkDeleteResult> {
        Access::Operators.check(actor)?;
        let _turn = self.begin_change(actor, Lane::Change).await?;
        let DeleteQuery {
            owner,
            customer,
            file,
            dry_run,
            show,
        } = query;
        let filter = HoldFilter {
            owner,
            customer,
            file,
        };
        if filter.is_empty() {
            let cause = "give `owner`, `customer` or `file`, to say which rules to delete";
            return Err(RequestError::invalid(cause));
        }
        let vocabulary = self.vocabulary().await;
        let remaining = match &filter.customer {
            Some(name) => self.remaining_blackholes(actor, name).await?,
            None => None,
        };
        let deleted = self.store.delete_selected(actor, filter, dry_run).await;
        let deleted = deleted.map_err(|error| match (error, &remaining) {
            (RequestError::NotFound(cause), Some(note)) => {
                RequestError::NotFound(format!("{cause}; {note}"))
            }
            (error, _) => error,
        })?;
        blocking(move || BulkDeleteResult {
            dry_run,
            deleted: deleted.changes.len(),
            still_held: deleted.still_held,
            changes: describe_changes(&deleted.changes, show, &vocabulary),
            warnings: Vec::from_iter(remaining),
        })
        .await
    }

    async fn delete(
        &self,
        actor: &Actor,
        target: DeleteTarget,
        all_holders: bool,
    ) -> Result<DeleteResult> {
        rights::check_all_holders(actor, all_holders)?;
        let vocabulary = self.vocabulary().await;
        let scope = match all_holders {
            true => DeleteScope::All,
            false => DeleteScope::Own,
        };
        let deleted = self.store.delete(actor, target, scope).await?;
        let left = (deleted.left.iter()).flat_map(|report| rows(&report.rule, &vocabulary, actor));
        let best = left.last().filter(|(path, ..)| path.neighbor().is_some());
        let neighbor = best.map(|(.., row)| {
            format!(
                "neighbour {} announces the same match, which is now {}: {}",
                row.from, row.state, row.record.rule
            )
        });
        let stays = deleted.holds.best().map(|best| {
            format!(
                "the rule stays, as `{}`, because it is also held by {} (--all-holders deletes it)",
                vocabulary.print_rule(&deleted.nlri, &best.attributes),
                deleted.holds
            )
        });
        let lists = deleted.lists.iter().map(|list| {
            let list = printable(list);
            format!("the rule came from list {list}, and applying that again brings it back")
        });
        let detector = deleted.was_detectors.then(|| {
            "the detector wrote the rule, and will not put it back during this attack, but may \
             write others (`attack end` lifts them all)"
                .into()
        });
        Ok(DeleteResult {
            id: RuleId::of(&deleted.nlri).to_string(),
            record: vocabulary.record(&deleted.nlri, &deleted.metadata.attributes),
            holders: holder_names(&deleted.holds, actor),
            warnings: stays
                .into_iter()
                .chain(lists)
                .chain(detector)
                .chain(neighbor)
                .collect(),
        })
    }

    /// Finds a rule as `find_rule` does, but refuses a `prefix` short enough to fit one by chance.
    async fn find_to_change(&self, actor: &Actor, prefix: IdPrefix) -> Result<Nlri> {
        if prefix.to_string().len() < SHORTEST_ID {
            return Err(RequestError::Invalid(format!(
                "{prefix} is too short to name a rule for a change: give at least {SHORTEST_ID} characters of its id"
            )));
        }
        self.find_rule(actor, prefix).await
    }

    async fn describe(
        &self,
        added: AddOutcome,
        nlri: Nlri,
        config: &Config,
        actor: &Actor,
    ) -> Result<AddResult> {
        let vocabulary = config.vocabulary();
        let (.., rule) = (added.report.iter())
            .flat_map(|report| rows_with(&report.rule, Some(&added.metadata), &vocabulary, actor))
            .find(|(path, ..)| path.neighbor().is_none())
            .ok_or_else(|| RequestError::internal("the rule is not in the table"))?;
        let delivery = (self.delivery(actor, config, std::slice::from_ref(&nlri))).await?;
        let rejected = validation_warning(&nlri, &delivery, config);
        Ok(AddResult {
            rule,
            replaced: added.replaced,
            renewed: added.renewed,
            delivery,
            warnings: add_warnings(added, actor)
                .into_iter()
                .chain(rejected)
                .collect(),
        })
    }
}

/// Returns the warnings for an added rule. A token with prefixes sees no cause and no neighbour.
pub fn add_warnings(added: AddOutcome, actor: &Actor) -> Vec<String> {
    let mut warnings = added.warnings;
    let Some(report) = added.report else {
        return warnings;
    };
    warnings.extend(
        (report.blackhole.filter(|_| !actor.is_scoped())).map(|prefix| {
            format!("blackhole {prefix} drops the rule's packets first, for as long as it lasts")
        }),
    );
    warnings.extend(report.rule.unenforced.map(|why| match actor.is_scoped() {
        true => "the rule is not enforced here".into(),
        false => format!("the rule is not enforced here: {why}"),
    }));
    if !actor.is_scoped() {
        warnings.extend(delivery::withheld_warnings(&report.exports));
    }
    warnings
}
