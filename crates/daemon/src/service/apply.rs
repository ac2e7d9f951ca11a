//! Makes the rules that came from a file equal to that file.

use std::sync::Arc;

use floodwall_api_types::{ApplyOptions, ApplyResult, LogEvent};
use floodwall_dialects::{Dialect, ParsedFile, ParsedRule};
use floodwall_syntax::Vocabulary;

use super::input::read_lifetime;
use super::shares::Lane;
use super::{Access, Result, Service, block_list, blocking, holds};
use crate::local_rules::{ApplyOutcome, RuleFile};
use crate::model::{Actor, RequestError};

impl Service {
    /// Applies a file of rules or a block list, given as the bytes that were saved.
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
        let (each, force) = (options.each.clone(), options.force);
        if each.is_some() && dialect.is_some() {
            let cause = "a block list has no dialect: give --each or --from, not both";
            return Err(RequestError::invalid(cause));
        }
        let lifetime = read_lifetime(options.lifetime.as_deref())?;
        // The lock is held until the file is applied, so that no reload redefines a component in it.
        let config = self.config.read().await;
        let (names, vocabulary) = (config.vocabulary(), config.vocabulary());
        let reading = blocking(move || match each {
            Some(template) => block_list::read(&bytes, &template, force, &names),
            None => read(&bytes, dialect, &names).map(|file| (file, Vec::new())),
        });
        let (rules, mut warnings) = with_warnings(reading.await??);
        let is_list = options.each.is_some();
        let is_reported = !options.dry_run && !config.neighbors.is_empty();
        let reported = rules.iter().take_while(|_| is_reported);
        let keys = Vec::from_iter(reported.map(|entry| entry.rule.nlri.clone()));
        let file = RuleFile {
            name: options.name.clone(),
            rules,
            is_list,
            lifetime,
            observe: options.observe,
            force,
            // A list's publisher chooses its lines, so the guard stays unless it is waived by name.
            allow_broad: options.allow_broad || force && !is_list,
            dry_run: options.dry_run,
        };
        let applied = Arc::new(self.store.apply(actor, file).await?);
        drop(config);
        warnings.extend(self.source_rule_warnings(&applied).await?);
        let delivery = self.delivery_of_file(keys).await?;
        let result = blocking(move || describe(&applied, warnings, options, &vocabulary)).await?;
        Ok(ApplyResult { delivery, ..result })
    }
}

fn read(bytes: &[u8], dialect: Option<Dialect>, vocabulary: &Vocabulary) -> Result<ParsedFile> {
    // An empty file has no rules in any dialect, though most would call that an error.
    let dialect = dialect.filter(|_| !bytes.trim_ascii().is_empty());
    floodwall_dialects::read_file(vocabulary, bytes, dialect).map_err(|errors| {
        let hint = match block_list::is_list(bytes, vocabulary) {
            true => "\nThe file is a list of addresses: apply it with --each 'src {} then drop'.",
            false => "",
        };
        RequestError::invalid(format!("nothing was applied: {errors}{hint}"))
    })
}

/// Returns a file's rules, and the warnings about its lines followed by `summaries`.
fn with_warnings((file, summaries): (ParsedFile, Vec<String>)) -> (Vec<ParsedRule>, Vec<String>) {
    let listed = (file.warnings.as_slice().iter())
        .map(|warning| format!("{}: {}", file.location_of(warning), warning.message()));
    let more = Some(file.warnings.omitted()).filter(|&more| more > 0);
    let more = more.map(|more| format!("and {more} more"));
    let warnings = listed.chain(more).chain(summaries).collect();
    (file.rules, warnings)
}

fn describe(
    applied: &ApplyOutcome,
    mut warnings: Vec<String>,
    options: ApplyOptions,
    vocabulary: &Vocabulary,
) -> ApplyResult {
    let changes = holds::describe_changes(&applied.differences, options.show, vocabulary);
    warnings.extend_from_slice(&applied.warnings);
    ApplyResult {
        name: options.name,
        dry_run: options.dry_run,
        added: applied.count(LogEvent::Added),
        replaced: applied.count(LogEvent::Replaced),
        deleted: applied.count(LogEvent::Deleted),
        unchanged: applied.unchanged,
        expires: applied.expires.map(|time| time.to_string()),
        changes,
        delivery: Vec::new(),
        warnings,
    }
}
