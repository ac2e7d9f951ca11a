//! `floodwall reload`.

use floodwall_api_types::ReloadResult;
use floodwall_client::Client;

use crate::output;

/// Makes the daemon reload its configuration, and prints what changed.
pub fn run(client: &Client, json: bool) -> anyhow::Result<()> {
    let response = client.post("/reload", "")?;
    output::warn(response.parse::<ReloadResult>()?.warnings());
    output::print_response(&response, json, |reloaded: ReloadResult| {
        format!("Reloaded: {}.", reloaded.summary())
    })
}
