//! Makes the stored rules that came from a file equal to that file. The change is one database
//! transaction. If the engine stops after the commit, the stored change applies at the next start.

use std::collections::hash_map;

use floodwall_dialects::{ParsedRule, SourceLocation};
use floodwall_flowspec::Rule;
use foldhash::{HashMap, HashMapExt, HashSet};

use super::settings::{MAX_COMMENT, match_warnings};
use super::{HoldChange, StoreHandle, StoreThread, audit, change};
use crate::model::text::printable;
use crate::model::{
    Actor, AuditEntry, Holder, LogCategory, LogEvent, RequestError, RuleMetadata, intern,
};

const MAX_NAME: usize = 4096;
/// The most errors, and the most warnings, that are listed in full.
const MAX_MESSAGES: usize = 100;
/// The most changes that get a log entry each, so that one large file does not fill the log.
const MAX_LOGGED: usize = 1000;

/// A file to apply.
pub struct RuleFile {
    /// The name that is stored with each rule: the file's absolute path, or any other text.
    pub name: String,
    pub rules: Vec<ParsedRule>,
    /// Waives the guard (the check against overly broad rules), and takes over other files' rules.
    pub force: bool,
    /// Computes the difference, and changes nothing.
    pub dry_run: bool,
}

/// The difference between a file and its stored rules, which a dry run computes without applying.
#[derive(Default)]
pub struct ApplyOutcome {
    /// The added and replaced rules in the file's order, and then the deleted rules.
    pub differences: Vec<HoldChange>,
    pub unchanged: usize,
    pub warnings: Vec<String>,
}

/// The first errors or warnings about a file's lines, and the count of all of them.
#[derive(Default)]
struct LineMessages {
    lines: Vec<String>,
    count: usize,
}

impl LineMessages {
    fn add(&mut self, location: SourceLocation, message: impl std::fmt::Display) {
        self.count += 1;
        if self.count <= MAX_MESSAGES {
            self.lines.push(format!("{location}: {message}"));
        }
    }

    fn into_lines(mut self) -> Vec<String> {
        if let more @ 1.. = self.count - self.lines.len() {
            self.lines.push(format!("and {more} more"));
        }
        self.lines
    }
}

impl ApplyOutcome {
    /// Counts the rules that are added, replaced or deleted, as `event` says.
    pub fn count(&self, event: LogEvent) -> usize {
        let differences = self.differences.iter();
        differences.filter(|each| each.event() == event).count()
    }
}

impl StoreHandle {
    /// Applies a file. Returns once the difference is on disk and in the kernel.
    pub async fn apply(&self, actor: &Actor, file: RuleFile) -> Result<ApplyOutcome, RequestError> {
        if !(1..=MAX_NAME).contains(&file.name.len()) {
            return Err(RequestError::Invalid(format!(
                "a file's name has from 1 to {MAX_NAME} octets"
            )));
        }
        let actor = actor.clone();
        self.ask(move |thread| {
            let (name, dry_run) = (file.name.clone(), file.dry_run);
            let result = (thread.diff_file(&actor, file))
                .and_then(|diff| thread.check_room(&diff).map(|()| diff));
            match &result {
                _ if dry_run => {}
                Ok(diff) => thread.commit_diff(&actor, &name, diff)?,
                Err(error) => thread.pending.push(
                    AuditEntry::new(LogCategory::Routine, &actor.name, LogEvent::Refused)
                        .with_detail(format!("{name}: {error}")),
                ),
            }
            result
        })
        .await
    }
}

