//! Warns of the two ways in which a rule with no destination fails to apply: a rule for a destination
//! exempts traffic from it, or a neighbour's validation rejects it.

use std::sync::Arc;

use floodwall_analysis::check::ExemptionInput;
use floodwall_api_types::{DeliveryGroup, DeliveryGroupState};
use floodwall_flowspec::Nlri;
use floodwall_rib::ValidationMode;
use foldhash::HashSet;

use super::{Result, Service, blocking, delivery};
use crate::config::Config;
use crate::engine::BestPath;
use crate::local_rules::{ApplyOutcome, HoldChange};
use crate::model::RequestError::Stopping;
use crate::model::text::some_of;

impl Service {
    /// Returns both kinds of warning for the rules that a file adds or replaces.
    pub(super) async fn source_rule_warnings(
        &self,
        applied: &Arc<ApplyOutcome>,
    ) -> Result<Vec<String>> {
        let file = applied.clone();
        let kinds = blocking(move || {
            let new = || file.differences.iter().filter_map(new_rule);
            let mut added = file
                .differences
                .iter()
                .filter(|it| lacks_destination(&it.nlri));
            let example = added.find_map(|it| Some((it.nlri.clone(), it.new.clone()?)));
            (
                new().any(|it| it.may_exempt()),
                new().any(|it| it.is_source_block()),
                example,
            )
        });
        let (has_exempting, has_blocks, example) = kinds.await?;
        let mut warnings = match has_exempting || has_blocks {
            true => {
                self.exemptions(applied.clone(), has_exempting, has_blocks)
                    .await?
            }
            false => Vec::new(),
        };
        if let Some((nlri, hold)) = example {
            let counts = self.engine.predict_deliveries(nlri.clone(), hold).await;
            let config = self.config.read().await;
            let groups = delivery::group(counts.ok_or(Stopping)?, &config.vocabulary());
            warnings.extend(validation_warning(&nlri, &groups, &config));
        }
        Ok(warnings)
    }

    /// Compares a file's new rules with each other, and with the live rules of the other kind.
    async fn exemptions(
        &self,
        file: Arc<ApplyOutcome>,
        has_exempting: bool,
        has_blocks: bool,
    ) -> Result<Vec<String>> {
        let live = self.engine.best_paths_where(move |best| {
            let rule = old_rule(best);
            best.is_active
                && (has_blocks && rule.may_exempt() || has_exempting && rule.is_source_block())
        });
        let mut live = live.await.ok_or(Stopping)?;
        let mut checker = self.config.read().await.checker();
        checker.time_limit = super::check::BRIEF.time();
        blocking(move || {
            if !live.is_empty() {
                let changed = HashSet::from_iter(file.differences.iter().map(|it| &it.nlri));
                live.retain(|it| !changed.contains(&it.nlri));
            }
            let new = file.differences.iter().filter_map(new_rule);
            checker.exemptions(new.chain(live.iter().map(old_rule)))
        })
        .await
    }
}

fn new_rule(change: &HoldChange) -> Option<ExemptionInput<'_>> {
    Some(ExemptionInput {
        nlri: &change.nlri,
        attributes: &change.new.as_ref()?.attributes,
        location: change.line.map(Into::into),
        is_new: true,
    })
}

fn old_rule(best: &BestPath) -> ExemptionInput<'_> {
    ExemptionInput {
        nlri: &best.nlri,
        attributes: &best.path.attributes().rule,
        location: None,
        is_new: false,
    }
}

/// Whether a rule fails the first clause of validation. Internal neighbours take any VPN rule.
fn lacks_destination(nlri: &Nlri) -> bool {
    nlri.destination().is_none_or(|prefix| prefix.offset() > 0) && !nlri.family().is_vpn()
}

/// Warns if a rule with no destination goes to neighbours that probably reject it.
///
/// BGP never tells the sender. But if a session's validation is relaxed here, the operator knows of
/// the matter and has presumably relaxed the other end too.
pub(super) fn validation_warning(
    nlri: &Nlri,
    delivery: &[DeliveryGroup],
    config: &Config,
) -> Option<String> {
    use DeliveryGroupState::{Queued, Sent};
    let groups = lacks_destination(nlri).then_some(delivery)?.iter();
    let sent = groups.filter(|group| matches!(group.state, Sent | Queued));
    let recipients = HashSet::from_iter(sent.flat_map(|group| &group.neighbors));
    let strict = (config.neighbors.iter())
        .filter(|it| it.validation == ValidationMode::Strict && recipients.contains(&it.address));
    let strict = Vec::from_iter(strict.map(|it| it.address));
    (!strict.is_empty()).then(|| {
        format!(
            "a rule with no destination fails strict validation, so {} may reject it without telling us: \
             where such rules are wanted, set validation = \"relaxed\" at both ends of the session",
            some_of(&strict)
        )
    })
}
