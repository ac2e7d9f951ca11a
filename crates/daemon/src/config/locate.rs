//! Putting a file, a line and a key to a fault in the configuration.

use std::ops::Range;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

/// What is wrong, and the key that it is wrong with, such as `neighbor[1].asn`.
pub struct Fault {
    key: String,
    message: String,
}

impl Fault {
    pub fn new(key: impl Into<String>, message: impl Into<String>) -> Self {
        let (key, message) = (key.into(), message.into());
        Self { key, message }
    }

    /// The same fault, for a key that is inside `table`.
    pub fn under(self, table: &str) -> Self {
        Self::new(join(table, &self.key), self.message)
    }
}

/// A configuration's text, and where each key is in it.
pub struct Document<'a> {
    name: &'a str,
    text: &'a str,
    /// Outer keys come before the keys inside them.
    places: Vec<Place>,
}

struct Place {
    key: String,
    /// From the start of the key to the end of its value, or a table's heading.
    span: Range<usize>,
}

impl<'a> Document<'a> {
    /// Finds the keys in `text`, as far as it is TOML.
    pub fn new(name: &'a str, text: &'a str) -> Self {
        let mut places = Vec::new();
        collect_table(
            "",
            DeTable::parse_recoverable(text).0.get_ref(),
            &mut places,
        );
        Self { name, text, places }
    }

    /// Words for a fault that only the whole configuration shows.
    pub fn explain_fault(&self, fault: &Fault) -> String {
        let find = |key| self.places.iter().find(|place| place.key == key);
        // A list of one may be written as its only value.
        let place = find(&*fault.key).or_else(|| find(fault.key.strip_suffix("[0]")?));
        let offset = place.map_or(0, |place| place.span.start);
        self.explain(offset, Some(&fault.key), &fault.message)
    }

    /// Words for a fault of syntax, of type or of one value.
    pub fn explain_error(&self, error: &toml::de::Error) -> String {
        let offset = error.span().unwrap_or_default().start;
        if let Some(line) = self.broken_password(offset) {
            let message = "write it as password = \"...\" on one line, or in single quotes if it holds \\ or \"";
            return self.words(line, "neighbor.password", message);
        }
        let message = error.message();
        let holds = |place: &&Place| (place.span.start..=place.span.end).contains(&offset);
        let key = self
            .places
            .iter()
            .rev()
            .find(holds)
            .map(|place| &*place.key);
        match between(message, "missing field `", "`") {
            Some(missing) => {
                // The top level has no heading: its span is empty.
                let table = key.filter(|_| error.span().is_some_and(|span| !span.is_empty()));
                let key = join(table.unwrap_or_default(), missing);
                self.explain(offset, Some(&key), "this key is required")
            }
            None => self.explain(offset, key, &reword(message)),
        }
    }

    /// The number of a password's line that is not TOML, if the fault at `offset` is there or just
    /// after. What the parser takes for keys there may be parts of the password.
    fn broken_password(&self, offset: usize) -> Option<usize> {
        let line = self.line_at(offset);
        let is_broken = |number: &usize| {
            let text = self.text.lines().nth(number - 1).unwrap_or_default();
            leading_word(text).0 == "password" && DeTable::parse(text).is_err()
        };
        DeTable::parse(self.text).err()?;
        (line.saturating_sub(1).max(1)..=line).find(is_broken)
    }

    fn explain(&self, offset: usize, key: Option<&str>, message: &str) -> String {
        let line = self.line_at(offset);
        // Only a key or a heading is quoted, since a value may be a password.
        let text = self.text.lines().nth(line - 1).unwrap_or_default();
        let subject = match (key, leading_word(text)) {
            (Some(key), _) => without_indices(key),
            (None, (word, rest)) if rest.starts_with('=') || word.starts_with('[') => word.into(),
            (None, _) => String::new(),
        };
        self.words(line, &subject, message)
    }

    fn line_at(&self, offset: usize) -> usize {
        let before = self.text.bytes().take(offset);
        1 + before.filter(|&byte| byte == b'\n').count()
    }

    fn words(&self, line: usize, subject: &str, message: &str) -> String {
        let (name, colon) = (self.name, if subject.is_empty() { "" } else { ": " });
        crate::model::text::printable(&format!("{name}:{line}: {subject}{colon}{message}"))
    }
}

/// The bare key or the heading that a line begins with, and the rest.
fn leading_word(line: &str) -> (&str, &str) {
    let line = line.trim_start();
    let rest = line.trim_start_matches(|c: char| c.is_alphanumeric() || "-_.[]".contains(c));
    (&line[..line.len() - rest.len()], rest.trim_start())
}

fn collect_table(outer: &str, table: &DeTable<'_>, places: &mut Vec<Place>) {
    for (name, value) in table {
        collect_value(
            join(outer, name.get_ref()),
            name.span().start,
            value,
            places,
        );
    }
}

fn collect_value(key: String, start: usize, value: &Spanned<DeValue<'_>>, places: &mut Vec<Place>) {
    places.push(Place {
        key: key.clone(),
        span: start.min(value.span().start)..value.span().end,
    });
    match value.get_ref() {
        DeValue::Table(table) => collect_table(&key, table, places),
        DeValue::Array(items) => {
            for (index, item) in items.iter().enumerate() {
                collect_value(format!("{key}[{index}]"), item.span().start, item, places);
            }
        }
        _ => {}
    }
}

fn join(outer: &str, name: &str) -> String {
    match outer {
        "" => name.into(),
        _ => format!("{outer}.{name}"),
    }
}

/// `neighbor.asn` for `neighbor[1].asn`: the line says which one.
fn without_indices(key: &str) -> String {
    let after_index = |piece| str::split_once(piece, ']').map_or(piece, |(_, rest)| rest);
    key.split('[').map(after_index).collect()
}

fn between<'a>(text: &'a str, start: &str, end: &str) -> Option<&'a str> {
    Some(text.strip_prefix(start)?.rsplit_once(end)?.0)
}

/// Serde's message in the words of TOML. It gives the known names only as text.
fn reword(message: &str) -> String {
    let known = || {
        let list = message.rsplit_once("`, expected ").unwrap_or_default().1;
        list.split('`').skip(1).step_by(2).collect::<Vec<_>>()
    };
    if let Some(key) = between(message, "unknown field `", "`, expected ") {
        format!("unknown key; {}", suggest(key, &known()))
    } else {
        message
            .replace(
                "invalid type: map, expected a sequence",
                "write its heading as [[...]]",
            )
            .replace("expected a sequence", "expected a list in [ ]")
            .replace(
                "invalid type: sequence, expected a map",
                "write its heading as [[policy.NAME]]",
            )
    }
}

/// Says which of `known` may have been meant by `word`.
pub fn suggest(word: &str, known: &[&str]) -> String {
    let word = word.to_lowercase();
    let scored = known
        .iter()
        .map(|name| (strsim::jaro_winkler(&word, &name.to_lowercase()), name));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((likeness, nearest)) if likeness > 0.8 => format!("did you mean `{nearest}`?"),
        _ => format!("expected one of {}", known.join(", ")),
    }
}
