//! An error in one key of the configuration, and the checks and hints that many tables share.

use std::collections::HashSet;
use std::fmt::Display;
use std::hash::Hash;

/// An error message, and the key that it is about, such as `neighbor[1].asn`.
pub struct KeyError {
    pub key: String,
    pub message: String,
}

impl KeyError {
    pub fn new(key: impl Into<String>, message: impl Into<String>) -> Self {
        let (key, message) = (key.into(), message.into());
        Self { key, message }
    }

    /// Puts `table` before the key.
    pub fn under(self, table: &str) -> Self {
        Self::new(join(table, &self.key), self.message)
    }
}

pub fn join(table: &str, key: &str) -> String {
    match table {
        "" => key.into(),
        _ => format!("{table}.{key}"),
    }
}

/// Checks that no two of a list of tables have the same value for `key`.
pub fn distinct<T: Clone + Eq + Hash + Display>(
    table: &str,
    key: &str,
    what: &str,
    values: impl Iterator<Item = Option<T>>,
) -> Result<(), KeyError> {
    first_repeat(values).map_or(Ok(()), |(index, value)| {
        let message = format!("there is already {what} {value}");
        Err(KeyError::new(format!("{table}[{index}].{key}"), message))
    })
}

pub fn first_repeat<T: Clone + Eq + Hash>(
    items: impl Iterator<Item = Option<T>>,
) -> Option<(usize, T)> {
    let mut seen = HashSet::new();
    let mut present = (items.enumerate()).filter_map(|(index, item)| Some((index, item?)));
    present.find(|(_, item)| !seen.insert(item.clone()))
}

/// Says which of `known` may have been meant by `word`.
pub fn suggest(word: &str, known: &[&str]) -> String {
    let word = word.to_lowercase();
    let similarity = |name: &str| strsim::jaro_winkler(&word, &name.to_lowercase());
    let scored = known.iter().map(|name| (similarity(name), name));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, nearest)) if score > 0.8 => format!("did you mean `{nearest}`?"),
        _ => format!("expected one of {}", known.join(", ")),
    }
}
