//! `floodwall neighbor`.

use std::net::IpAddr;

use floodwall_api_types::{ClearNeighbor, DisableNeighbor, Neighbor, NeighborOutcome};
use floodwall_client::{Client, Json};
use serde::de::IgnoredAny;

use super::{neighbor_detail, neighbor_routes};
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
    /// List the unicast routes that are held from a neighbour or a group
    Routes {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        args: neighbor_routes::Args,
    },
    /// Reset the session of a neighbour, or of each in a group
    Clear {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        request: ClearNeighbor,
    },
    /// Shut down a neighbour or a group until it is enabled, even across a restart
    Disable {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        request: DisableNeighbor,
    },
    /// Let a disabled neighbour or group connect again
    Enable(Target),
}

#[derive(clap::Args)]
pub struct Target {
    /// A neighbour's address, a name from the neighbours' `groups`, or `all`
    #[arg(value_name = "ADDR|GROUP", value_parser = path_segment)]
    target: String,
}

impl Target {
    fn route(&self, verb: &str) -> String {
        format!("/neighbors/{}/{verb}", self.target)
    }
}

/// Refuses text that no address or group can be, as some of it would lead to another route.
fn path_segment(text: &str) -> Result<String, &'static str> {
    let is_allowed = |next: char| next.is_ascii_alphanumeric() || "-_.:".contains(next);
    match text.chars().all(is_allowed) && !matches!(text, "" | "." | "..") {
        true => Ok(text.into()),
        false => Err("it is neither an address nor the name of a group"),
    }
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
        Command::Routes { target, args } => {
            neighbor_routes::run(&target.route("routes"), args, client, json)
        }
        Command::Clear { target, request } => {
            let verb = if request.soft { "Refreshed" } else { "Cleared" };
            let response = client.post_json(&target.route("clear"), &request)?;
            print_outcomes(verb, &response, json)
        }
        Command::Disable { target, request } => {
            let response = client.post_json(&target.route("disable"), &request)?;
            print_outcomes("Disabled", &response, json)
        }
        Command::Enable(target) => {
            print_outcomes("Enabled", &client.post(&target.route("enable"), "")?, json)
        }
    }
}

fn print_outcomes(verb: &str, response: &Json, json: bool) -> anyhow::Result<()> {
    let line = |NeighborOutcome {
                    address,
                    changed,
                    reason,
                }| {
        let reason = output::optional(reason.map(|why| format!(": {why}")));
        match changed {
            true => format!("{verb} {address}{reason}."),
            false => format!("Left {address} alone{reason}."),
        }
    };
    output::print_response(response, json, |outcomes: Vec<NeighborOutcome>| {
        Vec::from_iter(outcomes.into_iter().map(line)).join("\n")
    })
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
        Column::Text("GROUPS"),
        Column::Text("CUSTOMER"),
        Column::Text("DESCRIPTION"),
        Column::Text("LAST DOWN"),
        Column::Text("LAST ERROR"),
    ];
    let row = |neighbor: Neighbor| {
        let (down_at, why_down) = neighbor.last_down.map(|end| (end.time, end.reason)).unzip();
        [
            neighbor.address.to_string(),
            neighbor.asn.to_string(),
            neighbor
                .disabled
                .map_or(neighbor.state, |_| "disabled".into()),
            output::optional(neighbor.uptime.map(output::duration)),
            neighbor.families.join(","),
            neighbor.rules.to_string(),
            neighbor.routes.to_string(),
            neighbor.sent.to_string(),
            neighbor.withheld.to_string(),
            neighbor.malformed.to_string(),
            neighbor.groups.join(","),
            output::optional(neighbor.customer),
            output::optional(neighbor.description),
            output::optional(down_at),
            last_error(why_down, neighbor.last_error),
        ]
    };
    output::table_of_used_columns(columns, neighbors.into_iter().map(row))
}

/// Says why the last session ended, and then how a later attempt failed.
fn last_error(why_down: Option<String>, latest: Option<String>) -> String {
    match (why_down, latest) {
        (Some(first), Some(latest)) if !latest.contains(&first) => {
            format!("{first}; since then, {latest}")
        }
        (first, latest) => output::optional(latest.or(first)),
    }
}
