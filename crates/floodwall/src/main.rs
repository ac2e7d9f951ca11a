//! A BGP Flowspec daemon that enforces rules in XDP, and the commands that talk to it.

mod cli;
mod demo;
mod logging;

fn main() -> std::process::ExitCode {
    cli::main()
}
