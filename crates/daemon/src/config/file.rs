//! A configuration file's bytes as text, however an editor saved them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, ensure};
use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};

const MAX_MEGABYTES: u64 = 16;

/// The text of a configuration, with plain line ends and spaces.
pub fn read(path: &Path) -> anyhow::Result<String> {
    let text = decode(path)?.replace("\r\n", "\n");
    Ok(text
        .split(['\r', '\n'])
        .flat_map(with_plain_spaces)
        .collect())
}

/// The text of a file. Bytes that are not text become U+FFFD, which only a comment may hold.
pub fn decode(path: &Path) -> anyhow::Result<String> {
    decode_as(path, &path.display().to_string())
}

/// As [`decode`], for a file of secrets. The error leaves out its path, for which the secret itself
/// may have been written.
pub fn decode_secret(path: &Path) -> Result<String, String> {
    // Each reload reads it again, and at a pipe would wait for ever.
    if path.exists() && !path.is_file() {
        return Err("what it names is not a regular file".into());
    }
    decode_as(path, "the file that it names").map_err(|error| format!("{error:#}"))
}

fn decode_as(path: &Path, name: &str) -> anyhow::Result<String> {
    let limit = MAX_MEGABYTES << 20;
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {name}"))?;
    ensure!(
        bytes.len() as u64 <= limit,
        "{name} is over {MAX_MEGABYTES} MB, which is too large for a configuration"
    );
    // TOML begins with an ASCII character and holds no NUL. A byte-order mark overrides this.
    let encoding = match bytes[..] {
        [0, 1..=0xff, ..] => UTF_16BE,
        [1..=0xff, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    Ok(encoding.decode(&bytes).0.into_owned())
}

/// Whether a character has no place in a name or a password.
pub fn is_unfit(character: char) -> bool {
    character.is_control() || character == char::REPLACEMENT_CHARACTER
}

/// A line and its end, with plain spaces for the no-break ones that come of copying from a web
/// page. What is between quotes stays as it is.
fn with_plain_spaces(line: &str) -> impl Iterator<Item = char> {
    const QUOTES: [char; 2] = ['"', '\''];
    let quoted = line.find(QUOTES).unwrap_or(0)..line.rfind(QUOTES).unwrap_or(0);
    let plain = line.char_indices().map(move |(index, character)| {
        if character.is_whitespace() && !quoted.contains(&index) {
            ' '
        } else {
            character
        }
    });
    plain.chain(['\n'])
}