impl StoreThread {
    fn diff_file(&self, actor: &Actor, file: RuleFile) -> Result<ApplyOutcome, RequestError> {
        let (mut errors, mut warnings) = (LineMessages::default(), LineMessages::default());
        let (mut diff, mut is_invalid) = (ApplyOutcome::default(), false);
        let (mut seen, mut shared) = (HashMap::with_capacity(file.rules.len()), HashSet::default());
        for entry in &file.rules {
            let (ParsedRule { rule, comment, .. }, location) = (entry, entry.location());
            match seen.entry(&rule.nlri) {
                hash_map::Entry::Vacant(free) => drop(free.insert((location, &rule.attributes))),
                hash_map::Entry::Occupied(first) => {
                    let (first, attributes) = *first.get();
                    if *attributes == rule.attributes {
                        warnings.add(location, format_args!("it repeats {first}"));
                    } else {
                        is_invalid = true;
                        let message =
                            format_args!("{first} has the same match, with other actions");
                        errors.add(location, message);
                    }
                    continue;
                }
            }
            let old = self
                .index
                .rules
                .holds(&rule.nlri)
                .of(Holder::Operator)
                .cloned();
            let mut new = self.metadata_from_file(&file, actor, rule, comment.as_deref());
            let from_same_file = old.as_deref().filter(|old| old.file == new.file);
            // This file's own rule needs no new check, or force, if at most its comment changed.
            let kept = from_same_file
                .filter(|old| (&old.attributes, &old.declared) == (&new.attributes, &new.declared));
            if let Some(old) = kept {
                new.forced = old.forced;
                if old.comment == new.comment {
                    diff.unchanged += 1;
                    continue;
                }
            } else if let Err(error) = self.settings.check(rule, file.force) {
                is_invalid |= matches!(error, RequestError::Invalid(_));
                errors.add(location, error);
                continue;
            }
            match old
                .as_deref()
                .filter(|_| from_same_file.is_none())
                .map(|old| (&old.file, &old.owner))
            {
                Some((Some(other), _)) if !file.force => errors.add(
                    location,
                    format_args!(
                        "its match is held by {}: remove it there first (--force takes it over)",
                        printable(other)
                    ),
                ),
                Some((Some(holder), _) | (None, holder)) => {
                    warnings.add(
                        location,
                        format_args!("it takes over the rule from {}", printable(holder)),
                    );
                }
                None => {}
            }
            if new.comment != *comment {
                let message = format_args!("its comment is cut to {MAX_COMMENT} characters");
                warnings.add(location, message);
            }
            match_warnings(&rule.nlri).for_each(|warning| warnings.add(location, warning));
            diff.differences.push(HoldChange {
                nlri: rule.nlri.clone(),
                old,
                new: Some(intern(&mut shared, new)),
                line: Some(location.line),
            });
        }
        if errors.count > 0 {
            let text = format!("nothing was applied:\n{}", errors.into_lines().join("\n"));
            return Err(match is_invalid {
                true => RequestError::Invalid(text),
                false => RequestError::Refused(text),
            });
        }
        let mut deleted = (self.index.rules).select(|nlri, metadata| {
            metadata.file.as_ref() == Some(&file.name) && !seen.contains_key(nlri)
        });
        deleted.sort_unstable_by(|(one, _), (other, _)| one.as_bytes().cmp(other.as_bytes()));
        diff.warnings = warnings.into_lines();
        if seen.is_empty() && deleted.is_empty() {
            let name = printable(&file.name);
            (diff.warnings).push(format!("the file is empty, and no rule came from {name}"));
        }
        (diff.differences).extend(deleted.into_iter().map(HoldChange::delete));
        Ok(diff)
    }

    fn metadata_from_file(
        &self,
        file: &RuleFile,
        actor: &Actor,
        rule: &Rule,
        comment: Option<&str>,
    ) -> RuleMetadata {
        RuleMetadata {
            attributes: rule.attributes.clone(),
            declared: self.settings.encode_declarations(&rule.nlri),
            forced: file.force,
            comment: comment.map(|text| text.chars().take(MAX_COMMENT).collect()),
            owner: actor.name.clone(),
            file: Some(file.name.clone()),
            ..RuleMetadata::default()
        }
    }

    fn check_room(&self, diff: &ApplyOutcome) -> Result<(), RequestError> {
        let differences = diff.differences.iter();
        let added = differences.filter(|each| each.old.as_ref().is_none_or(|old| old.observed));
        let keys = added.map(|each| each.nlri.clone()).collect();
        let (rule_count, in_use) = self.wait(self.engine.limit_usage(keys))?;
        let needed = in_use.into_iter().filter(|is_in_use| !is_in_use).count();
        match self.settings.max_rules.saturating_sub(rule_count) {
            free if free < needed => Err(RequestError::Refused(format!(
                "nothing was applied: {needed} rules are new, and go in before any goes, \
                 but [limits] rules leaves room for {free}"
            ))),
            _ => Ok(()),
        }
    }

    fn commit_diff(
        &mut self,
        actor: &Actor,
        name: &str,
        diff: &ApplyOutcome,
    ) -> Result<(), RequestError> {
        let differences = &diff.differences;
        if differences.is_empty() {
            return Ok(());
        }
        let entries = self.entries_for(actor, name, diff);
        self.commit(&change::writes(differences), entries)?;
        self.carry_out(differences, Vec::new()).map(drop)
    }

    fn entries_for(&self, actor: &Actor, name: &str, diff: &ApplyOutcome) -> Vec<AuditEntry> {
        let vocabulary = &self.settings.vocabulary;
        let listed = (diff.differences.iter().take(MAX_LOGGED)).filter_map(|each| {
            let rule = (&each.nlri, &**each.hold()?);
            Some(audit::change(actor, each.event(), rule, vocabulary))
        });
        let counts = [LogEvent::Added, LogEvent::Replaced, LogEvent::Deleted]
            .map(|event| format!("{} {event}", diff.count(event)));
        let mut summary = format!("{name}: {}", counts.join(", "));
        if diff.differences.len() > MAX_LOGGED {
            summary += &format!("; only the first {MAX_LOGGED} are listed");
        }
        let summary = AuditEntry::new(LogCategory::Operators, &actor.name, LogEvent::Applied)
            .with_detail(summary);
        listed.chain([summary]).collect()
    }
}
