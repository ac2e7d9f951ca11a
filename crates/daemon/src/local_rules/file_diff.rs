//! Checks a file's rules, and compares them with the holds that came from that file.

use std::collections::{BTreeMap, hash_map};
use std::fmt::Display;
use std::sync::Arc;

use floodwall_dialects::{ParsedRule, SourceLocation};
use floodwall_flowspec::{Nlri, RuleAttributes};
use foldhash::{HashMap, HashMapExt, HashSet};

use super::bounds::MAX_COMMENT;
use super::settings::{RuleSettings, match_warnings};
use super::{ApplyOutcome, HoldChange, RuleFile, StoreThread, block_list};
use crate::model::text::printable;
use crate::model::{Actor, Holds, RequestError, RuleMetadata, intern};

/// The most errors, and the most warnings, that are listed in full.
const MAX_MESSAGES: usize = 100;

/// The first errors or warnings about a file's lines, and the count of all of them.
#[derive(Default)]
struct LineMessages {
    lines: Vec<String>,
    count: usize,
}

impl LineMessages {
    fn add(&mut self, location: SourceLocation, message: impl Display) {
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

/// A comparison that is under way.
struct Comparison<'a> {
    file: &'a RuleFile,
    settings: &'a RuleSettings,
    /// What all of the file's holds have in common.
    common: RuleMetadata,
    /// The matches that the file will hold, and where each first occurs.
    seen: HashMap<&'a Nlri, (SourceLocation, &'a RuleAttributes)>,
    shared: HashSet<Arc<RuleMetadata>>,
    errors: LineMessages,
    /// Whether any of the errors is a mistake in the file, rather than a refusal.
    is_invalid: bool,
    warnings: LineMessages,
    /// Warnings that thousands of lines may share, each with its first line and its count.
    repeated: BTreeMap<String, (SourceLocation, usize)>,
    outcome: ApplyOutcome,
}

impl StoreThread {
    pub(super) fn diff_file(
        &self,
        actor: &Actor,
        file: &RuleFile,
    ) -> Result<ApplyOutcome, RequestError> {
        let expires = file.lifetime.map(|span| self.clock.now().after(span));
        let mut comparison = Comparison {
            file,
            settings: &self.settings,
            common: RuleMetadata {
                forced: file.allow_broad,
                observed: file.observe,
                expires,
                owner: actor.name.clone(),
                file: Some(file.name.clone()),
                is_list: file.is_list,
                ..RuleMetadata::default()
            },
            seen: HashMap::with_capacity(file.rules.len()),
            shared: HashSet::default(),
            errors: LineMessages::default(),
            is_invalid: false,
            warnings: LineMessages::default(),
            repeated: BTreeMap::new(),
            outcome: ApplyOutcome {
                expires,
                ..ApplyOutcome::default()
            },
        };
        for entry in &file.rules {
            if comparison.is_first(entry) {
                comparison.compare(entry, self.index.rules.holds(&entry.rule.nlri));
            }
        }
        let (mut held, mut was_list) = (0, false);
        let deleted = self.index.rules.select(|nlri, hold| {
            let is_own = hold.file.as_ref() == Some(&file.name);
            held += usize::from(is_own);
            was_list |= is_own && hold.is_list;
            is_own && !comparison.seen.contains_key(nlri)
        });
        if was_list && !file.is_list && !file.force {
            return Err(RequestError::Refused(format!(
                "nothing was applied: {} is a block list, so give --each (--force replaces it with a file of rules)",
                printable(&file.name)
            )));
        }
        comparison.finish(deleted, held)
    }
}

impl<'a> Comparison<'a> {
    /// Notes a rule's match, and returns whether it is new in the file.
    fn is_first(&mut self, entry: &'a ParsedRule) -> bool {
        let (rule, location) = (&entry.rule, entry.location());
        let (first, attributes) = match self.seen.entry(&rule.nlri) {
            hash_map::Entry::Occupied(first) => *first.get(),
            hash_map::Entry::Vacant(free) => {
                free.insert((location, &rule.attributes));
                return true;
            }
        };
        if *attributes != rule.attributes {
            self.is_invalid = true;
            let message = format_args!("{first} has the same match, with other actions");
            self.errors.add(location, message);
        } else if !self.file.is_list {
            (self.warnings).add(location, format_args!("it repeats {first}"));
        }
        false
    }

