//! `floodwall run`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use floodwall_daemon::{self as daemon, ConfigSource, LogQueue};
use serde_json::json;

use crate::logging;
use crate::output::{print_json, print_line, report_to, warn};

#[derive(clap::Args)]
pub struct Args {
    /// The configuration file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Only check the file
    #[arg(long)]
    pub check: bool,
}

/// Runs the daemon until it is stopped. A `socket` from the command line overrides the file's.
pub fn run(args: Args, socket: Option<PathBuf>, json: bool) -> anyhow::Result<ExitCode> {
    let file = args.config;
    let mut source = ConfigSource { file, socket };
    let config = source.read()?;
    if args.check {
        warn(config.escalation_warnings());
        warn(config.source_warning());
        let (neighbors, interfaces) = (config.neighbors.len(), config.interfaces.len());
        let counts = format!("neighbours: {neighbors}, interfaces: {interfaces}");
        match json {
            true => print_json(&json!({ "neighbors": neighbors, "interfaces": interfaces }))?,
            false => print_line(format!("The configuration is valid ({counts})."))?,
        }
        return Ok(ExitCode::SUCCESS);
    }
    // Symbolic links are not resolved, as a deployment may repoint one before a reload.
    source.file = std::path::absolute(&source.file).context("cannot find the working directory")?;
    logging::start();
    // The error goes through the queue too, so that a log that nobody reads cannot stop the exit.
    let outcome = daemon::run(config, source)
        .inspect_err(|error| report_to(LogQueue, logging::describe_error(error)));
    LogQueue::flush_before_exit();
    Ok(outcome.map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS))
}
