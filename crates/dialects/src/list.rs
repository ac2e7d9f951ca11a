//! Reads a block list, which has an address or a prefix first on each line, as rules.

use floodwall_flowspec::{IpVersion, Prefix};
use floodwall_syntax::parsing::{
    Diagnose, Parsed, is_space, lines, parse_address, parse_number, trim,
};
use floodwall_syntax::{Error, Vocabulary};

use crate::{Dialect, Errors, ParseReport, ParsedFile, encoding};

/// Stands for a line's address in a template.
const PLACEHOLDER: &str = "{}";

/// A rule with `{}` as its `src` or `dst`.
pub struct ListTemplate<'a> {
    vocabulary: &'a Vocabulary,
    before: &'a str,
    after: &'a str,
    comment: Option<&'a str>,
    /// The IP versions that the rest of the rule allows.
    versions: Vec<IpVersion>,
}

/// The rules of a block list, and the counts of the lines that gave none.
pub struct ParsedList {
    /// A rule for each address, with repeats. Each unreadable line has a warning.
    pub file: ParsedFile,
    /// The lines that cannot be read.
    pub unreadable: usize,
    /// The addresses of an IP version that the template does not allow.
    pub other_version: usize,
}

impl<'a> ListTemplate<'a> {
    /// Checks a template, such as `src {} then drop`. The error is a sentence for the user.
    pub fn parse(vocabulary: &'a Vocabulary, text: &'a str) -> Result<Self, String> {
        const MISPLACED: &str =
            "it needs `{}` once, as its `src` or `dst`, as in `src {} then drop`";
        let (rule, comment) = split_comment(text, &['#']);
        let (before, after) = (rule.split_once(PLACEHOLDER))
            .filter(|(_, after)| !after.contains(PLACEHOLDER))
            .ok_or(MISPLACED)?;
        let try_with = |address: &str| {
            let rule = (vocabulary.parse_rule(&format!("{before}{address}{after}")))
                .map_err(|error: Error| error.message().to_owned())?;
            let mut prefixes = [rule.nlri.source(), rule.nlri.destination()]
                .into_iter()
                .flatten();
            let host = address.parse().ok().map(Prefix::host);
            let prefix = prefixes.find(|&prefix| Some(prefix) == host);
            prefix
                .map(|prefix| prefix.version())
                .ok_or(MISPLACED.to_owned())
        };
        let versions = match ["192.0.2.255", "2001:db8::ffff"].map(try_with) {
            [Err(cause), Err(_)] => return Err(cause),
            tried => tried.into_iter().flatten().collect(),
        };
        Ok(Self {
            vocabulary,
            before,
            after,
            comment,
            versions,
        })
    }

    /// Reads a list in any common encoding. `#` and `;` begin comments, which stay with the rules.
    ///
    /// A line that cannot be read is an error, or with `skips_unreadable` a warning.
    pub fn read(&self, bytes: &[u8], skips_unreadable: bool) -> Result<ParsedList, Errors> {
        let source = encoding::decode(bytes)?;
        let mut report = ParseReport::new(&source);
        let (mut unreadable, mut other_version) = (0, 0);
        for line in lines(&source) {
            let (entry, comment) = split_comment(line, &['#', ';']);
            let mut words = entry.split(is_separator).filter(|word| !word.is_empty());
            let Some(word) = words.next() else { continue };
            let next = (words.map(|word| word.trim_start_matches(['-', '\u{2013}'])))
                .find(|word| !word.is_empty());
            let rule = read_prefix(word, next, &mut report).and_then(|prefix| {
                let text = format!("{}{prefix}{}", self.before, self.after);
                let rule = (self.versions.contains(&prefix.version()))
                    .then(|| self.vocabulary.parse_line(&text));
                (rule.transpose()).map_err(|error| word.annotate(error.message))
            });
            match rule {
                Ok(Some(rule)) => report.add_rule(line, comment.or(self.comment), rule),
                Ok(None) => other_version += 1,
                Err(error) if skips_unreadable => {
                    unreadable += 1;
                    report.warn(error);
                }
                Err(_) if report.is_full() => break,
                Err(error) => report.error(error),
            }
        }
        Ok(ParsedList {
            file: report.finish(Dialect::Text)?,
            unreadable,
            other_version,
        })
    }
}

fn split_comment<'a>(line: &'a str, marks: &[char]) -> (&'a str, Option<&'a str>) {
    match line.split_once(marks) {
        Some((text, comment)) => (text, Some(trim(comment)).filter(|it| !it.is_empty())),
        None => (line, None),
    }
}

/// Whether a character ends a word, in plain text or in a table that a spreadsheet saved.
fn is_separator(character: char) -> bool {
    is_space(character) || matches!(character, ',' | '|' | '"' | '\'')
}

/// Reads the first word of a line. The `next` word is a note, unless it goes on with the address.
fn read_prefix<'a>(
    word: &'a str,
    next: Option<&'a str>,
    report: &mut ParseReport<'a>,
) -> Parsed<'a, Prefix> {
    let (address, length) = match word.split_once('/') {
        Some((address, length)) => (address, Some(length)),
        None => (word, None),
    };
    let address =
        parse_address(address).map_err(|_| word.diagnose("is not an address or a prefix"))?;
    if let Some(next) = next.filter(|next| is_address_part(next)) {
        return Err(next.diagnose(
            "follows the address: write one address or prefix on each line, not a range or a mask",
        ));
    }
    let Some(length) = length else {
        // Servers that listen on IPv6 log their IPv4 clients as `::ffff:192.0.2.1`.
        return Ok(Prefix::host(address.to_canonical()));
    };
    let length = parse_number(
        length,
        "a prefix length",
        IpVersion::of(address).width().into(),
    )?;
    let prefix = Prefix::new(address, 0, length as u8).map_err(|error| word.annotate(error))?;
    if prefix.address() != address {
        report.warn(word.diagnose(format!("has host bits set, and is read as {prefix}")));
    }
    Ok(prefix)
}

/// Whether a word is a second address, the end of a range, a netmask or a prefix length.
fn is_address_part(word: &str) -> bool {
    let (address, length) = word.split_once('/').unwrap_or((word, ""));
    address.parse::<std::net::IpAddr>().is_ok()
        || address.is_empty() && length.bytes().all(|octet| octet.is_ascii_digit())
}
