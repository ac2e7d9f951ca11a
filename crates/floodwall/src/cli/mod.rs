//! Parses the command line and runs the command. Each command has its own module.

mod apply;
mod attack;
mod attack_text;
mod backup;
mod blackhole;
mod captures;
mod check;
mod completions;
mod convert;
mod customer;
mod decode;
mod delivery;
mod detach;
mod detect;
mod exabgp;
mod experimental;
mod explain;
mod fleet;
mod flows;
mod input;
mod log;
#[cfg(any(test, feature = "manuals"))]
mod manuals;
mod neighbor;
mod neighbor_detail;
mod neighbor_routes;
mod notify;
mod reload;
mod replay;
mod rule;
mod rule_delete;
mod rule_detail;
mod rule_file;
mod rule_history;
mod run;
mod samples;
mod status;
mod stop;
mod suggest;
mod target;
mod token;
mod top;

use std::process::ExitCode;

use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand};
use floodwall_api_types::ReloadRequest;

use crate::error::OperationFailed;
use crate::{demo, output};
use target::{Reach, Target};

/// A BGP Flowspec daemon that enforces rules in XDP.
#[derive(Parser)]
#[command(name = "floodwall", version)]
struct CommandLine {
    #[command(flatten)]
    target: Target,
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
    /// Watch the detector stop a flood, on test hosts that need no set-up
    Demo {
        /// Keep it running for up to an hour, and print the address of its console
        #[arg(long)]
        console: bool,
    },
    /// Show what the daemon is doing
    Status,
    /// Watch the busiest rules
    Top,
    /// Show, clear, disable and enable BGP neighbours
    #[command(subcommand, alias = "neighbour")]
    Neighbor(neighbor::Command),
    /// Show, add and delete rules
    #[command(subcommand)]
    Rule(rule::Command),
    /// Drop all traffic to an address, here and upstream
    #[command(subcommand)]
    Blackhole(blackhole::Command),
    /// Show the customers and their quotas
    #[command(subcommand)]
    Customer(customer::Command),
    /// Show and end the attacks that the detector found
    #[command(subcommand)]
    Attack(attack::Command),
    /// Show the routers whose flow exports are collected
    #[command(subcommand)]
    Flows(flows::Command),
    /// Show the members that this daemon follows, and where each rule is in force
    #[command(subcommand)]
    Fleet(fleet::Command),
    /// Show the headers of sampled packets as they come
    Samples(samples::Args),
    /// Show who changed what, and when
    Log(log::Args),
    /// Try the webhooks and commands that are told of attacks and lost sessions
    #[command(subcommand)]
    Notify(notify::Command),
    /// Make, list and delete tokens for the API
    #[command(subcommand)]
    Token(token::Command),
    /// Save the local rules, blackholes and tokens to a file, while the daemon runs
    Backup(backup::BackupArgs),
    /// Give the daemon the rules, blackholes and tokens of a backup
    Restore(backup::RestoreArgs),
    /// Find rules that do not do what they seem to, in a file or in the daemon
    Check(check::Args),
    /// Read the daemon's configuration file again
    Reload(ReloadRequest),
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
    /// Show what the detector would have done with the packets of a capture
    Detect(detect::Args),
    /// Convert a file of rules to another form
    Convert(convert::Args),
    /// Read rules from hex, a capture or an MRT dump, or flow exports from a capture
    Decode(decode::Args),
    /// Take ExaBGP's commands from standard input, a pipe, a script or HTTP
    Exabgp(exabgp::Args),
    /// Print the script that makes a shell complete these commands
    Completions(completions::Args),
    /// Write man pages and completions
    #[cfg(any(test, feature = "manuals"))]
    #[command(hide = true)]
    Manuals(manuals::Args),
}

impl Command {
    fn reach(&self) -> Reach {
        match self {
            Self::Run(args) if args.check => Reach::Offline,
            Self::Run(_) => Reach::ThisHost("run"),
            Self::Detach(_) => Reach::ThisHost("detach"),
            Self::Token(_) => Reach::Socket("token"),
            Self::Backup(_) => Reach::Socket("backup"),
            Self::Restore(_) => Reach::Socket("restore"),
            Self::Notify(_) => Reach::Socket("notify test"),
            Self::Reload(_) => Reach::Socket("reload"),
            Self::Stop(_) => Reach::Socket("stop"),
            Self::Check(args) => Reach::of(args.rules.is_none()),
            Self::Explain(args) => Reach::of(args.rules.is_none()),
            Self::Replay(args) => Reach::of(args.rules.is_none()),
            Self::Suggest(args) => Reach::of(args.neighbor.is_some()),
            Self::Demo { .. }
            | Self::Detect(_)
            | Self::Convert(_)
            | Self::Decode(_)
            | Self::Completions(_) => Reach::Offline,
            _ => Reach::Anywhere,
        }
    }
}

/// Runs the command, and prints its error if it fails.
pub fn main() -> ExitCode {
    dispatch(CommandLine::command().get_matches()).unwrap_or_else(|error| {
        let mut text = crate::logging::describe_error(&error);
        if let Some(floodwall_client::Error::Connect { .. }) = error.downcast_ref() {
            // The client names the configuration's key, which is a flag here.
            text = text.replace("`ca-file`", "--ca-file");
        }
        output::report(text);
        crate::error::exit_code(&error)
    })
}

fn dispatch(matches: ArgMatches) -> anyhow::Result<ExitCode> {
    let line = CommandLine::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let client = line.target.client(line.command.reach(), &matches)?;
    let json = line.json;
    match line.command {
        Command::Run(args) => return run::run(args, line.target.socket, json),
        Command::Demo { console: false } => demo::run(json).map_err(OperationFailed)?,
        Command::Demo { console: true } => demo::console::run(json).map_err(OperationFailed)?,
        Command::Status => status::run(&client, json)?,
        Command::Top => top::run(&client, json)?,
        Command::Neighbor(command) => neighbor::run(command, &client, json)?,
        Command::Rule(command) => return rule::run(command, &client, json),
        Command::Blackhole(command) => blackhole::run(command, &client, json)?,
        Command::Customer(command) => customer::run(command, &client, json)?,
        Command::Attack(command) => attack::run(command, &client, json)?,
        Command::Flows(command) => flows::run(command, &client, json)?,
        Command::Fleet(command) => fleet::run(command, &client, json)?,
        Command::Check(args) => return check::run(args, &client, json),
        Command::Samples(args) => samples::run(args, &client, json)?,
        Command::Log(args) => log::run(args, &client, json)?,
        Command::Notify(command) => return notify::run(command, &client, json),
        Command::Token(command) => token::run(command, &client, json)?,
        Command::Reload(request) => reload::run(request, &client, json)?,
        Command::Backup(args) => backup::backup(args, &client, json)?,
        Command::Restore(args) => backup::restore(args, &client, json)?,
        Command::Stop(args) => stop::run(args, &client, json)?,
        Command::Detach(args) => detach::run(args, line.target.socket, json)?,
        Command::Explain(args) => explain::run(args, &client, json)?,
        Command::Replay(args) => replay::run(args, &client, json)?,
        Command::Suggest(args) => suggest::run(args, &client, json)?,
        Command::Detect(args) => detect::run(args, json)?,
        Command::Convert(args) => convert::run(args, json)?,
        Command::Decode(args) => return decode::run(args, json),
        Command::Exabgp(args) => return exabgp::run(args, client, json),
        Command::Completions(args) => completions::run(args, json)?,
        #[cfg(any(test, feature = "manuals"))]
        Command::Manuals(args) => manuals::run(args)?,
    }
    Ok(ExitCode::SUCCESS)
}
