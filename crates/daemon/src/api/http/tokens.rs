//! The routes for tokens.

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use floodwall_api_types::{AddToken, Identity, NewToken, Token};

use super::request::{Call, JsonBody, PathParam};
use super::response::{HandlerResult, json};

/// Show the actor's name and rights
#[utoipa::path(get, path = "/api/v1/identity", operation_id = "showIdentity",
    responses((status = OK, description = "The actor", body = Identity)))]
pub async fn identity(call: Call) -> Json<Identity> {
    Json(call.service.identity(call.actor))
}

/// List the tokens
#[utoipa::path(get, path = "/api/v1/tokens", operation_id = "listTokens",
    responses((status = OK, description = "The tokens, by name", body = [Token])))]
pub async fn list(call: Call) -> HandlerResult {
    json(call.service.tokens(&call.actor))
}

/// Make a token
#[utoipa::path(post, path = "/api/v1/tokens", operation_id = "addToken", request_body = AddToken,
    responses((status = CREATED, description = "The secret, which the daemon does not store", body = NewToken)))]
pub async fn add(call: Call, JsonBody(request): JsonBody<AddToken>) -> HandlerResult {
    let token = call.service.add_token(&call.actor, request).await?;
    Ok((StatusCode::CREATED, Json(token)).into_response())
}

/// Delete a token, and end its streams
#[utoipa::path(delete, path = "/api/v1/tokens/{name}", operation_id = "deleteToken",
    params(("name" = String, Path)),
    responses((status = OK, description = "The token that was deleted", body = Token)))]
pub async fn delete(call: Call, PathParam(name): PathParam<String>) -> HandlerResult {
    json(call.service.delete_token(call.actor, name).await)
}
