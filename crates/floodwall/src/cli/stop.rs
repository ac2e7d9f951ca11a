//! `floodwall stop`.

use floodwall_api_types::StopRequest;
use floodwall_client::Client;
use serde::de::IgnoredAny;

use crate::output;

#[derive(clap::Args)]
pub struct Args {
    /// Tell the neighbours why, in at most 255 octets
    #[arg(long, value_name = "TEXT")]
    message: Option<String>,
}

/// Stops the daemon, and returns once its filter is gone.
pub fn run(Args { message }: Args, client: &Client, json: bool) -> anyhow::Result<()> {
    let response = client.post_json("/stop", &StopRequest { message })?;
    output::print_response(&response, json, |IgnoredAny| "Stopped.".into())
}
