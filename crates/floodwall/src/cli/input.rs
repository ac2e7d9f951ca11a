//! The files that commands are given, where `-` is standard input.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, bail};
use clap::builder::PossibleValuesParser;
use floodwall_dialects::Dialect;

use floodwall_daemon::text::printable;

const MAX_INPUT_MIB: u64 = 256;

/// The values of `--from`.
pub fn dialects() -> PossibleValuesParser {
    let readable = Dialect::ALL.iter().filter(|dialect| dialect.is_readable());
    PossibleValuesParser::new(
        ["auto"]
            .into_iter()
            .chain(readable.map(|dialect| dialect.name())),
    )
}

/// What a message calls it.
pub fn name_of(path: &Path) -> String {
    match path.to_string_lossy().as_ref() {
        "-" => "standard input".into(),
        name => printable(name),
    }
}

/// The whole of a file, or of standard input for `-`.
pub fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    let (limit, mut bytes) = (MAX_INPUT_MIB << 20, Vec::new());
    let size = if path == Path::new("-") {
        io::stdin().lock().take(limit + 1).read_to_end(&mut bytes)
    } else {
        File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
    };
    if size.with_context(|| format!("cannot read {}", name_of(path)))? as u64 > limit {
        bail!(
            "{} is larger than the limit of {MAX_INPUT_MIB} MiB",
            name_of(path)
        );
    }
    Ok(bytes)
}
