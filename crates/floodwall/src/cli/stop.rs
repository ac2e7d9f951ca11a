//! `floodwall stop`.

use serde::de::IgnoredAny;

use super::Client;
use floodwall_api_types::StopRequest;

/// What `stop` takes.
#[derive(clap::Args)]
pub struct Args {
    /// Tell the neighbours why, in at most 255 octets
    #[arg(long, value_name = "TEXT")]
    message: Option<String>,
}

/// Stops the daemon, and returns once its filter is gone.
pub fn run(Args { message }: Args, client: &Client, json: bool) -> anyhow::Result<()> {
    let answer = client.post("/stop", &StopRequest { message })?;
    answer.print(json, |IgnoredAny| "Stopped.".into())
}
