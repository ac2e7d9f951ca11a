//! Checks a policy for terms that are invalid, unreachable or without effect.

use floodwall_flowspec::{ActionError, ActionViolation, ExtendedCommunity, IpVersion};

use super::action::is_action;
use super::term::any_of;
use super::{CommunityPattern, Conditions, Edits, PolicyTerm, PrefixSet, TermDecision};

/// A [`PolicyRejection`](super::PolicyRejection) stores the term's index in two octets.
const MAX_TERMS: usize = 1 << 16;

/// The error for a list of terms that is not a valid policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("term {}: {kind}", index + 1)]
pub struct TermError {
    /// The term's index, from 0.
    pub index: usize,
    /// What is wrong with the term.
    pub kind: TermErrorKind,
}

/// What is wrong with a term.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TermErrorKind {
    /// The policy has too many terms.
    #[error("a policy can have at most {MAX_TERMS} terms")]
    TooMany,
    /// The term has no effect on the rules that it matches.
    #[error("this term does nothing: it has no edit and no `then`")]
    NoEffect,
    /// The term edits rules and then rejects them.
    #[error("this term rejects, so its edits do nothing")]
    EditsRejected,
    /// Whatever the term does, the rule is rejected.
    #[error(
        "this term does nothing: no later term accepts, and the end of a policy rejects; \
         add a term with then = \"accept\""
    )]
    NeverAccepted,
    /// The earlier term at this index, from 0, decides every rule that this one matches.
    #[error("this term is never reached: term {} accepts or rejects every rule that it fits", .0 + 1)]
    Shadowed(usize),
    /// The term's conditions exclude each other.
    #[error("no rule can meet this term: its family, prefixes and lengths exclude each other")]
    Contradictory,
    /// The term adds an action as if it were an ordinary community.
    #[error("{0} is an action, which only `set-actions` can add")]
    AddsAction(ExtendedCommunity),
    /// The term removes an action as if it were an ordinary community.
    #[error("{0} is an action, which only `set-actions` can remove")]
    RemovesAction(ExtendedCommunity),
    /// The term sets an ordinary community as if it were an action.
    #[error("it takes only actions; use `add-community` for communities and route targets")]
    SetsCommunity,
    /// The term sets actions that are malformed or interfere.
    #[error("no rule could be carried out, as {0}")]
    SetsInvalidActions(ActionError),
    /// The term sets an action that no speaker may send.
    #[error(transparent)]
    SetsForbiddenAction(ActionViolation),
}

pub(super) fn check_terms(terms: &[PolicyTerm]) -> Result<(), TermError> {
    if terms.len() > MAX_TERMS {
        let (index, kind) = (MAX_TERMS, TermErrorKind::TooMany);
        return Err(TermError { index, kind });
    }
    let last_accept = (terms.iter()).rposition(|term| term.then == Some(TermDecision::Accept));
    for (index, term) in terms.iter().enumerate() {
        // A `reject` after the last `accept` is merely explicit. But if no term accepts, a `reject`
        // with conditions shows that the other rules were meant to pass.
        let never_accepted = match (last_accept, term.then) {
            (Some(last), None) => index > last,
            (Some(_), Some(_)) => false,
            (None, then) => then.is_none() || term.conditions != Conditions::default(),
        };
        let kind = check_term(term)
            .or_else(|| shadowing(&terms[..index], &term.conditions).map(TermErrorKind::Shadowed))
            .or(never_accepted.then_some(TermErrorKind::NeverAccepted));
        if let Some(kind) = kind {
            return Err(TermError { index, kind });
        }
    }
    Ok(())
}

fn check_term(term: &PolicyTerm) -> Option<TermErrorKind> {
    let has_effect = term.allow_actions.is_some() || !term.edits.is_empty();
    let versions = [IpVersion::V4, IpVersion::V6];
    match term.then {
        None if !has_effect => Some(TermErrorKind::NoEffect),
        Some(TermDecision::Reject) if has_effect => Some(TermErrorKind::EditsRejected),
        _ if !versions.iter().any(|&each| admits(&term.conditions, each)) => {
            Some(TermErrorKind::Contradictory)
        }
        _ => check_edits(&term.edits),
    }
}

