//! Makes and lifts blackholes for ExaBGP's `announce route` and `withdraw route`.

use std::net::IpAddr;

use floodwall_flowspec::Prefix;
use floodwall_rib::BlackholeSource::Exabgp;

use super::{Result, Service};
use crate::local_rules::NewBlackhole;
use crate::model::{Actor, RequestError};

impl Service {
    /// Blackholes each prefix, and returns the warnings. The caller has taken the actor's turn.
    pub(super) async fn announce_routes(
        &self,
        actor: &Actor,
        prefixes: Vec<Prefix>,
        given: Option<IpAddr>,
        comment: Option<String>,
    ) -> Result<Vec<String>> {
        // A customer's next hop could draw its traffic to any address in our network.
        let next_hop = given.filter(|&address| !actor.is_scoped() && is_routable(address));
        let mut outcomes = Vec::new();
        for prefix in prefixes {
            let new = NewBlackhole {
                prefix,
                source: Exabgp,
                next_hop,
                lifetime: None,
                comment: comment.clone(),
                force: false,
            };
            outcomes.push(self.hold_blackhole(actor, new).await.map(|mut added| {
                let unused = given.filter(|_| next_hop.is_none());
                (added.warnings).extend(unused.map(|it| format!("the next hop {it} is not used")));
                // Scripts repeat their routes, and one warning is enough.
                if added.renewed {
                    Vec::new()
                } else {
                    added.warnings
                }
            }));
        }
        combine(outcomes)
    }

    /// Lifts the blackholes that the actor's commands made, and returns the warnings.
    pub(super) async fn withdraw_routes(
        &self,
        actor: &Actor,
        prefixes: Vec<Prefix>,
    ) -> Result<Vec<String>> {
        let mut outcomes = Vec::new();
        for prefix in prefixes {
            let lifted = self.release_blackhole(actor, prefix, Exabgp).await;
            outcomes.push(lifted.map(|lifted| lifted.warnings));
        }
        combine(outcomes)
    }
}

/// Returns the first error, or else all warnings. One prefix's failure has not held up the others.
fn combine(outcomes: Vec<Result<Vec<String>>>) -> Result<Vec<String>> {
    // The sender repeats the command only if it learns that the daemon was stopping.
    if outcomes.contains(&Err(RequestError::Stopping)) {
        return Err(RequestError::Stopping);
    }
    Ok(outcomes.into_iter().collect::<Result<Vec<_>>>()?.concat())
}

/// Whether an address can be a next hop. Some routers reset the session on one that cannot.
fn is_routable(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(four) => matches!(four.octets()[0], 1..224) && !four.is_loopback(),
        IpAddr::V6(six) => {
            !(six.is_multicast() || six.is_loopback() || six.is_unicast_link_local())
        }
    }
}
