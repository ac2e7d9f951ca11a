//! The routes for neighbours.

use std::net::IpAddr;

use axum::response::{AppendHeaders, IntoResponse};
use floodwall_api_types::{
    ClearNeighbor, DisableNeighbor, Neighbor, NeighborDetail, NeighborOutcome, NeighborQuery,
    RouteQuery, UnicastRoute,
};
use serde_json::json;

use super::request::{Call, JsonBody, NoOptions, PathParam, Query};
use super::response::{HandlerResult, json, large_json, next_link};
use crate::service::NeighborAction;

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

/// List the unicast routes that are held from a neighbour or a group
#[utoipa::path(get, path = "/api/v1/neighbors/{address}/routes", operation_id = "listNeighborRoutes",
    params(("address" = String, Path, description = "A neighbour's address, or a group"), RouteQuery),
    responses((status = OK, description = "One page", body = [UnicastRoute], headers(("Link" = String, description = "The next page, if there is one")))))]
pub async fn list_routes(
    call: Call,
    PathParam(target): PathParam<String>,
    Query(query): Query<RouteQuery>,
) -> HandlerResult {
    let (routes, next) = call.service.routes(&call.actor, &target, query).await?;
    let link = next.map(|query| next_link(&format!("neighbors/{target}/routes"), &query));
    Ok((
        AppendHeaders(link.transpose()?),
        large_json(Ok(routes)).await?,
    )
        .into_response())
}

/// Reset the session of a neighbour, or of each in a group
#[utoipa::path(post, path = "/api/v1/neighbors/{address}/clear", operation_id = "clearNeighbor",
    params(("address" = String, Path, description = "A neighbour's address, or a group")),
    request_body = ClearNeighbor,
    responses((status = OK, description = "What was done to each", body = [NeighborOutcome])))]
pub async fn clear(
    call: Call,
    PathParam(target): PathParam<String>,
    JsonBody(request): JsonBody<ClearNeighbor>,
) -> HandlerResult {
    control(call, target, NeighborAction::Clear(request)).await
}

/// Shut down a neighbour, or each in a group, until it is enabled
#[utoipa::path(post, path = "/api/v1/neighbors/{address}/disable", operation_id = "disableNeighbor",
    params(("address" = String, Path, description = "A neighbour's address, or a group")),
    request_body = DisableNeighbor,
    responses((status = OK, description = "What was done to each", body = [NeighborOutcome])))]
pub async fn disable(
    call: Call,
    PathParam(target): PathParam<String>,
    JsonBody(request): JsonBody<DisableNeighbor>,
) -> HandlerResult {
    control(call, target, NeighborAction::Disable(request.message)).await
}

/// Enable a neighbour, or each in a group
#[utoipa::path(post, path = "/api/v1/neighbors/{address}/enable", operation_id = "enableNeighbor",
    params(("address" = String, Path, description = "A neighbour's address, or a group")),
    responses((status = OK, description = "What was done to each", body = [NeighborOutcome])))]
pub async fn enable(
    call: Call,
    PathParam(target): PathParam<String>,
    _: JsonBody<NoOptions>,
) -> HandlerResult {
    control(call, target, NeighborAction::Enable).await
}

async fn control(call: Call, target: String, action: NeighborAction) -> HandlerResult {
    json((call.service.control_neighbors(call.actor, target, action)).await)
}
