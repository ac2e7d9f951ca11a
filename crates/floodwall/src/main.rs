//! A BGP Flowspec daemon that enforces rules in XDP, and the commands that talk to it.

mod cli;
mod demo;
mod error;
mod logging;
mod output;

use tokio::runtime::{Builder, Runtime};

fn main() -> std::process::ExitCode {
    cli::main()
}

/// Builds a single-threaded runtime, which is all that the commands and the demo need.
fn runtime() -> std::io::Result<Runtime> {
    Builder::new_current_thread().enable_all().build()
}
