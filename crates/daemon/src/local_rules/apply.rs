//! Making the rules that came from a file equal to it, all or nothing.

use std::collections::hash_map;
use std::sync::Arc;

use floodwall_dialects::{ParsedRule, SourceLocation};
use floodwall_flowspec::{Nlri, Rule};
use foldhash::{HashMap, HashMapExt, HashSet};

use super::settings::{MAX_COMMENT, surprises};
use super::{StoreHandle, StoreThread, audit};
use crate::model::{Actor, AuditEntry, LogCategory, LogEvent, RequestError, RuleMetadata, intern};
use crate::store::Write;

const MAX_NAME: usize = 4096;
/// The errors, and the warnings, that are given in words.
const MAX_REMARKS: usize = 100;
/// The changes that get an entry each, so that one large file does not push out all others.
const MAX_LOGGED: usize = 1000;

/// A file to apply.
pub struct RuleFile {
    /// What its rules are known by: its absolute path, or any name.
    pub name: String,
    /// Its rules.
    pub rules: Vec<ParsedRule>,
    /// Waives the guard, and takes rules over from other files.
    pub force: bool,
    /// Only finds the difference.
    pub dry_run: bool,
}

/// What applying a file did, or would.
#[derive(Default)]
pub struct ApplyOutcome {
    /// The rules that come or change, in the file's order, and then those that go.
    pub differences: Vec<RuleDiff>,
    /// How many were already as the file has them.
    pub unchanged: usize,
    /// What its author may not expect.
    pub warnings: Vec<String>,
}

/// One rule that comes, changes or goes.
pub struct RuleDiff {
    /// Its match.
    pub nlri: Nlri,
    /// How it was stored.
    pub old: Option<Arc<RuleMetadata>>,
    /// Its line in the file, and how it is stored now.
    pub new: Option<(usize, Arc<RuleMetadata>)>,
}

/// The first remarks on a file's lines, and a count of all.
#[derive(Default)]
struct LineMessages {
    lines: Vec<String>,
    count: usize,
}

impl LineMessages {
    fn add(&mut self, place: SourceLocation, remark: impl std::fmt::Display) {
        self.count += 1;
        if self.count <= MAX_REMARKS {
            self.lines.push(format!("{place}: {remark}"));
        }
    }

    fn into_lines(mut self) -> Vec<String> {
        if let more @ 1.. = self.count - self.lines.len() {
            self.lines.push(format!("and {more} more"));
        }
        self.lines
    }
}

impl RuleDiff {
    /// What happens to the rule.
    pub fn event(&self) -> LogEvent {
        match (&self.old, &self.new) {
            (None, _) => LogEvent::Added,
            (_, None) => LogEvent::Deleted,
            _ => LogEvent::Replaced,
        }
    }

    /// How it is stored now, or was if it goes.
    pub fn metadata(&self) -> Option<&Arc<RuleMetadata>> {
        (self.new.as_ref().map(|(_, new)| new)).or(self.old.as_ref())
    }
}

impl ApplyOutcome {
    /// How many rules this happens to.
    pub fn count(&self, event: LogEvent) -> usize {
        let differences = self.differences.iter();
        differences.filter(|each| each.event() == event).count()
    }
}

impl StoreHandle {
    /// Applies a file. Answers once the difference is on disk and in the kernel.
    pub async fn apply(&self, actor: &Actor, file: RuleFile) -> Result<ApplyOutcome, RequestError> {
        if !(1..=MAX_NAME).contains(&file.name.len()) {
            return Err(RequestError::Invalid(format!(
                "a file's name has from 1 to {MAX_NAME} octets"
            )));
        }
        let actor = actor.clone();
        self.ask(move |thread| {
            let (name, dry_run) = (file.name.clone(), file.dry_run);
            let plan = (thread.compare(&actor, file))
                .and_then(|applied| thread.check_room(&applied).map(|()| applied));
            match &plan {
                _ if dry_run => {}
                Ok(applied) => thread.change_over(&actor, &name, applied)?,
                Err(error) => thread.pending.push(
                    AuditEntry::new(LogCategory::Routine, &actor.name, LogEvent::Refused)
                        .with_detail(format!("{name}: {error}")),
                ),
            }
            plan
        })
        .await
    }
}

