//! `floodwall detach`.

use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use anyhow::anyhow;
use floodwall_daemon::{self as daemon, ConfigSource, Detached};
use floodwall_dataplane::Error;

use crate::error::OperationFailed;
use crate::output;

#[derive(clap::Args)]
pub struct Args {
    /// The configuration that the daemon ran by
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
}

/// Removes what a daemon left in the kernel. A `socket` from the command line overrides the file's.
pub fn run(args: Args, socket: Option<PathBuf>, json: bool) -> anyhow::Result<()> {
    let file = args.config;
    let config = ConfigSource { file, socket }.read()?;
    let result = match UnixStream::connect(&config.socket) {
        Ok(_) => Err(Error::AlreadyRunning),
        Err(_) => daemon::detach(&config),
    };
    let detached = result.map_err(|error| match error {
        Error::AlreadyRunning => OperationFailed(anyhow!(
            "a daemon is running, so nothing was removed: `floodwall stop` ends it and removes its filter"
        )),
        other => OperationFailed(other.into()),
    })?;
    match json {
        true => output::print_json(&detached),
        false => output::print_line(describe(&detached)),
    }
}

fn describe(&Detached { interfaces, routes }: &Detached) -> String {
    let hooks = match interfaces {
        1 => "the filter on 1 interface".into(),
        count => format!("the filter on {count} interfaces"),
    };
    match (interfaces, routes) {
        (0, 0) => "There was nothing to remove.".into(),
        (_, 0) => format!("Removed {hooks}."),
        (0, _) => format!("Removed {routes} policy rules and routes."),
        _ => format!("Removed {hooks}, and {routes} policy rules and routes."),
    }
}
