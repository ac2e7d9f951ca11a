//! `floodwall blackhole`.

use floodwall_api_types::{
    AddBlackhole, AddedBlackhole, Blackhole, BlackholeHolder, DeletedBlackhole,
};
use floodwall_client::Client;
use floodwall_daemon::text::printable;
use floodwall_syntax::parse_prefix;

use crate::output::{self, Column, with_reason};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Drop all traffic to a prefix, here and at the neighbours that take blackholes
    Add {
        /// An address, or a prefix no shorter than /24 or /48
        prefix: String,
        /// How long it lasts, such as 90s, 10m or 2d [default: until it is deleted]
        #[arg(long = "for", value_name = "TIME")]
        lifetime: Option<String>,
        /// Text to keep with it
        #[arg(long, value_name = "TEXT")]
        comment: Option<String>,
        /// Add it even if it covers the address of a BGP session
        #[arg(long)]
        force: bool,
        /// Only say what would happen
        #[arg(long)]
        dry_run: bool,
    },
    /// List the blackholes, and the neighbours that have each
    List {
        /// Also list the customers' routes that are refused
        #[arg(long)]
        all: bool,
    },
    /// Delete your blackhole for a prefix
    #[command(alias = "delete")]
    Del {
        /// The address or prefix
        prefix: String,
        /// Also delete the blackholes that customers, tokens and the detector added for it
        #[arg(long)]
        all_holders: bool,
    },
}

pub fn run(command: Command, client: &Client, json: bool) -> anyhow::Result<()> {
    match command {
        Command::Add {
            prefix,
            lifetime,
            comment,
            force,
            dry_run,
        } => {
            let request = AddBlackhole {
                prefix,
                lifetime,
                comment,
                force,
                dry_run,
            };
            let response = client.post_json("/blackholes", &request)?;
            output::warn_first(response.parse::<AddedBlackhole>()?.warnings.into_iter());
            output::print_response(&response, json, |added| describe_added(added, dry_run))
        }
        Command::List { all } => {
            output::print_response(&client.get(&format!("/blackholes?all={all}"))?, json, list)
        }
        Command::Del {
            prefix,
            all_holders,
        } => {
            let segment = parse_prefix(&prefix)?.to_string().replace('/', "%2F");
            let response =
                client.delete(&format!("/blackholes/{segment}?all_holders={all_holders}"))?;
            output::warn(response.parse::<DeletedBlackhole>()?.warnings);
            output::print_response(&response, json, |deleted: DeletedBlackhole| {
                format!("Deleted blackhole {}", deleted.prefix)
            })
        }
    }
}

fn describe_added(
    AddedBlackhole {
        blackhole, renewed, ..
    }: AddedBlackhole,
    dry_run: bool,
) -> String {
    let (verb, sent) = match (dry_run, renewed) {
        (false, false) => ("Added", "sent"),
        (false, true) => ("Renewed", "sent"),
        (true, false) => ("Would add", "and send it"),
        (true, true) => ("Would renew", "and send it"),
    };
    let text = format!(
        "{verb} blackhole {} ({})",
        blackhole.prefix, blackhole.state
    );
    let sent = sent_to(&blackhole).map(|neighbors| format!(", {sent} to {neighbors}"));
    let notes = join(notes(&blackhole.holder));
    printable(&with_reason(text + &sent.unwrap_or_default(), notes))
}

fn list(blackholes: Vec<Blackhole>) -> String {
    if blackholes.is_empty() {
        return "No blackholes.".into();
    }
    let columns = [
        Column::Text("PREFIX"),
        Column::Text("STATE"),
        Column::Text("FROM"),
        Column::Number("PACKETS"),
        Column::Number("BYTES"),
        Column::Text("SENT TO"),
        Column::Text("NOTES"),
    ];
    output::table(columns, blackholes.iter().flat_map(rows))
}

/// Returns a blackhole's row, and one more for each further holder.
fn rows(blackhole: &Blackhole) -> impl Iterator<Item = [String; 7]> {
    let (first, is_refused) = (&blackhole.holder, blackhole.holder.refused.is_some());
    let unsent = (blackhole.neighbors.iter().filter(|_| !is_refused)).filter_map(|it| {
        Some(format!(
            "not sent to {}: {}",
            it.neighbor,
            it.reason.as_ref()?
        ))
    });
    let reason = blackhole.reason.clone().filter(|_| !is_refused);
    let top = [
        blackhole.prefix.clone(),
        blackhole.state.to_string(),
        first.from.clone(),
        blackhole.packets.to_string(),
        blackhole.bytes.to_string(),
        sent_to(blackhole).unwrap_or("-".into()),
        output::optional(join(reason.into_iter().chain(notes(first)).chain(unsent))),
    ];
    let others = blackhole.other_holders.iter().map(|holder| {
        let state = if holder.refused.is_some() {
            "refused"
        } else {
            "also"
        };
        let notes = output::optional(join(notes(holder)));
        [
            &blackhole.prefix,
            state,
            &holder.from,
            "-",
            "-",
            "-",
            &notes,
        ]
        .map(String::from)
    });
    std::iter::once(top).chain(others)
}

fn sent_to(blackhole: &Blackhole) -> Option<String> {
    let sent = blackhole.neighbors.iter().filter(|route| route.sent);
    Some(output::list(sent.map(|route| route.neighbor))).filter(|text| !text.is_empty())
}

fn notes(holder: &BlackholeHolder) -> impl Iterator<Item = String> {
    let notes = [
        holder.refused.clone(),
        holder
            .customer
            .as_ref()
            .map(|name| format!("customer {name}")),
        holder.expires.as_ref().map(|time| format!("until {time}")),
        holder.comment.clone(),
    ];
    notes.into_iter().flatten()
}

fn join(notes: impl Iterator<Item = String>) -> Option<String> {
    notes.reduce(|all, next| all + "; " + &next)
}
