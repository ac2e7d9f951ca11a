//! The routes for tokens.

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use floodwall_api_types::{AddToken, Identity, NewToken, Token};

use super::request::{Call, JsonBody, Segment};
use super::response::{Answer, json};

/// Who is asking
#[utoipa::path(get, path = "/api/v1/identity", operation_id = "showIdentity",
    responses((status = OK, description = "The caller's name and rights", body = Identity)))]
pub async fn identity(call: Call) -> Json<Identity> {
    Json(call.service.identity(call.actor))
}

/// List the tokens
#[utoipa::path(get, path = "/api/v1/tokens", operation_id = "listTokens",
    responses((status = OK, description = "The tokens, by name", body = [Token])))]
pub async fn list(call: Call) -> Answer {
    json(call.service.tokens(&call.actor))
}

/// Make a token
#[utoipa::path(post, path = "/api/v1/tokens", operation_id = "addToken", request_body = AddToken,
    responses((status = CREATED, description = "The secret, which is kept nowhere", body = NewToken)))]
pub async fn add(call: Call, JsonBody(request): JsonBody<AddToken>) -> Answer {
    let token = call.service.add_token(&call.actor, request).await?;
    Ok((StatusCode::CREATED, Json(token)).into_response())
}

/// Delete a token, and end its streams
#[utoipa::path(delete, path = "/api/v1/tokens/{name}", operation_id = "deleteToken",
    params(("name" = String, Path)),
    responses((status = OK, description = "The token that was deleted", body = Token)))]
pub async fn delete(call: Call, Segment(name): Segment<String>) -> Answer {
    json(call.service.delete_token(call.actor, name).await)
}
