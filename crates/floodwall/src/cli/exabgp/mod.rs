//! `floodwall exabgp`: ExaBGP's text API, passed on to the daemon's `POST /exabgp`.

mod listener;
mod reader;
mod relay;
mod script;

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, anyhow};
use floodwall_api_types::Identity;
use floodwall_client::Client;
use floodwall_daemon::text::printable;
use nix::errno::Errno;
use nix::sys::stat::Mode;
use tokio::net::unix::pipe;
use tokio::signal::unix::{SignalKind, signal};

use crate::error::OperationFailed;
use reader::{AnswerSink, CommandReader};
use relay::Relay;
use script::Script;

#[derive(clap::Args)]
pub struct Args {
    /// Read commands from this named pipe, which is made if it is missing
    #[arg(long, value_name = "PATH")]
    pipe: Option<PathBuf>,
    /// Take commands by HTTP POST at this loopback address, such as 127.0.0.1:5000
    #[arg(long, value_name = "ADDR", value_parser = listener::parse_address)]
    listen: Option<SocketAddr>,
    /// A script to run, which prints commands and may read the answers
    #[arg(last = true)]
    command: Vec<OsString>,
}

/// Runs until the input or the script ends, or a signal arrives. The default input is stdin.
pub fn run(args: Args, client: Client, json: bool) -> anyhow::Result<ExitCode> {
    if client.url().is_some() {
        check_token(&client)?;
    }
    let runtime = crate::runtime()?;
    let result = runtime.block_on(async {
        if args.pipe.is_none() && args.listen.is_none() && args.command.is_empty() {
            read_standard_input(Relay::new(client, false), json).await
        } else {
            let served = serve(args, Relay::new(client, true), json).await;
            served.map(|()| ExitCode::SUCCESS)
        }
    });
    // A pending read of standard input cannot be cancelled, so do not wait for it.
    runtime.shutdown_background();
    result
}

/// Fails at the start for a mistake that would lose every command. A daemon that is away is none.
fn check_token(client: &Client) -> anyhow::Result<()> {
    let identity = client.get("/identity");
    match identity.and_then(|it| it.parse::<Identity>()) {
        Ok(identity) if identity.read_only => {
            let cause = anyhow!("{} is read-only, so it cannot change rules", identity.name);
            Err(OperationFailed(cause).into())
        }
        Err(error) if !error.may_pass() => Err(error.into()),
        _ => Ok(()),
    }
}

async fn read_standard_input(relay: Relay, json: bool) -> anyhow::Result<ExitCode> {
    let mut reader = CommandReader::new(&relay, AnswerSink::Printed { json });
    if let Some(last) = reader.read(tokio::io::stdin()).await? {
        reader.execute(&last).await?;
    }
    Ok(ExitCode::from(u8::from(reader.has_errors)))
}

async fn serve(args: Args, relay: Relay, json: bool) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let pipe = args.pipe.as_deref().map(open_pipe).transpose()?;
    let listener = args.listen.map(listener::bind).transpose()?;
    let mut script = (args.command.split_first())
        .map(|(program, args)| Script::start(program, args))
        .transpose()?;
    let mut reader = CommandReader::new(&relay, AnswerSink::Printed { json });
    let result = tokio::select! {
        Some(result) = async { Some(reader.read(pipe?).await) } => result.map(drop),
        Some(result) = async { Some(listener::serve(listener?, relay.clone()).await) } => result,
        Some(result) = async { Some(script.as_mut()?.serve(&relay).await) } => result,
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    };
    if let Some(script) = script {
        script.stop().await;
    }
    Ok(result.map_err(OperationFailed)?)
}

/// Opens the pipe for writing too, so that it never reaches end of file when a writer closes it.
fn open_pipe(path: &Path) -> anyhow::Result<pipe::Receiver> {
    let name = printable(&path.to_string_lossy());
    match nix::unistd::mkfifo(path, Mode::S_IRUSR | Mode::S_IWUSR) {
        Ok(()) | Err(Errno::EEXIST) => {}
        Err(error) => return Err(error).context(format!("cannot make the pipe {name}")),
    }
    let pipe = pipe::OpenOptions::new()
        .read_write(true)
        .open_receiver(path);
    pipe.with_context(|| format!("cannot read commands from {name}"))
}
