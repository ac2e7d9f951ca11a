//! Gives a message to a command.

use std::time::Duration;

use floodwall_dataplane::{CommandRequest, CommandRunner};

use super::Failure;
use super::message::{Message, Origin};

/// The exit status by which a command asks to be run again: `EX_TEMPFAIL` in sysexits.h.
/// No other failure is retried, since the command may have done part of its work.
const TRY_AGAIN: i32 = 75;

pub async fn run(
    runner: Option<CommandRunner>,
    words: Vec<String>,
    message: &Message,
    origin: &Origin,
    timeout: Duration,
) -> Result<(), Failure> {
    let lasting = |cause: &str| Failure {
        cause: cause.into(),
        retry_after: None,
    };
    let runner = runner.ok_or_else(|| lasting("this daemon was started with no command runner"))?;
    let socket = ("SOCKET", origin.socket.to_string_lossy().into());
    let variables = message.variables.iter().cloned().chain([socket]);
    let request = CommandRequest {
        words,
        variables: (variables.map(|(name, value)| (format!("FLOODWALL_{name}"), value))).collect(),
        input: format!("{}\n", message.body),
        timeout,
    };
    let outcome = tokio::task::spawn_blocking(move || runner.run(&request)).await;
    (outcome.map_err(|_| lasting("the daemon is stopping"))?).map_err(|failure| Failure {
        cause: failure.cause,
        retry_after: (failure.status == Some(TRY_AGAIN)).then_some(Duration::ZERO),
    })
}
