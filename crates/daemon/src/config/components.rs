//! Lists of component types, by name or number.

use floodwall_flowspec::{Component, ComponentSet};
use floodwall_syntax::Vocabulary;
use serde::Deserializer;

use super::error::{KeyError, suggest};
use super::list::one_or_more;

/// Component types as written. They are resolved later, as the file may declare a name further
/// down.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ComponentNames(Vec<String>);

impl ComponentNames {
    pub fn read<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Self>, D::Error> {
        Ok(one_or_more(input, |word| Ok(word.to_owned()))?.map(Self))
    }

    /// Looks up the types. An error names `key`.
    pub fn resolve(&self, key: &str, vocabulary: &Vocabulary) -> Result<ComponentSet, KeyError> {
        let lists = Component::ALL.map(|each| (each.name(), each.code()));
        let declared = (vocabulary.declared.iter()).map(|each| (&*each.name, each.code));
        let prefixes = [("dst", 1), ("src", 2)];
        let known = Vec::from_iter(prefixes.into_iter().chain(lists).chain(declared));
        let codes = self.0.iter().enumerate().map(|(index, word)| {
            code(word, &known).map_err(|message| KeyError::new(format!("{key}[{index}]"), message))
        });
        codes.collect()
    }
}

fn code(word: &str, known: &[(&str, u8)]) -> Result<u8, String> {
    if let Some(&(_, code)) = (known.iter()).find(|(name, _)| name.eq_ignore_ascii_case(word)) {
        return Ok(code);
    }
    match word.parse::<i64>() {
        Ok(code @ 1..=255) => Ok(code as u8),
        Ok(number) => Err(format!("expected a type from 1 to 255; found {number}")),
        Err(_) => {
            let names = Vec::from_iter(known.iter().map(|(name, _)| *name));
            let advice = suggest(word, &names);
            Err(format!("unknown component {word:?}; {advice}"))
        }
    }
}
