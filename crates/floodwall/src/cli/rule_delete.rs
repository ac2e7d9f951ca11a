//! `floodwall rule del`.

use floodwall_api_types::{BulkDeleteResult, DeleteQuery, DeleteResult, DeleteRule};
use floodwall_client::Client;
use floodwall_daemon::text::printable;
use floodwall_rib::IdPrefix;

use super::apply::{MAX_CHANGES_SHOWN, list_changes, stored_name};
use super::rule_file::rule_text;
use crate::output;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("filter").multiple(true).conflicts_with("rule")))]
pub struct Args {
    /// The rule's id, or its match as one argument or as several words
    #[arg(required_unless_present = "filter", value_name = "ID|RULE")]
    rule: Vec<String>,
    /// Delete the rule even if block lists, a customer or the detector hold it
    #[arg(long, conflicts_with = "filter")]
    all_holders: bool,
    /// Delete the rules that this token or user added last
    #[arg(long, value_name = "NAME", group = "filter")]
    owner: Option<String>,
    /// Delete the rules that this customer's tokens added
    #[arg(long, value_name = "NAME", group = "filter")]
    customer: Option<String>,
    /// Delete the rules of the file or block list with this path or name
    #[arg(long, value_name = "FILE", group = "filter")]
    file: Option<String>,
    /// Only show which rules those options would delete
    #[arg(long, requires = "filter", conflicts_with = "rule")]
    dry_run: bool,
}

pub fn run(args: Args, client: &Client, json: bool) -> anyhow::Result<()> {
    if !args.rule.is_empty() {
        return delete_one(rule_text(&args.rule)?, args.all_holders, client, json);
    }
    let query = DeleteQuery {
        owner: args.owner,
        customer: args.customer,
        file: args
            .file
            .map(|name| stored_name(name, client))
            .transpose()?,
        dry_run: args.dry_run,
        show: (!args.dry_run && !json).then_some(MAX_CHANGES_SHOWN),
    };
    let response = client.delete(&format!("/rules?{}", serde_urlencoded::to_string(query)?))?;
    output::warn(response.parse::<BulkDeleteResult>()?.warnings);
    output::print_response(&response, json, |result: BulkDeleteResult| {
        let verb = if result.dry_run {
            "Would delete"
        } else {
            "Deleted"
        };
        let rules = if result.deleted == 1 { "rule" } else { "rules" };
        let held = (result.still_held > 0)
            .then(|| format!(" Other holders keep {} in the table.", result.still_held));
        let changes = list_changes(&result.changes, result.deleted);
        format!(
            "{changes}{verb} {} {rules}.{}",
            result.deleted,
            output::optional(held)
        )
    })
}

fn delete_one(rule: String, all_holders: bool, client: &Client, json: bool) -> anyhow::Result<()> {
    let response = match rule.trim().parse::<IdPrefix>() {
        Ok(id) => client.delete(&format!("/rules/{id}?all_holders={all_holders}")),
        Err(_) => client.post_json("/rules/delete", &DeleteRule { rule, all_holders }),
    }?;
    output::warn(response.parse::<DeleteResult>()?.warnings);
    output::print_response(&response, json, |deleted: DeleteResult| {
        let (id, rule) = (deleted.id, printable(&deleted.record.rule));
        match deleted.holders.is_empty() {
            true => format!("Deleted {id}: {rule}"),
            false => format!("Deleted one hold on {id}: {rule}"),
        }
    })
}
