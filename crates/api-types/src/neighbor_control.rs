//! Requests to clear, disable and enable neighbours and to list their routes, and the results.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

/// The most routes in one response.
pub const MAX_ROUTE_PAGE: usize = 10_000;

/// A request to reset sessions, and the flags of `neighbor clear`.
#[derive(Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct ClearNeighbor {
    /// Keep the session, and have both sides send everything again
    #[arg(long)]
    #[serde(default)]
    pub soft: bool,
    /// Tell the neighbour why, in at most 255 octets
    #[arg(long, value_name = "TEXT", conflicts_with = "soft")]
    pub message: Option<String>,
}

/// A request to disable neighbours, and the flags of `neighbor disable`.
#[derive(Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct DisableNeighbor {
    /// Tell the neighbour why, in at most 255 octets
    #[arg(long, value_name = "TEXT")]
    pub message: Option<String>,
}

/// What a command did to one neighbour.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct NeighborOutcome {
    #[schema(value_type = String)]
    pub address: IpAddr,
    pub changed: bool,
    /// Why nothing was done, or only a part.
    #[schema(required)]
    pub reason: Option<String>,
}

/// The filter and the page of a request for unicast routes.
#[derive(Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct RouteQuery {
    /// Only the routes that cover this address or prefix, or lie within it
    pub prefix: Option<String>,
    /// At most this many routes, from 1 to 10,000. The default is 1,000
    pub limit: Option<usize>,
    /// Where the page begins, as a `Link` header gave it
    pub after: Option<String>,
}

/// A unicast route that is held from a neighbour.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct UnicastRoute {
    #[schema(value_type = String)]
    pub neighbor: IpAddr,
    pub family: String,
    #[schema(required)]
    pub rd: Option<String>,
    pub prefix: String,
    /// `valid`, or `ignored` if the route has no part in validation.
    pub state: String,
    pub stale: bool,
    #[schema(required)]
    pub first_as: Option<u32>,
    #[schema(required)]
    pub origin_as: Option<u32>,
    pub as_path_length: u16,
}
