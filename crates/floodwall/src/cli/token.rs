//! `floodwall token`.

use floodwall_api_types::{AddToken, NewToken, Token};
use floodwall_client::Client;
use floodwall_daemon::text::printable;

use crate::output::{self, Column};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a token and print its secret, which cannot be shown again
    Add(AddToken),
    /// List the tokens
    List,
    /// Delete a token, and end the streams that it has open
    #[command(alias = "delete")]
    Del {
        /// The token's name
        name: String,
    },
}

pub fn run(command: Command, client: &Client, json: bool) -> anyhow::Result<()> {
    match command {
        Command::Add(request) => {
            let response = client.post_json("/tokens", &request)?;
            output::print_response(&response, json, |new: NewToken| {
                output::warn(new.warnings);
                new.secret
            })
        }
        Command::List => output::print_response(&client.get("/tokens")?, json, list),
        Command::Del { name } => {
            anyhow::ensure!(!name.is_empty(), "give the name of a token");
            // A URL cannot hold these as a path segment, and no token has such a name.
            anyhow::ensure!(name != "." && name != "..", "there is no token {name:?}");
            let segment = String::from_iter(form_urlencoded::byte_serialize(name.as_bytes()));
            let response = client.delete(&format!("/tokens/{segment}"))?;
            output::print_response(&response, json, |_: serde_json::Value| {
                format!("Deleted token {}", printable(&name))
            })
        }
    }
}

fn list(tokens: Vec<Token>) -> String {
    if tokens.is_empty() {
        return "No tokens.".into();
    }
    let columns = ["NAME", "RIGHTS", "CREATED", "EXPIRES", "PREFIXES"].map(Column::Text);
    let row = |token: Token| {
        let rights = if token.read_only { "read" } else { "write" };
        let prefixes = match token.customer {
            Some(name) => format!("those of customer {name}"),
            None => token.prefixes.map_or("any".into(), output::list),
        };
        let expires = match token.expires {
            Some(time) if token.expired => format!("{time} (expired)"),
            time => time.unwrap_or("never".into()),
        };
        [token.name, rights.into(), token.created, expires, prefixes]
    };
    output::table(columns, tokens.into_iter().map(row))
}
