//! `floodwall run`.

use std::path::PathBuf;

use anyhow::Context;
use floodwall_daemon::{self as daemon, ConfigSource};
use serde_json::json;

use crate::error::OperationFailed;
use crate::output::{print_json, print_line};

#[derive(clap::Args)]
pub struct Args {
    /// The configuration file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Only check the file
    #[arg(long)]
    check: bool,
}

/// Runs the daemon until it is stopped. A `socket` from the command line overrides the file's.
pub fn run(args: Args, socket: Option<PathBuf>, json: bool) -> anyhow::Result<()> {
    let file = args.config;
    let mut source = ConfigSource { file, socket };
    let config = source.read()?;
    if args.check {
        let (neighbors, interfaces) = (config.neighbors.len(), config.interfaces.len());
        let counts = format!("neighbours: {neighbors}, interfaces: {interfaces}");
        return match json {
            true => print_json(&json!({ "neighbors": neighbors, "interfaces": interfaces })),
            false => print_line(format!("The configuration is valid ({counts}).")),
        };
    }
    // Symbolic links are not resolved, as a deployment may repoint one before a reload.
    source.file = std::path::absolute(&source.file).context("cannot find the working directory")?;
    crate::logging::start();
    Ok(daemon::run(config, source).map_err(OperationFailed)?)
}
