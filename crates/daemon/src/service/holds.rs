//! Shows the holds on a local rule. A customer sees only its own.

use floodwall_api_types::{Hold, RuleChange};
use floodwall_flowspec::Nlri;
use floodwall_rib::{PathState, RuleId};
use floodwall_syntax::Vocabulary;

use crate::local_rules::HoldChange;
use crate::model::{Actor, Holds, RuleMetadata};

/// Returns the state of `hold`, given the state of the local path, which is that of the best hold.
pub fn state_of(hold: &RuleMetadata, holds: &Holds, path_state: PathState) -> PathState {
    match holds.best().is_some_and(|best| best.acts_like(hold)) {
        true => path_state,
        false => PathState::Backup,
    }
}

/// Returns the names of the holders that `viewer` may know of.
pub fn holder_names(holds: &Holds, viewer: &Actor) -> Vec<String> {
    let readable = holds.iter().filter(|hold| hold.is_readable_by(viewer));
    readable.map(|hold| hold.holder_name()).collect()
}

/// Describes the holds that `viewer` may know of.
pub fn describe(nlri: &Nlri, holds: &Holds, vocabulary: &Vocabulary, viewer: &Actor) -> Vec<Hold> {
    let readable = holds.iter().filter(|hold| hold.is_readable_by(viewer));
    let described = readable.map(|hold| Hold {
        holder: hold.holder_name(),
        exact_rule: vocabulary.print_exact_rule(nlri, &hold.attributes),
        rule: vocabulary.print_rule(nlri, &hold.attributes),
        observe: hold.observed,
        expires: hold.expires.map(|time| time.to_string()),
        comment: hold.comment.clone(),
        owner: hold.owner.clone(),
        file: hold.file.clone(),
    });
    described.collect()
}

/// Describes the first `limit` changes, for the operator.
pub fn describe_changes(
    changes: &[HoldChange],
    limit: Option<usize>,
    vocabulary: &Vocabulary,
) -> Vec<RuleChange> {
    let shown = changes.iter().take(limit.unwrap_or(usize::MAX));
    let described = shown.map(|change| {
        let text = |hold| print_hold(&change.nlri, hold, vocabulary);
        RuleChange {
            id: RuleId::of(&change.nlri).to_string(),
            line: change.line,
            old: change.old.as_deref().map(text),
            new: change.new.as_deref().map(text),
        }
    });
    described.collect()
}

/// Prints a rule, with the rest of its hold in a comment.
fn print_hold(nlri: &Nlri, hold: &RuleMetadata, vocabulary: &Vocabulary) -> String {
    let rule = vocabulary.print_rule(nlri, &hold.attributes);
    let observed = hold.observed.then(|| "observed".into());
    let until = hold.expires.map(|time| format!("until {time}"));
    let remarks = [observed, until, hold.comment.clone()];
    match &Vec::from_iter(remarks.into_iter().flatten())[..] {
        [] => rule,
        remarks => format!("{rule}  # {}", remarks.join("; ")),
    }
}
