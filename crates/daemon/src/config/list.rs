//! Reads a key that takes one value or a list of values.

use std::fmt;

use serde::Deserializer;
use serde::de::{DeserializeSeed, Error, SeqAccess, Visitor};

/// Passes each value to `read` as trimmed text. An error points at the value's line, not the
/// list's.
pub fn one_or_more<'de, D: Deserializer<'de>, T, C: FromIterator<T>>(
    input: D,
    read: fn(&str) -> Result<T, String>,
) -> Result<Option<C>, D::Error> {
    let is_in_list = false;
    let items = ListVisitor { read, is_in_list }.deserialize(input)?;
    Ok(Some(items.into_iter().collect()))
}

struct ListVisitor<T> {
    read: fn(&str) -> Result<T, String>,
    is_in_list: bool,
}

impl<'de, T> DeserializeSeed<'de> for ListVisitor<T> {
    type Value = Vec<T>;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<Vec<T>, D::Error> {
        input.deserialize_any(self)
    }
}

impl<'de, T> Visitor<'de> for ListVisitor<T> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text in quotes or a number, or a list of those")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Vec<T>, E> {
        Ok(vec![(self.read)(text.trim()).map_err(E::custom)?])
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<Vec<T>, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Vec<T>, A::Error> {
        if self.is_in_list {
            return Err(Error::custom("a list cannot hold another list"));
        }
        let (read, is_in_list, mut items) = (self.read, true, Vec::new());
        while let Some(item) = list.next_element_seed(ListVisitor { read, is_in_list })? {
            items.extend(item);
        }
        if items.is_empty() {
            return Err(Error::custom("the list is empty; give at least one value"));
        }
        Ok(items)
    }
}
