//! `floodwall token`.

use hyper::Method;

use super::Client;
use super::output::{self, Column};
use floodwall_api_types::{AddToken, NewToken, Token};
use floodwall_daemon::text::printable;

/// What can be done with tokens.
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

/// Carries out `command`.
pub fn run(command: Command, client: &Client, json: bool) -> anyhow::Result<()> {
    match command {
        Command::Add(request) => {
            (client.post("/tokens", &request)?).print(json, |new: NewToken| new.secret)
        }
        Command::List => client.ask(Method::GET, "/tokens")?.print(json, list),
        Command::Del { name } => {
            anyhow::ensure!(!name.is_empty(), "give the name of a token");
            let segment = String::from_iter(form_urlencoded::byte_serialize(name.as_bytes()));
            let answer = client.ask(Method::DELETE, &format!("/tokens/{segment}"))?;
            answer.print(json, |_: serde_json::Value| {
                format!("Deleted token {}", printable(&name))
            })
        }
    }
}

fn list(tokens: Vec<Token>) -> String {
    if tokens.is_empty() {
        return "No tokens.".into();
    }
    let columns = ["NAME", "RIGHTS", "CREATED", "PREFIXES"].map(Column::Text);
    let row = |token: Token| {
        let rights = if token.read_only { "read" } else { "write" };
        let prefixes = token.prefixes.map_or("any".into(), output::list);
        [token.name, rights.into(), token.created, prefixes]
    };
    output::table(columns, tokens.into_iter().map(row))
}
