//! Reads a block list for `rule apply --each`, and accounts for every line that gives no rule.

use floodwall_dialects::{Errors, ListTemplate, ParsedFile};
use floodwall_syntax::Vocabulary;

use super::Result;
use crate::model::RequestError;

/// An error page has hundreds of lines that cannot be read, and the first few tell what it is.
const MAX_ERRORS_SHOWN: usize = 5;

/// Returns a list's rules, and warnings that count the lines which are left out.
pub fn read(
    bytes: &[u8],
    template: &str,
    force: bool,
    vocabulary: &Vocabulary,
) -> Result<(ParsedFile, Vec<String>)> {
    let template = ListTemplate::parse(vocabulary, template)
        .map_err(|cause| RequestError::Invalid(format!("the rule of --each is wrong: {cause}")))?;
    let list = template
        .read(bytes, force)
        .map_err(|errors| unreadable(&errors, force))?;
    if list.file.rules.is_empty() && list.unreadable > 0 {
        let cause = "nothing was applied: no line gives a rule, so the file is not a block list";
        return Err(RequestError::invalid(cause));
    }
    let counts = [
        (list.unreadable, "cannot be read"),
        (
            list.other_version,
            "have an IP version that the rule of --each cannot take",
        ),
    ];
    let left_out = (counts.iter().filter(|(count, _)| *count > 0))
        .map(|(count, why)| format!("lines that are left out because they {why}: {count}"));
    Ok((list.file, left_out.collect()))
}

/// Whether a file that is no file of rules can be read as a list.
pub fn is_list(bytes: &[u8], vocabulary: &Vocabulary) -> bool {
    ListTemplate::parse(vocabulary, "src {} then drop").is_ok_and(|template| {
        (template.read(bytes, false)).is_ok_and(|list| !list.file.rules.is_empty())
    })
}

fn unreadable(errors: &Errors, force: bool) -> RequestError {
    let (errors, mut text) = (errors.as_slice(), String::from("nothing was applied:"));
    for error in errors.iter().take(MAX_ERRORS_SHOWN) {
        text += &format!("\nline {}: {}", error.line(), error.message());
    }
    text.extend((errors.len() > MAX_ERRORS_SHOWN).then_some("\nand more"));
    text.extend(
        (!force).then_some("\nIf this is the list that you meant, --force leaves such lines out."),
    );
    RequestError::Invalid(text)
}