    fn compare(&mut self, entry: &ParsedRule, mut holds: Holds) {
        let (ParsedRule { rule, comment, .. }, location) = (entry, entry.location());
        let mut new = RuleMetadata {
            attributes: rule.attributes.clone(),
            declared: self.settings.encode_declarations(&rule.nlri),
            comment: (comment.as_ref()).map(|text| text.chars().take(MAX_COMMENT).collect()),
            ..self.common.clone()
        };
        // The file's earlier hold is another holder's if the file has become a list, or ceased to.
        let earlier = holds.iter().find(|hold| hold.file == new.file).cloned();
        let old = holds.of(new.holder()).or(earlier.as_ref()).cloned();
        // A file cannot name neighbours, so it must not widen a rule that does.
        new.to = old.as_ref().map_or(Vec::new(), |old| old.to.clone());
        // This file's own rule needs no new check, or force, while its actions stay the same.
        let kept = (earlier.as_deref())
            .filter(|kept| (&kept.attributes, &kept.declared) == (&new.attributes, &new.declared));
        match kept {
            Some(kept) => new.forced = kept.forced,
            None if !self.admits(entry) => return,
            None => {}
        }
        let is_unchanged = kept.is_some_and(|kept| {
            kept.has_same_effect(&new)
                && kept.comment == new.comment
                && kept.expires.is_some() == new.expires.is_some()
        });
        self.outcome.unchanged += usize::from(is_unchanged);
        if is_unchanged && new.expires.is_none() {
            return;
        }
        let new = intern(&mut self.shared, new);
        let change = HoldChange {
            line: Some(location.line),
            ..HoldChange::put(rule.nlri.clone(), old.clone(), new.clone())
        };
        if is_unchanged {
            return self.outcome.renewals.push(change);
        }
        if let Some(old) = &old {
            self.check_replacement(location, old);
        }
        if new.comment != *comment {
            let message = format_args!("its comment is cut to {MAX_COMMENT} characters");
            self.warnings.add(location, message);
        }
        match_warnings(&rule.nlri).for_each(|warning| self.warnings.add(location, warning));
        if self.file.is_list && old.is_none() && block_list::has_private_source(&rule.nlri) {
            self.warn_once(location, block_list::PRIVATE_SOURCE.into());
        }
        earlier
            .iter()
            .for_each(|earlier| holds.release(earlier.holder()));
        self.warn_of_others(location, holds, new);
        let left = earlier.filter(|earlier| Some(earlier) != old.as_ref());
        let left = left.map(|hold| HoldChange::delete((rule.nlri.clone(), hold)));
        (self.outcome.differences).extend(std::iter::once(change).chain(left));
    }

    /// Checks a rule by itself. A list may leave a broad rule out, where another file is refused.
    fn admits(&mut self, entry: &ParsedRule) -> bool {
        let (rule, location) = (&entry.rule, entry.location());
        let Err(error) = self.settings.check(rule, self.file.allow_broad) else {
            return true;
        };
        if !(self.file.is_list && self.settings.check(rule, true).is_ok()) {
            self.is_invalid |= matches!(error, RequestError::Invalid(_));
            self.errors.add(location, error);
            return false;
        }
        let text = self.settings.vocabulary.print_match(&rule.nlri);
        if self.file.force || block_list::is_unroutable(&rule.nlri) {
            self.seen.remove(&rule.nlri);
            let message =
                format_args!("`{text}` is broad, and is left out (--allow-broad adds it)");
            self.warnings.add(location, message);
        } else {
            let message = format_args!(
                "`{text}` is broad (--force leaves it out, and --allow-broad adds it)"
            );
            self.errors.add(location, message);
        }
        false
    }

    fn check_replacement(&mut self, location: SourceLocation, old: &RuleMetadata) {
        let (force, holder) = (self.file.force, old.file.as_ref().unwrap_or(&old.owner));
        if self.file.observe && !old.observed && !force {
            let message = "it is enforced, and observing it would lift it (--force allows that)";
            self.errors.add(location, message);
        } else if old.file != self.common.file {
            let holder = printable(holder);
            match old.file.is_some() && !force {
                true => self.errors.add(
                    location,
                    format_args!("its match is held by {holder}: remove it there first (--force takes it over)"),
                ),
                false => (self.warnings).add(location, format_args!("it takes over the rule from {holder}")),
            }
        }
    }

    /// Warns of each other holder whose actions differ from those of `new`.
    fn warn_of_others(
        &mut self,
        location: SourceLocation,
        mut holds: Holds,
        new: Arc<RuleMetadata>,
    ) {
        holds.put(new.clone());
        let Some(best) = holds.best() else { return };
        for other in holds
            .iter()
            .filter(|hold| **hold != new && !hold.acts_like(&new))
        {
            let (other, best) = (other.holder_in_sentence(), best.holder_in_sentence());
            let message = format!(
                "{other} holds the same match with other actions, and those of {best} apply"
            );
            self.warn_once(location, message);
        }
    }

    fn warn_once(&mut self, location: SourceLocation, message: String) {
        self.repeated.entry(message).or_insert((location, 0)).1 += 1;
    }

    /// Ends the comparison. Of the `held` holds that came from the file, it no longer has `deleted`.
    fn finish(
        self,
        mut deleted: Vec<(Nlri, Arc<RuleMetadata>)>,
        held: usize,
    ) -> Result<ApplyOutcome, RequestError> {
        if self.errors.count > 0 {
            let text = format!(
                "nothing was applied:\n{}",
                self.errors.into_lines().join("\n")
            );
            return Err(match self.is_invalid {
                true => RequestError::Invalid(text),
                false => RequestError::Refused(text),
            });
        }
        if self.file.is_list && !self.file.force {
            block_list::check_loss(self.seen.len(), deleted.len(), held)?;
        }
        let mut outcome = self.outcome;
        outcome.warnings = self.warnings.into_lines();
        let repeated = self
            .repeated
            .into_iter()
            .map(|(message, (first, count))| match count {
                1 => format!("{first}: {message}"),
                _ => format!("{first} and {} more: {message}", count - 1),
            });
        outcome.warnings.extend(repeated);
        if self.file.rules.is_empty() && deleted.is_empty() {
            let name = printable(&self.file.name);
            (outcome.warnings).push(format!("the file is empty, and no rule came from {name}"));
        }
        deleted.sort_unstable_by(|(one, _), (other, _)| one.as_bytes().cmp(other.as_bytes()));
        (outcome.differences).extend(deleted.into_iter().map(HoldChange::delete));
        Ok(outcome)
    }
}
