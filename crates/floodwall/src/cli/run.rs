//! `floodwall run`.

use std::path::PathBuf;

use anyhow::Context;

use super::{NotDone, output};
use floodwall_daemon::{self as daemon, ConfigSource};

/// What `run` takes.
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
        return output::print_line(if json {
            serde_json::json!({ "neighbors": neighbors, "interfaces": interfaces }).to_string()
        } else {
            format!(
                "The configuration is valid (neighbours: {neighbors}, interfaces: {interfaces})."
            )
        });
    }
    // Links are not followed yet: a deployment may point one at a new file before a reload.
    source.file = std::path::absolute(&source.file).context("cannot find the working directory")?;
    crate::logging::start();
    Ok(daemon::run(config, source).map_err(NotDone)?)
}
