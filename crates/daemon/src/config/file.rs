//! Decodes a configuration file as text, whichever encoding an editor saved it in.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, ensure};
use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};

const MAX_MEGABYTES: u64 = 16;

/// Reads a configuration file, and normalises its line ends and spaces.
pub fn read(path: &Path) -> anyhow::Result<String> {
    let text = decode(path, &path.display().to_string())?.replace("\r\n", "\n");
    let lines = text.split(['\r', '\n']);
    Ok(lines.flat_map(with_plain_spaces).collect())
}

/// Reads a file of secrets. The error leaves out the path, in case the user wrote the secret there.
pub fn decode_secret(path: &Path) -> Result<String, String> {
    // Each reload reads the file again, and would wait for ever at a pipe.
    if path.exists() && !path.is_file() {
        return Err("what it names is not a regular file".into());
    }
    decode(path, "the file that it names").map_err(|error| format!("{error:#}"))
}

/// Reads a file, which errors call `name`. Bytes that are not text become U+FFFD.
fn decode(path: &Path, name: &str) -> anyhow::Result<String> {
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

/// Whether a character is forbidden in a name or a password.
pub fn is_forbidden(character: char) -> bool {
    character.is_control() || character == char::REPLACEMENT_CHARACTER
}

/// Returns a line and its newline. Outside quotes, no-break spaces from a web page become plain.
fn with_plain_spaces(line: &str) -> impl Iterator<Item = char> {
    const QUOTES: [char; 2] = ['"', '\''];
    let quoted = line.find(QUOTES).unwrap_or(0)..line.rfind(QUOTES).unwrap_or(0);
    let plain = line.char_indices().map(move |(index, character)| {
        let is_space = character.is_whitespace() && !quoted.contains(&index);
        if is_space { ' ' } else { character }
    });
    plain.chain(['\n'])
}

/// Whether `path`, or any link on the way to it, is in `folder`. Neither has to exist.
pub fn leads_through(path: &Path, folder: &Path) -> bool {
    /// As in Linux. A longer chain counts as leading anywhere.
    const MAX_LINKS: usize = 40;
    let absolute = |path| std::path::absolute(path).unwrap_or_default();
    let folder = folder.canonicalize().unwrap_or_else(|_| absolute(folder));
    let mut paths = vec![absolute(path)];
    for _ in 0..=MAX_LINKS {
        let Some(path) = paths.pop() else {
            return false;
        };
        for step in path.ancestors() {
            if (step.canonicalize().as_deref().unwrap_or(step)).starts_with(&folder) {
                return true;
            }
            paths.extend(
                step.read_link()
                    .map(|target| step.with_file_name("").join(target)),
            );
        }
    }
    true
}
