//! `floodwall exabgp`: ExaBGP's text API, passed on to the daemon's `POST /exabgp`.

mod lines;
mod listener;
mod relay;
mod script;

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use nix::errno::Errno;
use nix::sys::stat::Mode;
use tokio::net::unix::pipe;
use tokio::signal::unix::{SignalKind, signal};

use super::NotDone;
use super::client::{self, Client};
use floodwall_daemon::text::printable;
use lines::{Answers, Session};
use relay::Relay;
use script::Script;

/// The arguments of `exabgp`. With none, it reads standard input.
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

/// Serves until its input or its script ends, or it is told to stop.
pub fn run(args: Args, client: Client, json: bool) -> anyhow::Result<ExitCode> {
    let runtime = client::runtime()?;
    let ended = runtime.block_on(async {
        if args.pipe.is_none() && args.listen.is_none() && args.command.is_empty() {
            read_standard_input(Relay::new(client, false), json).await
        } else {
            let served = serve(args, Relay::new(client, true), json).await;
            served.map(|()| ExitCode::SUCCESS)
        }
    });
    // A read of standard input cannot be cancelled.
    runtime.shutdown_background();
    ended
}

async fn read_standard_input(relay: Relay, json: bool) -> anyhow::Result<ExitCode> {
    let mut session = Session::new(&relay, Answers::Printed { json });
    if let Some(last) = session.read(tokio::io::stdin()).await? {
        session.carry_out(&last).await?;
    }
    Ok(ExitCode::from(u8::from(session.has_errors())))
}

async fn serve(args: Args, relay: Relay, json: bool) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let pipe = args.pipe.as_deref().map(open_pipe).transpose()?;
    let listener = args.listen.map(listener::bind).transpose()?;
    let mut script = (args.command.split_first())
        .map(|(program, words)| Script::start(program, words))
        .transpose()?;
    let mut session = Session::new(&relay, Answers::Printed { json });
    let ended = tokio::select! {
        Some(ended) = async { Some(session.read(pipe?).await) } => ended.map(drop),
        Some(ended) = async { Some(listener::serve(listener?, relay.clone()).await) } => ended,
        Some(ended) = async { Some(script.as_mut()?.serve(&relay).await) } => ended,
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    };
    if let Some(script) = script {
        script.stop().await;
    }
    Ok(ended.map_err(NotDone)?)
}

/// It is opened for writing too, so that it has no end, and no writer finds it without a reader.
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
