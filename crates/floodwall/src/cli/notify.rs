//! `floodwall notify`.

use std::process::ExitCode;

use floodwall_api_types::{NotifyOutcome, TestNotify};
use floodwall_client::Client;

use crate::output::{self, Column};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Have the daemon send a test notification, and show what became of it
    Test(TestNotify),
}

/// Fails if any target did not take the notification.
pub fn run(command: Command, client: &Client, json: bool) -> anyhow::Result<ExitCode> {
    let Command::Test(request) = command;
    let response = client.post_json("/notify/test", &request)?;
    output::print_response(&response, json, |outcomes: Vec<NotifyOutcome>| {
        let rows = outcomes.into_iter().map(|outcome| {
            let failure = outcome.reason.map(|reason| format!("failed: {reason}"));
            [outcome.name, failure.unwrap_or("delivered".into())]
        });
        output::table(["TARGET", "RESULT"].map(Column::Text), rows)
    })?;
    let outcomes: Vec<NotifyOutcome> = response.parse()?;
    Ok(match outcomes.iter().all(|outcome| outcome.delivered) {
        true => ExitCode::SUCCESS,
        false => ExitCode::FAILURE,
    })
}