fn check_edits(edits: &Edits) -> Option<TermErrorKind> {
    let mut added = edits.add_communities.extended_communities.iter();
    if let Some(action) = added.find(|each| is_action(each)) {
        return Some(TermErrorKind::AddsAction(*action));
    }
    for pattern in &edits.remove_communities {
        if let CommunityPattern::Extended(community) = pattern
            && is_action(community)
        {
            return Some(TermErrorKind::RemovesAction(*community));
        }
    }
    let actions = edits.set_actions.as_ref()?;
    let only_actions = actions.communities.is_empty()
        && actions.large_communities.is_empty()
        && actions.extended_communities.iter().all(is_action);
    if only_actions {
        (actions
            .actions()
            .err()
            .map(TermErrorKind::SetsInvalidActions))
        .or_else(|| actions.violation().map(TermErrorKind::SetsForbiddenAction))
    } else {
        Some(TermErrorKind::SetsCommunity)
    }
}

/// Returns whether a rule of this IP version could match the conditions.
fn admits(conditions: &Conditions, version: IpVersion) -> bool {
    let shortest =
        |set: &Option<PrefixSet>| set.as_ref().map_or(Some(0), |set| set.shortest(version));
    let Some(least_length) = shortest(&conditions.destination_within) else {
        return false;
    };
    shortest(&conditions.source_within).is_some()
        && any_of(&conditions.family, |family| family.version() == version)
        && any_of(&conditions.destination_length, |range| {
            least_length.max(*range.start()) <= version.width().min(*range.end())
        })
}

/// Returns an earlier term that accepts or rejects every rule that would match `conditions`.
fn shadowing(earlier: &[PolicyTerm], conditions: &Conditions) -> Option<usize> {
    let mut edited_since = false;
    earlier.iter().rposition(|term| {
        if term.then.is_none() {
            edited_since |= !term.edits.is_empty();
            return false;
        }
        let wide = &term.conditions;
        let is_editable = wide.community.is_some() || wide.action.is_some();
        !(edited_since && is_editable) && subsumes(wide, conditions)
    })
}

/// Returns true if `wide` evidently matches every rule that `narrow` matches.
fn subsumes(wide: &Conditions, narrow: &Conditions) -> bool {
    fn covers<T>(wide: &Option<T>, narrow: &Option<T>, test: impl Fn(&T, &T) -> bool) -> bool {
        (wide.as_ref()).is_none_or(|wide| narrow.as_ref().is_some_and(|narrow| test(wide, narrow)))
    }
    fn lists<T: PartialEq>(wide: &Option<Vec<T>>, narrow: &Option<Vec<T>>) -> bool {
        covers(wide, narrow, |wide, narrow| {
            narrow.iter().all(|each| wide.contains(each))
        })
    }
    let within = |wide, narrow| covers(wide, narrow, PrefixSet::covers_all);
    lists(&wide.community, &narrow.community)
        && lists(&wide.as_path, &narrow.as_path)
        && covers(&wide.customer, &narrow.customer, |_, names| {
            names.iter().all(|name| wide.matches_customer(Some(name)))
        })
        && lists(&wide.family, &narrow.family)
        && covers(&wide.action, &narrow.action, |wide, narrow| {
            narrow.first_outside(*wide).is_none()
        })
        && covers(&wide.from, &narrow.from, |wide, narrow| {
            (wide.local || !narrow.local) && wide.neighbors.covers_all(&narrow.neighbors)
        })
        && within(&wide.destination_within, &narrow.destination_within)
        && within(&wide.source_within, &narrow.source_within)
        && covers(
            &wide.destination_length,
            &narrow.destination_length,
            |wide, narrow| {
                let mut lengths = narrow.iter().cloned().flatten();
                lengths.all(|length| wide.iter().any(|range| range.contains(&length)))
            },
        )
        && covers(&wide.component, &narrow.component, |wide, narrow| {
            narrow.difference(*wide).is_empty()
        })
}
