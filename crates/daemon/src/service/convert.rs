//! Reads rules in any dialect, without adding them.

use floodwall_api_types::{ConvertResult, Diagnostic};
use floodwall_dialects::ParsedRule;
use floodwall_flowspec::MatchSpace;
use floodwall_syntax::{Error, RuleRecord, Vocabulary};

use super::shares::{Lane, WorkQueue};
use super::{Result, Service, blocking};
use crate::model::Actor;

/// Any token may ask, so conversions must not take every core.
static QUEUE: WorkQueue = WorkQueue::new(2);

/// The rules whose matches are compared. Each is compared with all before it.
const MAX_COMPARED: usize = 100;

impl Service {
    /// Reads `text`. Errors in it are part of the result, and do not fail the request.
    pub async fn convert(&self, actor: &Actor, text: String) -> Result<ConvertResult> {
        let _turn = self.shares.turn(actor, Lane::Query).await;
        let permit = QUEUE.enter(actor).await;
        let vocabulary = self.vocabulary().await;
        blocking(move || {
            let _permit = permit;
            convert(&text, &vocabulary)
        })
        .await
    }
}

fn convert(text: &str, vocabulary: &Vocabulary) -> ConvertResult {
    let dialect = floodwall_dialects::detect_dialect(vocabulary, text);
    // The actor may add this text as a rule, so it must stand for exactly the same bytes.
    let record = |ParsedRule { rule, .. }: &ParsedRule| RuleRecord {
        rule: vocabulary.print_exact_rule(&rule.nlri, &rule.attributes),
        ..vocabulary.record(&rule.nlri, &rule.attributes)
    };
    let reading = floodwall_dialects::read_source(vocabulary, text, Some(dialect));
    let (entries, errors, warnings): (&[_], &[_], &[_]) = match &reading {
        Ok(reading) => (&reading.rules, &[], reading.warnings.as_slice()),
        Err(errors) => (&[], errors.as_slice(), &[]),
    };
    ConvertResult {
        dialect: dialect.name(),
        rules: entries.iter().map(record).collect(),
        errors: errors.iter().map(diagnostic).collect(),
        warnings: warnings.iter().map(diagnostic).collect(),
        same_match: same_match(entries),
    }
}

/// Pairs each rule with the first that tests the same fields for the same values.
fn same_match(entries: &[ParsedRule]) -> Vec<[usize; 2]> {
    let matches = Vec::from_iter(entries.iter().take(MAX_COMPARED).map(|entry| {
        let nlri = &entry.rule.nlri;
        // Only its bytes tell what an opaque rule matches.
        let opaque = nlri.unknown_type().map(|_| nlri);
        (nlri.route_distinguisher(), MatchSpace::of(nlri), opaque)
    }));
    let pairs = matches.iter().enumerate().filter_map(|(later, wanted)| {
        Some([matches[..later].iter().position(|it| it == wanted)?, later])
    });
    pairs.collect()
}

fn diagnostic(error: &Error) -> Diagnostic {
    Diagnostic {
        message: error.message().into(),
        line: error.line(),
        column: error.column(),
        length: error.length(),
    }
}
