//! Lists the unicast routes that are held from a neighbour or a group, a page at a time.

use std::net::IpAddr;

use floodwall_api_types::{MAX_ROUTE_PAGE, RouteQuery, UnicastRoute};
use floodwall_bgp::Destination;
use floodwall_flowspec::RouteDistinguisher;
use floodwall_rib::{RouteFacts, RouteListing};

use super::input::read_network;
use super::shares::Lane;
use super::{Access, Result, Service};
use crate::model::Actor;
use crate::model::RequestError::{self, Stopping};

const DEFAULT_PAGE: usize = 1000;

impl Service {
    /// Returns one page of routes, by neighbour, family and address, and the query for the next page.
    pub async fn routes(
        &self,
        actor: &Actor,
        target: &str,
        mut query: RouteQuery,
    ) -> Result<(Vec<UnicastRoute>, Option<RouteQuery>)> {
        Access::Unscoped.check(actor)?;
        let _turn = self.shares.turn(actor, Lane::Query).await;
        let prefix = (query
            .prefix
            .as_deref()
            .map(|text| read_network("prefix", text)))
        .transpose()?;
        let unreadable = || RequestError::invalid("after must be as a `Link` header gave it");
        let after = (query.after.as_deref()).map(|text| read_cursor(text).ok_or_else(unreadable));
        let (after, limit) = (after.transpose()?, query.limit.unwrap_or(DEFAULT_PAGE));
        if !(1..=MAX_ROUTE_PAGE).contains(&limit) {
            let cause = format!("`limit` is from 1 to {MAX_ROUTE_PAGE}");
            return Err(RequestError::Invalid(cause));
        }
        let statuses = self.select_neighbors(&*self.config.read().await, target)?;
        let mut neighbors = Vec::from_iter(statuses.iter().map(|status| status.address));
        neighbors.retain(|&address| after.is_none_or(|(last, _)| address >= last));
        neighbors.sort_unstable();

        let mut found = Vec::new();
        for neighbor in neighbors {
            let start = after.and_then(|(last, to)| (last == neighbor).then_some(to));
            // One route more than the limit shows that there is another page.
            let listing = RouteListing::new(prefix, start, limit + 1 - found.len());
            let listing = self
                .engine
                .routes(neighbor, listing)
                .await
                .ok_or(Stopping)?;
            found.extend((listing.routes.into_iter()).map(|(to, facts)| (neighbor, to, facts)));
            if found.len() > limit {
                break;
            }
        }
        let has_more = !found.split_off(limit.min(found.len())).is_empty();
        query.after = found.last().map(|&(neighbor, to, _)| cursor(neighbor, to));
        let rows = found.into_iter().map(describe).collect();
        Ok((rows, has_more.then_some(query)))
    }
}

fn describe((neighbor, to, facts): (IpAddr, Destination, RouteFacts)) -> UnicastRoute {
    UnicastRoute {
        neighbor,
        family: to.family().name().into(),
        rd: to.route_distinguisher.map(|rd| rd.to_string()),
        prefix: format!("{}/{}", to.prefix.address(), to.prefix.length()),
        state: if facts.is_ignored { "ignored" } else { "valid" }.into(),
        stale: facts.is_stale,
        first_as: facts.first_asn,
        origin_as: facts.origin_asn,
        as_path_length: facts.as_path_length,
    }
}

fn cursor(neighbor: IpAddr, to: Destination) -> String {
    let rd = to.route_distinguisher.map(|rd| hex::encode(rd.0));
    format!("{neighbor}_{}_{}", rd.unwrap_or_default(), to.prefix)
}

fn read_cursor(text: &str) -> Option<(IpAddr, Destination)> {
    let [neighbor, rd, prefix] = Vec::from_iter(text.split('_')).try_into().ok()?;
    let route_distinguisher = match rd {
        "" => None,
        _ => Some(RouteDistinguisher(hex::decode(rd).ok()?.try_into().ok()?)),
    };
    let to = Destination {
        route_distinguisher,
        prefix: read_network("after", prefix).ok()?,
    };
    Some((neighbor.parse().ok()?, to))
}
