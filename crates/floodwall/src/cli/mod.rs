//! The command line: what can be typed, and the exit status that comes of it.

mod apply;
mod captures;
mod check;
mod client;
mod convert;
mod decode;
mod detach;
mod drafts;
mod exabgp;
mod explain;
mod input;
mod log;
#[cfg(any(test, feature = "manuals"))]
mod manuals;
mod neighbor;
mod neighbor_detail;
pub mod output;
mod reload;
mod replay;
mod rule;
mod rule_detail;
mod rule_file;
mod run;
mod samples;
mod status;
mod stop;
mod suggest;
mod token;
mod top;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use client::Client;
use floodwall_daemon::DEFAULT_SOCKET;

/// A BGP Flowspec daemon that enforces rules in XDP.
#[derive(Parser)]
#[command(name = "floodwall", version)]
struct CommandLine {
    /// The daemon's control socket [default: /run/floodwall/floodwall.sock]
    #[arg(long, global = true, env = "FLOODWALL_SOCKET", value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the daemon in the foreground
    Run(run::Args),
    /// Watch a rule stop a flood, on test hosts that need no set-up
    Demo {
        /// Keep it running for up to an hour, and print the address of its console
        #[arg(long)]
        console: bool,
    },
    /// Show what the daemon is doing
    Status,
    /// Watch the busiest rules
    Top,
    /// Show BGP neighbours, or ask one to send again
    #[command(subcommand, alias = "neighbour")]
    Neighbor(neighbor::Command),
    /// Show, add and delete rules
    #[command(subcommand)]
    Rule(rule::Command),
    /// Show the headers of sampled packets as they come
    Samples(samples::Args),
    /// Show who changed what, and when
    Log(log::Args),
    /// Make, list and delete tokens for the API
    #[command(subcommand)]
    Token(token::Command),
    /// Find rules that do not do what they seem to, in a file or in the daemon
    Check(check::Args),
    /// Read the daemon's configuration file again
    Reload,
    /// Say goodbye to neighbours, remove the filter and end the daemon
    Stop(stop::Args),
    /// Remove the filter and routes that a daemon left in the kernel
    Detach(detach::Args),
    /// Show what the rules do with one packet, and why
    Explain(explain::Args),
    /// Count what the rules would do with the packets of a capture
    Replay(replay::Args),
    /// Propose rules against the attack in a capture
    Suggest(suggest::Args),
    /// Convert a file of rules to another form
    Convert(convert::Args),
    /// Read rules from hex, a capture or an MRT dump
    Decode(decode::Args),
    /// Take ExaBGP's commands from standard input, a pipe, a script or HTTP
    Exabgp(exabgp::Args),
    /// Write man pages and completions
    #[cfg(any(test, feature = "manuals"))]
    #[command(hide = true)]
    Manuals(manuals::Args),
}

/// Marks a failure that is not the fault of what was typed: exit status 1 rather than 2.
#[derive(Debug)]
struct NotDone(anyhow::Error);

impl std::fmt::Display for NotDone {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:#}", self.0)
    }
}

impl std::error::Error for NotDone {}

/// Does what the command line says.
pub fn main() -> ExitCode {
    dispatch(CommandLine::parse()).unwrap_or_else(|error| {
        let mark = crate::logging::error_mark();
        output::report(format_args!("{mark}error: {error:#}"));
        ExitCode::from(if error.is::<NotDone>() { 1 } else { 2 })
    })
}

fn dispatch(line: CommandLine) -> anyhow::Result<ExitCode> {
    let client = Client::new(line.socket.clone().unwrap_or(DEFAULT_SOCKET.into()));
    match line.command {
        Command::Run(args) => run::run(args, line.socket, line.json)?,
        Command::Demo { console: false } => crate::demo::run(line.json).map_err(NotDone)?,
        Command::Demo { console: true } => crate::demo::console::run(line.json).map_err(NotDone)?,
        Command::Status => status::run(&client, line.json)?,
        Command::Top => top::run(&client, line.json)?,
        Command::Neighbor(command) => neighbor::run(command, &client, line.json)?,
        Command::Rule(command) => return rule::run(command, &client, line.json),
        Command::Check(args) => return check::run(args, &client, line.json),
        Command::Samples(args) => samples::run(args, &client, line.json)?,
        Command::Log(args) => log::run(args, &client, line.json)?,
        Command::Token(command) => token::run(command, &client, line.json)?,
        Command::Reload => reload::run(&client, line.json)?,
        Command::Stop(args) => stop::run(args, &client, line.json)?,
        Command::Detach(args) => detach::run(args, line.socket, line.json)?,
        Command::Explain(args) => explain::run(args, &client, line.json)?,
        Command::Replay(args) => replay::run(args, &client, line.json)?,
        Command::Suggest(args) => suggest::run(args, line.json)?,
        Command::Convert(args) => convert::run(args, line.json)?,
        Command::Decode(args) => return decode::run(args, line.json),
        Command::Exabgp(args) => return exabgp::run(args, client, line.json),
        #[cfg(any(test, feature = "manuals"))]
        Command::Manuals(args) => manuals::run(args)?,
    }
    Ok(ExitCode::SUCCESS)
}
