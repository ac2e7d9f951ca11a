//! The routes for neighbours.

use std::net::IpAddr;

use floodwall_api_types::{Neighbor, NeighborDetail, NeighborQuery};
use serde_json::json;

use super::request::{Call, JsonBody, NoOptions, PathParam, Query};
use super::response::{HandlerResult, json, large_json};

/// List the neighbours
#[utoipa::path(get, path = "/api/v1/neighbors", operation_id = "listNeighbors",
    responses((status = OK, description = "All neighbours", body = [Neighbor])))]
pub async fn list(call: Call) -> HandlerResult {
    json(call.service.neighbors(&call.actor).await)
}

/// Show one neighbour
#[utoipa::path(get, path = "/api/v1/neighbors/{address}", operation_id = "showNeighbor",
    params(("address" = String, Path), NeighborQuery),
    responses((status = OK, description = "The neighbour", body = NeighborDetail)))]
pub async fn show(
    call: Call,
    PathParam(address): PathParam<IpAddr>,
    Query(query): Query<NeighborQuery>,
) -> HandlerResult {
    let detail = call.service.neighbor(&call.actor, address, query.limit);
    large_json(detail.await).await
}

/// Ask a neighbour to send its rules and routes again
#[utoipa::path(post, path = "/api/v1/neighbors/{address}/refresh", operation_id = "refreshNeighbor",
    params(("address" = String, Path)),
    responses((status = OK, description = "The neighbour has been asked", body = Value)))]
pub async fn refresh(
    call: Call,
    PathParam(address): PathParam<IpAddr>,
    _: JsonBody<NoOptions>,
) -> HandlerResult {
    call.service.refresh_neighbor(&call.actor, address).await?;
    json(Ok(json!({ "requested": true })))
}
