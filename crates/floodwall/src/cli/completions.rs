//! `floodwall completions`.

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use serde_json::json;

use super::CommandLine;
use crate::output;

#[derive(clap::Args)]
pub struct Args {
    /// The shell that is to load the script
    shell: Shell,
}

pub fn run(Args { shell }: Args, json: bool) -> anyhow::Result<()> {
    // The generator panics if a write fails, so it does not write to standard output itself.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut public_commands(), "floodwall", &mut script);
    let script = String::from_utf8(script)?;
    match json {
        true => output::print_json(&json!({ "shell": shell.to_string(), "script": script })),
        false => output::print_line(script.trim_end()),
    }
}

/// Returns the command line without its hidden commands, which completions would otherwise offer.
pub fn public_commands() -> Command {
    let all = CommandLine::command();
    let public = all
        .get_subcommands()
        .filter(|command| !command.is_hide_set());
    Command::new("floodwall")
        .version(env!("CARGO_PKG_VERSION"))
        .about(all.get_about().cloned().unwrap_or_default())
        .args(all.get_arguments())
        .subcommands(public)
        .subcommand_required(true)
}