impl StoreThread {
    fn compare(&self, actor: &Actor, file: RuleFile) -> Result<ApplyOutcome, RequestError> {
        let (mut errors, mut warnings) = (LineMessages::default(), LineMessages::default());
        let (mut applied, mut is_invalid) = (ApplyOutcome::default(), false);
        let (mut seen, mut shared) = (HashMap::with_capacity(file.rules.len()), HashSet::default());
        for entry in &file.rules {
            let (ParsedRule { rule, comment, .. }, place) = (entry, entry.location());
            match seen.entry(&rule.nlri) {
                hash_map::Entry::Vacant(free) => drop(free.insert((place, &rule.attributes))),
                hash_map::Entry::Occupied(first) => {
                    let (first, attributes) = *first.get();
                    if *attributes == rule.attributes {
                        warnings.add(place, format_args!("it repeats {first}"));
                    } else {
                        is_invalid = true;
                        errors.add(
                            place,
                            format_args!("{first} has the same match, with other actions"),
                        );
                    }
                    continue;
                }
            }
            let old = self.index.rules.get(&rule.nlri);
            let mut new = self.terms_in(&file, actor, rule, comment.as_deref());
            let own = old.as_deref().filter(|old| old.file == new.file);
            // What was let in before needs no force to stay.
            let stays = own
                .filter(|old| (&old.attributes, &old.declared) == (&new.attributes, &new.declared));
            if let Some(old) = stays {
                new.forced = old.forced;
                if old.comment == new.comment {
                    applied.unchanged += 1;
                    continue;
                }
            } else if let Err(error) = self.settings.check(rule, file.force) {
                is_invalid |= matches!(error, RequestError::Invalid(_));
                errors.add(place, error);
                continue;
            }
            match old.as_deref().filter(|_| own.is_none()).map(|old| (&old.file, &old.owner)) {
                Some((Some(other), _)) if !file.force => errors.add(
                    place,
                    format_args!("its match is held by {other}: remove it there first (--force takes it over)"),
                ),
                Some((Some(holder), _) | (None, holder)) => {
                    warnings.add(place, format_args!("it takes over the rule from {holder}"));
                }
                None => {}
            }
            if new.comment != *comment {
                warnings.add(
                    place,
                    format_args!("its comment is cut to {MAX_COMMENT} characters"),
                );
            }
            surprises(&rule.nlri).for_each(|surprise| warnings.add(place, surprise));
            applied.differences.push(RuleDiff {
                nlri: rule.nlri.clone(),
                old,
                new: Some((place.line, intern(&mut shared, new))),
            });
        }
        if errors.count > 0 {
            let text = format!("nothing was applied:\n{}", errors.into_lines().join("\n"));
            return Err(match is_invalid {
                true => RequestError::Invalid(text),
                false => RequestError::Refused(text),
            });
        }
        let mut gone = (self.index).select(|nlri, metadata| {
            metadata.file.as_ref() == Some(&file.name) && !seen.contains_key(nlri)
        });
        gone.sort_unstable_by(|(one, _), (other, _)| one.as_bytes().cmp(other.as_bytes()));
        applied.warnings = warnings.into_lines();
        if seen.is_empty() && gone.is_empty() {
            let remark = format!("the file is empty, and no rule came from {}", file.name);
            applied.warnings.push(remark);
        }
        (applied.differences).extend(gone.into_iter().map(|(nlri, old)| RuleDiff {
            nlri,
            old: Some(old),
            new: None,
        }));
        Ok(applied)
    }

