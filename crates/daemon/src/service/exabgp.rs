//! Carries out the commands of ExaBGP's text API.

use std::net::IpAddr;
use std::sync::{LazyLock, Mutex};
use std::time::Instant;

use floodwall_dialects::Warnings;
use floodwall_dialects::exabgp::{Command, Neighbor as Selector, parse_command};
use floodwall_flowspec::Family;
use tracing::warn;

use super::local_rules::add_warnings;
use super::shares::Lane;
use super::{Result, Service, rights};
use crate::config::{Config, Neighbor};
use crate::local_rules::{DeleteScope, DeleteTarget, NewRule};
use crate::model::text::printable;
use crate::model::{Actor, LogLimit, RequestError};

impl Service {
    /// Carries out one command. Most senders never read the answer, so warnings and errors are logged.
    pub async fn exabgp(&self, actor: &Actor, text: &str, comment: Option<String>) -> Result<()> {
        let outcome = self.run_exabgp_command(actor, text, comment).await;
        match &outcome {
            Ok(warnings) => (warnings.iter()).for_each(|warning| log(actor, text, warning)),
            Err(RequestError::Stopping) => {}
            Err(error) => log(actor, text, &format!("not carried out: {error}")),
        }
        outcome.map(drop)
    }

    async fn run_exabgp_command(
        &self,
        actor: &Actor,
        text: &str,
        comment: Option<String>,
    ) -> Result<Vec<String>> {
        let texts = |warnings: Warnings| {
            Vec::from_iter(warnings.as_slice().iter().map(ToString::to_string))
        };
        let command = parse_command(text).map_err(RequestError::invalid)?;
        let lane = match command {
            Command::Routes(routes) => return self.run_exabgp_routes(actor, routes, comment).await,
            Command::Announce { .. } => Lane::Add,
            _ => Lane::Change,
        };
        // A sender that reads no answer would never repeat a command that the quota refused.
        let _turn = self.wait_to_change(actor, lane).await?;
        // The lock is held to the end, so that no reload adds a neighbour between the check and the change.
        let config = self.config.read().await;
        match command {
            Command::Announce {
                rule,
                neighbors,
                warnings,
            } => {
                check_selectors(&neighbors, rule.nlri.family(), actor, &config)?;
                let add = NewRule {
                    rule,
                    lifetime: None,
                    comment,
                    force: false,
                    observe: false,
                    own: true,
                    to: None,
                };
                let added = self.store.add(actor, add, false).await?;
                Ok(match added.renewed {
                    // Scripts repeat their rules, and one warning is enough.
                    true => Vec::new(),
                    false => [texts(warnings), add_warnings(added, actor)].concat(),
                })
            }
            Command::Withdraw {
                nlri,
                neighbors,
                warnings,
            } => {
                check_selectors(&neighbors, nlri.family(), actor, &config)?;
                let target = DeleteTarget::Match(nlri);
                match self.store.delete(actor, target, DeleteScope::Own).await {
                    // In a conflict, only a neighbour or another holder has such a rule.
                    Ok(_) | Err(RequestError::NotFound(_) | RequestError::Conflict(_)) => {
                        Ok(texts(warnings))
                    }
                    Err(error) => Err(error),
                }
            }
            Command::Nothing | Command::Routes(_) => Ok(Vec::new()),
            Command::Unicast => Err(RequestError::invalid(
                "the only routes that floodwall sends are blackholes: write `route PREFIX` and \
                 its attributes on one line, with no braces",
            )),
            Command::Other(words) => Err(RequestError::Invalid(format!(
                "`{words}` is not supported: the commands are `announce` and `withdraw`, of a `flow route` or a `route`"
            ))),
        }
    }
}

/// A local rule goes to every neighbour of its family, so `selectors` must name them all, or be none.
fn check_selectors(
    selectors: &[Selector],
    family: Family,
    actor: &Actor,
    config: &Config,
) -> Result<()> {
    let recipients = (config.neighbors.iter()).filter(|it| it.families.contains(family));
    let cause = match count_named(selectors, recipients, actor, config)? {
        Some((0, _)) => format!("the command names no neighbour that has the family {family}"),
        None | Some((_, 0)) => return Ok(()),
        Some((_, left_out)) => format!(
            "a local rule is for all neighbours with the family {family}, and the command leaves \
             out {left_out} of them: name them all or none, and choose with export policies"
        ),
    };
    Err(RequestError::Refused(cause))
}

/// Counts the `recipients` that a command's selectors name and leave out, if it has any selectors.
pub(super) fn count_named<'a>(
    selectors: &[Selector],
    recipients: impl Iterator<Item = &'a Neighbor>,
    actor: &Actor,
    config: &Config,
) -> Result<Option<(usize, usize)>> {
    if selectors.is_empty() {
        return Ok(None);
    }
    rights::check_neighbor_choice(actor)?;
    let is_named = |neighbor: &&Neighbor| selectors.iter().any(|one| fits(one, neighbor, config));
    let (named, others): (Vec<_>, Vec<_>) = recipients.partition(is_named);
    Ok(Some((named.len(), others.len())))
}

/// Whether a command's selector names this neighbour.
fn fits(selector: &Selector, neighbor: &Neighbor, config: &Config) -> bool {
    (selector.address).is_none_or(|address| address.to_canonical() == neighbor.address)
        && selector.peer_as.is_none_or(|asn| asn == neighbor.asn)
        && selector.local_as.is_none_or(|asn| asn == config.asn)
        && (selector.local_ip).is_none_or(|address| Some(address) == neighbor.local_address)
        && (selector.router_id).is_none_or(|id| id == IpAddr::V4(config.router_id))
}

fn log(actor: &Actor, command: &str, message: &str) {
    static LIMIT: LazyLock<Mutex<LogLimit>> = LazyLock::new(Mutex::default);
    let admitted = (LIMIT.lock().ok()).and_then(|mut limit| limit.admit(Instant::now()));
    if let Some(omissions) = admitted {
        let (command, name) = (printable(command), printable(&actor.name));
        // The lines after the first only point into the command.
        let message = printable(message.lines().next().unwrap_or_default());
        warn!("ExaBGP command `{command:.300}` from {name}: {message}{omissions}");
    }
}
