//! Reads a session's password. No error here quotes any part of one.

use std::path::Path;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::file;
use crate::model::Password;

pub fn inline<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Password>, D::Error> {
    // Serde's own error would show the value.
    let text = String::deserialize(input).map_err(|_| Error::custom("expected text in quotes"))?;
    checked(text).map(Some).map_err(Error::custom)
}

pub fn from_file(path: &Path) -> Result<Password, String> {
    let text = file::decode_secret(path)?;
    let line = text.strip_suffix('\n').unwrap_or(&text);
    let line = line.strip_suffix('\r').unwrap_or(line);
    checked(line.into()).map_err(|error| format!("{}: {error}", path.display()))
}

fn checked(text: String) -> Result<Password, String> {
    if text.contains(file::is_forbidden) {
        return Err("a password must be one line of UTF-8, with no control characters".into());
    }
    Password::new(text).map_err(|error| error.to_string())
}
