//! Makes the rules that came from a file equal to that file.

use floodwall_api_types::{ApplyOptions, ApplyResult, LogEvent, RuleChange};
use floodwall_dialects::{Dialect, ParsedRule};
use floodwall_rib::RuleId;
use floodwall_syntax::Vocabulary;

use super::shares::Lane;
use super::{Access, Result, Service, blocking};
use crate::local_rules::{ApplyOutcome, HoldChange, RuleFile};
use crate::model::{Actor, RequestError, RuleMetadata};

impl Service {
    /// Applies a file of rules, given as the bytes that were saved.
    pub async fn apply(
        &self,
        actor: &Actor,
        options: ApplyOptions,
        bytes: bytes::Bytes,
    ) -> Result<ApplyResult> {
        Access::Operators.check(actor)?;
        let _turn = self.begin_change(actor, Lane::Change).await?;
        let name = options.from.as_deref().filter(|&name| name != "auto");
        let unknown = |name| RequestError::Invalid(format!("there is no dialect {name:?}"));
        let dialect = name.map(|name| Dialect::from_name(name).ok_or_else(|| unknown(name)));
        let dialect = dialect.transpose()?;
        // The lock is held until the file is applied, so that no reload redefines a component in it.
        let config = self.config.read().await;
        let (names, vocabulary) = (config.vocabulary(), config.vocabulary());
        let (rules, warnings) = blocking(move || read(&bytes, dialect, &names)).await??;
        let file = RuleFile {
            name: options.name.clone(),
            rules,
            force: options.force,
            dry_run: options.dry_run,
        };
        let applied = self.store.apply(actor, file).await?;
        drop(config);
        blocking(move || describe(applied, warnings, options, &vocabulary)).await
    }
}

fn read(
    bytes: &[u8],
    dialect: Option<Dialect>,
    vocabulary: &Vocabulary,
) -> Result<(Vec<ParsedRule>, Vec<String>)> {
    // An empty file has no rules in any dialect, though most would call that an error.
    let dialect = dialect.filter(|_| !bytes.trim_ascii().is_empty());
    let reading = floodwall_dialects::read_file(vocabulary, bytes, dialect)
        .map_err(|errors| RequestError::invalid(format!("nothing was applied: {errors}")))?;
    let warnings = (reading.warnings.as_slice().iter())
        .map(|warning| format!("{}: {}", reading.location_of(warning), warning.message()))
        .collect();
    Ok((reading.rules, warnings))
}

fn describe(
    applied: ApplyOutcome,
    mut warnings: Vec<String>,
    options: ApplyOptions,
    vocabulary: &Vocabulary,
) -> ApplyResult {
    let shown = (applied.differences.iter()).take(options.show.unwrap_or(usize::MAX));
    let changes = shown.map(
        |HoldChange {
             nlri,
             old,
             new,
             line,
         }| {
            let text = |metadata: &RuleMetadata| {
                let rule = vocabulary.print_rule(nlri, &metadata.attributes);
                match &metadata.comment {
                    Some(comment) => format!("{rule}  # {comment}"),
                    None => rule,
                }
            };
            RuleChange {
                id: RuleId::of(nlri).to_string(),
                line: *line,
                old: old.as_deref().map(text),
                new: new.as_deref().map(text),
            }
        },
    );
    warnings.extend_from_slice(&applied.warnings);
    ApplyResult {
        name: options.name,
        dry_run: options.dry_run,
        added: applied.count(LogEvent::Added),
        replaced: applied.count(LogEvent::Replaced),
        deleted: applied.count(LogEvent::Deleted),
        unchanged: applied.unchanged,
        changes: changes.collect(),
        warnings,
    }
}
