//! Reads the files named on the command line, where `-` means standard input.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, bail};
use clap::builder::PossibleValuesParser;
use floodwall_daemon::text::printable;
use floodwall_dialects::Dialect;

const MAX_INPUT_MIB: u64 = 256;

/// Returns the parser of `--from`.
pub fn dialects() -> PossibleValuesParser {
    let readable = Dialect::ALL.iter().filter(|dialect| dialect.is_readable());
    let names = readable.map(|dialect| dialect.name());
    PossibleValuesParser::new(["auto"].into_iter().chain(names))
}

/// Returns the name to use for `path` in messages.
pub fn display_name(path: &Path) -> String {
    match path.to_string_lossy().as_ref() {
        "-" => "standard input".into(),
        name => printable(name),
    }
}

/// Reads a whole file, or standard input for `-`.
pub fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    let (limit, mut bytes) = (MAX_INPUT_MIB << 20, Vec::new());
    let size = if path == Path::new("-") {
        io::stdin().lock().take(limit + 1).read_to_end(&mut bytes)
    } else {
        File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
    };
    let name = display_name(path);
    if size.with_context(|| format!("cannot read {name}"))? as u64 > limit {
        bail!("{name} is larger than the limit of {MAX_INPUT_MIB} MiB");
    }
    Ok(bytes)
}
