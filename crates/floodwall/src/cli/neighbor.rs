//! `floodwall neighbor`.

use std::net::IpAddr;

use floodwall_api_types::Neighbor;
use floodwall_client::Client;
use serde::de::IgnoredAny;

use super::neighbor_detail;
use crate::output::{self, Column};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the configured neighbours and their sessions
    List,
    /// Show one neighbour: its settings, capabilities and counts, and what is withheld from it
    Show {
        /// The neighbour's address
        address: IpAddr,
    },
    /// Ask a neighbour to send all its rules and routes again
    Refresh {
        /// The neighbour's address
        address: IpAddr,
    },
}

pub fn run(command: Command, client: &Client, json: bool) -> anyhow::Result<()> {
    match command {
        Command::List => output::print_response(&client.get("/neighbors")?, json, list),
        Command::Show { address } => {
            let response = client.get(&format!("/neighbors/{address}"))?;
            output::print_response(&response, json, neighbor_detail::describe)
        }
        Command::Refresh { address } => {
            let response = client.post(&format!("/neighbors/{address}/refresh"), "")?;
            output::print_response(&response, json, |IgnoredAny| {
                format!("Asked {address} to send everything again.")
            })
        }
    }
}

fn list(neighbors: Vec<Neighbor>) -> String {
    if neighbors.is_empty() {
        return "No neighbours are configured.".into();
    }
    let columns = [
        Column::Text("NEIGHBOR"),
        Column::Number("AS"),
        Column::Text("STATE"),
        Column::Text("UP FOR"),
        Column::Text("FAMILIES"),
        Column::Number("RULES"),
        Column::Number("ROUTES"),
        Column::Number("SENT"),
        Column::Number("WITHHELD"),
        Column::Number("MALFORMED"),
        Column::Text("LAST ERROR"),
    ];
    let row = |neighbor: Neighbor| {
        [
            neighbor.address.to_string(),
            neighbor.asn.to_string(),
            neighbor.state,
            output::optional(neighbor.uptime.map(output::duration)),
            neighbor.families.join(","),
            neighbor.rules.to_string(),
            neighbor.routes.to_string(),
            neighbor.sent.to_string(),
            neighbor.withheld.to_string(),
            neighbor.malformed.to_string(),
            output::optional(neighbor.last_error),
        ]
    };
    output::table(columns, neighbors.into_iter().map(row))
}
