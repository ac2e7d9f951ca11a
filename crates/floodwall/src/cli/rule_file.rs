//! A file of rules, for the commands that analyse one.

use std::path::Path;

use anyhow::{Context, ensure};
use floodwall_analysis::RuleSet;
use floodwall_capture::Capture;
use floodwall_dialects::Dialect;
use floodwall_dialects::ParsedFile;
use floodwall_rib::OriginateError;
use floodwall_syntax::Vocabulary;

use super::drafts::DraftArgs;
use super::input::{self, name_of};
use super::output;

/// Reads a file of rules. An empty one gets a warning, as all would seem to be well with it.
pub fn read_rules(
    path: &Path,
    vocabulary: &Vocabulary,
    dialect: Option<Dialect>,
) -> anyhow::Result<ParsedFile> {
    let (bytes, name) = (input::read(path)?, name_of(path));
    ensure!(
        Capture::open(&bytes[..]).is_err(),
        "{name} is a capture, where a file of rules is wanted"
    );
    let reading =
        floodwall_dialects::read_file(&vocabulary, &bytes, dialect).context(name.clone())?;
    output::warn((reading.rules.is_empty()).then(|| format!("{name} has no rules")));
    Ok(reading)
}

/// The rules of a file, for packets in `vrf`. Those that a daemon would not take from it get a warning.
pub fn read_rulebook(
    path: &Path,
    drafts: &DraftArgs,
    vrf: Option<&str>,
) -> anyhow::Result<RuleSet> {
    let vocabulary = drafts.read()?.vocabulary;
    let import = vrf.map(|name| drafts.imports_of(name)).transpose()?;
    let reading = read_rules(path, &vocabulary, None)?;
    let place = |place| format!("{}: {place}", name_of(path));
    let doubts = (reading.warnings.as_slice().iter())
        .map(|one| format!("{}: {}", place(reading.location_of(one)), one.message()));
    let refused = reading.rules.iter().filter_map(|entry| {
        let why = match OriginateError::check(&entry.rule, false).err()? {
            OriginateError::Broad(why) => format!("it is broad: {why}"),
            cause => cause.to_string(),
        };
        Some(format!(
            "{}: a daemon would refuse this rule: {why}",
            place(entry.location())
        ))
    });
    output::warn_of_some(doubts.chain(refused));
    let rules = reading
        .rules
        .into_iter()
        .map(|one| (one.location(), one.rule));
    Ok(RuleSet::from_file(import.as_deref(), rules, vocabulary))
}
