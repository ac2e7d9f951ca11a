//! A neighbour's `cautious` key, which withholds rules that other BGP programs mishandle.

use floodwall_api_types::Cautious;
use floodwall_flowspec::Incompatibilities;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use toml::Value;

use super::values::{one_of, unexpected};

const PROGRAMS: [(&str, Incompatibilities); 3] = [
    ("bird", Incompatibilities::BIRD),
    ("gobgp", Incompatibilities::GOBGP),
    ("frr", Incompatibilities::FRR),
];

pub(super) fn read<'de, D: Deserializer<'de>>(input: D) -> Result<Cautious, D::Error> {
    let expected = r#"true, false, or one or more of "bird", "gobgp" and "frr""#;
    let items = match Value::deserialize(input)? {
        Value::Boolean(is_on) => return Ok(Cautious::Switch(is_on)),
        Value::Array(items) if items.is_empty() => {
            let message = "the list is empty; name a program, or write false";
            return Err(Error::custom(message));
        }
        Value::Array(items) => items,
        item => vec![item],
    };
    let name = |item: &Value| {
        let word = item.as_str().ok_or_else(|| unexpected(item, expected))?;
        one_of(word, PROGRAMS.map(|(name, _)| (name, name.to_owned()))).map_err(Error::custom)
    };
    let names: Result<_, _> = items.iter().map(name).collect();
    names.map(Cautious::Programs)
}

pub(super) fn incompatibilities(cautious: &Cautious) -> Incompatibilities {
    match cautious {
        Cautious::Switch(false) => Incompatibilities::default(),
        Cautious::Switch(true) => Incompatibilities::RARE,
        Cautious::Programs(names) => (PROGRAMS.iter())
            .filter(|(program, _)| names.iter().any(|name| name == program))
            .map(|(_, known)| *known)
            .fold(Incompatibilities::default(), Incompatibilities::union),
    }
}
