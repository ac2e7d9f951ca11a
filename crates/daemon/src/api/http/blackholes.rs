//! The routes for blackholes.

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use floodwall_api_types::{
    AddBlackhole, AddedBlackhole, Blackhole, BlackholeQuery, DeleteOptions, DeletedBlackhole,
};

use super::request::{Call, JsonBody, PathParam, Query};
use super::response::{HandlerResult, json, large_json};

/// List the blackholes
#[utoipa::path(get, path = "/api/v1/blackholes", operation_id = "listBlackholes", params(BlackholeQuery),
    responses((status = OK, description = "One for each prefix, in order of address", body = [Blackhole])))]
pub async fn list(call: Call, Query(query): Query<BlackholeQuery>) -> HandlerResult {
    large_json(call.service.blackholes(&call.actor, query).await).await
}

/// Blackhole a prefix, or renew its blackhole
#[utoipa::path(post, path = "/api/v1/blackholes", operation_id = "addBlackhole",
    request_body = AddBlackhole,
    responses((status = CREATED, description = "The blackhole is stored", body = AddedBlackhole),
        (status = OK, description = "The blackhole as it would be, in a dry run", body = AddedBlackhole)))]
pub async fn add(call: Call, JsonBody(request): JsonBody<AddBlackhole>) -> HandlerResult {
    let status = match request.dry_run {
        true => StatusCode::OK,
        false => StatusCode::CREATED,
    };
    let added = call.service.add_blackhole(&call.actor, request).await?;
    Ok((status, Json(added)).into_response())
}

/// Delete a blackhole
#[utoipa::path(delete, path = "/api/v1/blackholes/{prefix}", operation_id = "deleteBlackhole",
    params(("prefix" = String, Path, description = "An address, or a prefix with %2F for its slash"), DeleteOptions),
    responses((status = OK, description = "The blackhole that was deleted", body = DeletedBlackhole)))]
pub async fn delete(
    call: Call,
    PathParam(prefix): PathParam<String>,
    Query(options): Query<DeleteOptions>,
) -> HandlerResult {
    json(
        (call
            .service
            .delete_blackhole(&call.actor, &prefix, options.all_holders))
        .await,
    )
}