    fn terms_in(
        &self,
        file: &RuleFile,
        actor: &Actor,
        rule: &Rule,
        comment: Option<&str>,
    ) -> RuleMetadata {
        RuleMetadata {
            attributes: rule.attributes.clone(),
            declared: self.settings.declarations(&rule.nlri),
            forced: file.force,
            observed: false,
            expires: None,
            comment: comment.map(|text| text.chars().take(MAX_COMMENT).collect()),
            owner: actor.name.clone(),
            scoped: false,
            file: Some(file.name.clone()),
        }
    }

    fn check_room(&self, applied: &ApplyOutcome) -> Result<(), RequestError> {
        let coming = applied
            .differences
            .iter()
            .filter(|each| each.old.as_ref().is_none_or(|old| old.observed));
        let keys = coming.map(|each| each.nlri.clone()).collect();
        let (taken, in_use) = self.wait(self.engine.places(keys))?;
        let needed = in_use.into_iter().filter(|is_in_use| !is_in_use).count();
        match self.settings.max_rules.saturating_sub(taken) {
            free if free < needed => Err(RequestError::Refused(format!(
                "nothing was applied: {needed} rules are new, and go in before any goes, \
                 but [limits] rules leaves room for {free}"
            ))),
            _ => Ok(()),
        }
    }

    fn change_over(
        &mut self,
        actor: &Actor,
        name: &str,
        applied: &ApplyOutcome,
    ) -> Result<(), RequestError> {
        let differences = &applied.differences;
        if differences.is_empty() {
            return Ok(());
        }
        // In the order of the store's keys, each of its pages is written once.
        let mut sorted = Vec::from_iter(differences);
        sorted.sort_by_cached_key(|each| {
            // The first octets settle most comparisons, with no cache miss.
            let (family, bytes) = (each.nlri.family(), each.nlri.as_bytes());
            let octet = |at| bytes.get(at).copied().unwrap_or(0);
            (
                family,
                u128::from_be_bytes(std::array::from_fn(octet)),
                bytes,
            )
        });
        let writes = sorted.into_iter().map(|each| match &each.new {
            Some((_, metadata)) => Write::PutRule(&each.nlri, metadata),
            None => Write::DeleteRule(&each.nlri),
        });
        self.commit(
            &Vec::from_iter(writes),
            self.entries_for(actor, name, applied),
        )?;
        let (mut placements, mut gone) = (Vec::new(), Vec::new());
        for RuleDiff { nlri, old, new } in differences {
            let Some((_, new)) = new else {
                gone.push(nlri.clone());
                continue;
            };
            self.index.insert(nlri, new);
            if !old.as_ref().is_some_and(|old| old.acts_as(new)) {
                placements.push(self.settings.place(nlri.clone(), new.clone()));
            }
        }
        // Traffic that both an old and a new rule stop is never let through in between.
        self.wait(self.engine.place(placements, Vec::new()))?;
        self.wait(self.engine.retract(gone.clone()))?;
        gone.iter().for_each(|nlri| drop(self.index.remove(nlri)));
        Ok(())
    }

    fn entries_for(&self, actor: &Actor, name: &str, applied: &ApplyOutcome) -> Vec<AuditEntry> {
        let listed = (applied.differences.iter().take(MAX_LOGGED)).filter_map(|each| {
            let rule = (&each.nlri, &**each.metadata()?);
            Some(audit::change(
                actor,
                each.event(),
                rule,
                &self.settings.vocabulary,
            ))
        });
        let counts = [LogEvent::Added, LogEvent::Replaced, LogEvent::Deleted]
            .map(|event| format!("{} {event}", applied.count(event)));
        let mut sum = format!("{name}: {}", counts.join(", "));
        if applied.differences.len() > MAX_LOGGED {
            sum += &format!("; only the first {MAX_LOGGED} are listed");
        }
        let sum = AuditEntry::new(LogCategory::Operators, &actor.name, LogEvent::Applied)
            .with_detail(sum);
        listed.chain([sum]).collect()
    }
}
