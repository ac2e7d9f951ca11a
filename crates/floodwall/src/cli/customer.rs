//! `floodwall customer`.

use floodwall_api_types::{Customer, CustomerQuota};
use floodwall_client::Client;

use crate::output::{self, Column};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show each customer's prefixes and sessions, and how much of its quotas it uses
    List,
}

pub fn run(command: Command, client: &Client, json: bool) -> anyhow::Result<()> {
    let Command::List = command;
    output::print_response(&client.get("/customers")?, json, describe)
}

fn describe(customers: Vec<Customer>) -> String {
    if customers.is_empty() {
        return "There are no customers: describe each under [[customer]], and reload.".into();
    }
    let columns = [
        "CUSTOMER",
        "RULES",
        "BLACKHOLES",
        "SESSIONS",
        "ACTIONS",
        "PREFIXES",
    ];
    output::table_of_used_columns(columns.map(Column::Text), customers.into_iter().map(row))
}

fn row(customer: Customer) -> [String; 6] {
    let sessions = (customer.sessions.iter()).map(|it| format!("{} ({})", it.address, it.state));
    [
        customer.name,
        usage(customer.rules),
        usage(customer.blackholes),
        output::list(sessions),
        output::list(customer.allow_actions),
        output::list(customer.prefixes),
    ]
}

fn usage(CustomerQuota { used, max, refused }: CustomerQuota) -> String {
    match refused {
        0 => format!("{used} of {max}"),
        _ => format!("{used} of {max}, {refused} refused"),
    }
}
