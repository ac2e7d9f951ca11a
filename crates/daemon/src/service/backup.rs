//! Makes and restores backups. They hold the tokens, so only the control socket serves them.

use std::collections::BTreeSet;
use std::sync::Arc;

use floodwall_api_types::{RestoreOptions, RestoreResult};

use super::{Access, Result, Service, blocking, holds};
use crate::local_rules::Restoration;
use crate::model::text::printable;
use crate::model::{Actor, RequestError};
use crate::store::Contents;

/// The most names in one warning.
const MAX_NAMES: usize = 20;

impl Service {
    /// Returns a backup of the local rules, blackholes and tokens.
    pub async fn backup(&self, actor: &Actor) -> Result<Vec<u8>> {
        Access::Socket.check(actor)?;
        let contents = self.store.contents().await?;
        (blocking(|| contents.into_backup()).await?)
            .map_err(|cause| RequestError::Internal(format!("cannot make a backup: {cause:#}")))
    }

    /// Restores a backup, all or nothing.
    pub async fn restore(
        self: Arc<Self>,
        actor: Actor,
        options: RestoreOptions,
        backup: bytes::Bytes,
    ) -> Result<RestoreResult> {
        Access::Socket.check(&actor)?;
        let contents =
            (blocking(move || Contents::from_backup(&backup)).await?).map_err(|cause| {
                RequestError::Invalid(format!("nothing was restored: the file {cause}"))
            })?;
        // A separate task forgets deleted tokens even if the actor does not wait for the answer.
        let task =
            tokio::spawn(async move { self.restore_contents(&actor, options, contents).await });
        task.await.map_err(RequestError::internal)?
    }

    async fn restore_contents(
        &self,
        actor: &Actor,
        RestoreOptions {
            replace,
            dry_run,
            show,
        }: RestoreOptions,
        contents: Contents,
    ) -> Result<RestoreResult> {
        let refused = async || Some(self.engine.summary().await?.counts.refused);
        let refused_before = refused().await;
        let plan = self
            .store
            .restore(actor, contents, replace, dry_run)
            .await?;
        if !dry_run {
            plan.tokens
                .old()
                .for_each(|token| self.forget_token(&token.name));
        }
        let newly_refused = (refused().await.zip(refused_before))
            .and_then(|(after, before)| after.checked_sub(before))
            .filter(|&count| count > 0);
        let config = self.config.read().await.clone();
        blocking(move || {
            let mut warnings = warnings(&plan, |name| config.customer(name).is_ok());
            warnings.extend(newly_refused.map(|count| {
                format!("restored rules that are refused here: {count} (`rule list --state refused` says why)")
            }));
            RestoreResult {
                dry_run,
                rules: plan.rule_counts,
                blackholes: plan.blackholes.counts,
                tokens: plan.tokens.counts,
                changes: holds::describe_changes(&plan.rule_changes, show, &config.vocabulary()),
                warnings,
            }
        })
        .await
    }
}

fn warnings(plan: &Restoration, is_customer: impl Fn(&str) -> bool) -> Vec<String> {
    let (tokens, blackholes) = (&plan.tokens, &plan.blackholes);
    let holds = plan
        .rule_changes
        .iter()
        .filter_map(|each| each.new.as_ref());
    let customers = (holds.filter_map(|hold| hold.customer.as_deref()))
        .chain(tokens.restored().filter_map(|it| it.customer.as_deref()))
        .chain(
            blackholes
                .restored()
                .filter_map(|it| Some(&**it.holder.party.customer()?)),
        );
    let unknown = BTreeSet::from_iter(customers)
        .into_iter()
        .filter(|name| !is_customer(name));
    let kept = plan.rule_counts.kept + blackholes.counts.kept + tokens.counts.kept;
    let warnings = [
        // A token may have been deleted since the backup because its secret leaked.
        naming("tokens that work again", tokens.restored().map(|it| &it.name)),
        naming("tokens that are replaced or deleted", tokens.old().map(|it| &it.name)),
        naming("blackholes that are replaced or deleted", blackholes.old().map(|it| it.prefix)),
        naming("customers that the configuration lacks", unknown),
        (kept > 0).then(|| {
            format!("entries that differ from the backup's and are kept: {kept} (--replace takes the backup's)")
        }),
    ];
    warnings.into_iter().flatten().collect()
}

/// Returns `what` followed by the first of the `names`, if there are any.
fn naming(what: &str, mut names: impl Iterator<Item = impl ToString>) -> Option<String> {
    let mut first = Vec::from_iter(
        names
            .by_ref()
            .take(MAX_NAMES)
            .map(|name| printable(&name.to_string())),
    );
    if let more @ 1.. = names.count() {
        first.push(format!("and {more} more"));
    }
    (!first.is_empty()).then(|| format!("{what}: {}", first.join(", ")))
}
