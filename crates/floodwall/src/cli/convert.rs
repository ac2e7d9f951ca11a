//! `floodwall convert`: translates a file of rules from one dialect to another.

use std::path::PathBuf;

use anyhow::{Context, bail};
use clap::builder::PossibleValuesParser;
use floodwall_dialects::{Dialect, WriteError, read_file, write_file};

use super::experimental::ExperimentalArgs;
use super::input::{self, display_name};
use crate::output;

#[derive(clap::Args)]
pub struct Args {
    /// The file of rules, or - for standard input
    file: PathBuf,
    /// The dialect of the file
    #[arg(long, value_name = "DIALECT", default_value = "auto")]
    #[arg(value_parser = input::dialects())]
    from: String,
    /// The dialect to print [default: text, or json with --json]
    #[arg(long, value_name = "DIALECT")]
    #[arg(value_parser = PossibleValuesParser::new(Dialect::ALL.iter().map(|dialect| dialect.name())))]
    to: Option<String>,
    #[command(flatten)]
    experimental: ExperimentalArgs,
}

/// Prints all the rules, or none if the target dialect cannot express one of them.
pub fn run(args: Args, json: bool) -> anyhow::Result<()> {
    let to = match (args.to.as_deref().and_then(Dialect::from_name), json) {
        (None | Some(Dialect::Json), true) => Dialect::Json,
        (Some(other), true) => bail!("--json contradicts --to {}", other.name()),
        (to, false) => to.unwrap_or(Dialect::Text),
    };
    let from = Dialect::from_name(&args.from);
    let (vocabulary, _) = args.experimental.read()?;
    let parsed = read_file(&vocabulary, &input::read(&args.file)?, from)
        .with_context(|| display_name(&args.file))?;
    if !parsed.warnings.is_empty() {
        output::report(&parsed.warnings);
    }
    let (rules, mut refused) = (parsed.into_rules(), None);
    output::stream(|out| match write_file(&vocabulary, &rules, to, out) {
        Ok(()) => Ok(()),
        Err(WriteError::Io(error)) => Err(error),
        Err(WriteError::Inexpressible(rules)) => {
            refused = Some(rules);
            Ok(())
        }
    })?;
    match refused {
        Some(rules) => Err(rules).with_context(|| display_name(&args.file)),
        None => Ok(()),
    }
}
