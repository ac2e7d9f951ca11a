//! Reads rules in any dialect: a file for `check`, `explain` and `replay`, or one for `rule`.

use std::path::Path;

use anyhow::{Context, bail, ensure};
use floodwall_analysis::RuleSet;
use floodwall_capture::Capture;
use floodwall_dialects::{Dialect, ParsedFile, detect_dialect, read_file};
use floodwall_rib::OriginateError;
use floodwall_syntax::Vocabulary;

use super::experimental::ExperimentalArgs;
use super::input::{self, display_name};
use crate::output;

/// Reads a file of rules. An empty file gets a warning, because it would pass every check.
pub fn read_rules(
    path: &Path,
    vocabulary: &Vocabulary,
    dialect: Option<Dialect>,
) -> anyhow::Result<ParsedFile> {
    let (bytes, name) = (input::read(path)?, display_name(path));
    ensure!(
        Capture::open(&bytes[..]).is_err(),
        "{name} is a capture, where a file of rules is wanted"
    );
    let parsed = read_file(vocabulary, &bytes, dialect).context(name.clone())?;
    output::warn((parsed.rules.is_empty()).then(|| format!("{name} has no rules")));
    Ok(parsed)
}

/// Reads the rules that apply to packets on `interface` or in `vrf`, and warns of any that a daemon
/// would refuse.
pub fn read_rule_set(
    path: &Path,
    experimental: &ExperimentalArgs,
    interface: Option<&str>,
    vrf: Option<&str>,
) -> anyhow::Result<RuleSet> {
    let (vocabulary, _) = experimental.read()?;
    let ingress = experimental.ingress(interface, vrf)?;
    let parsed = read_rules(path, &vocabulary, None)?;
    let locate = |location| format!("{}: {location}", display_name(path));
    let warnings = (parsed.warnings.as_slice().iter()).map(|warning| {
        format!(
            "{}: {}",
            locate(parsed.location_of(warning)),
            warning.message()
        )
    });
    let refused = parsed.rules.iter().filter_map(|entry| {
        let reason = match OriginateError::check(&entry.rule, false).err()? {
            OriginateError::Broad(reason) => format!("it is broad: {reason}"),
            cause => cause.to_string(),
        };
        Some(format!(
            "{}: a daemon would refuse this rule: {reason}",
            locate(entry.location())
        ))
    });
    output::warn_first(warnings.chain(refused));
    let rules = parsed.rules.into_iter();
    let rules = rules.map(|entry| (entry.location(), entry.rule));
    Ok(RuleSet::from_file(Some(&ingress), rules, vocabulary))
}

/// Returns the one rule in `words`, or on standard input for `-`, as our own rule text.
pub fn rule_text(words: &[String]) -> anyhow::Result<String> {
    let (vocabulary, typed) = (Vocabulary::default(), words.join(" "));
    let is_piped = typed == "-";
    let bytes = match is_piped {
        true => input::read(Path::new("-"))?,
        false => typed.into_bytes(),
    };
    let text = String::from_utf8_lossy(&bytes);
    let is_ours = detect_dialect(&vocabulary, &text) == Dialect::Text;
    let parsed = match read_file(&vocabulary, &bytes, None) {
        // Our own text is for the daemon to read, as only it knows its declared components.
        read if is_ours && (!is_piped || read.is_err()) => return Ok(text.into_owned()),
        read => read?,
    };
    if !parsed.warnings.is_empty() {
        output::report(&parsed.warnings);
    }
    match &parsed.into_rules()[..] {
        [rule] => Ok(vocabulary.print_exact_rule(&rule.nlri, &rule.attributes)),
        [] => bail!("there is no rule on standard input"),
        rules => bail!(
            "one rule is expected, and there are {}; `floodwall rule apply` takes a file of rules",
            rules.len()
        ),
    }
}
