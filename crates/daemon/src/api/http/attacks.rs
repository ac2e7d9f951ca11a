//! The routes for attacks.

use axum::http::header;
use axum::response::{AppendHeaders, IntoResponse};
use floodwall_api_types::{Attack, AttackDetail, AttackQuery, EndAttack, Problem};

use super::request::{Call, JsonBody, PathParam, Query};
use super::response::{HandlerResult, json, large_json, next_link};

/// List attacks, past ones too
#[utoipa::path(get, path = "/api/v1/attacks", operation_id = "listAttacks", params(AttackQuery),
    responses((status = OK, description = "One page, newest first", body = [Attack], headers(("Link" = String, description = "The next page, if there is one")))))]
pub async fn list(call: Call, Query(query): Query<AttackQuery>) -> HandlerResult {
    let (attacks, next) = call.service.attacks(&call.actor, query).await?;
    let link = next.map(|query| next_link("attacks", &query)).transpose()?;
    Ok((AppendHeaders(link), large_json(Ok(attacks)).await?).into_response())
}

/// Show an attack
#[utoipa::path(get, path = "/api/v1/attacks/{id}", operation_id = "showAttack",
    params(("id" = u64, Path, description = "The attack's id")),
    responses((status = OK, description = "The attack", body = AttackDetail)))]
pub async fn show(call: Call, PathParam(id): PathParam<String>) -> HandlerResult {
    json(call.service.attack(&call.actor, read_id(&id)?).await)
}

/// Get sampled packets of an attack
#[utoipa::path(get, path = "/api/v1/attacks/{id}/pcap", operation_id = "getAttackPcap",
    params(("id" = u64, Path, description = "The attack's id")),
    responses((status = OK, description = "A pcap file", content_type = "application/vnd.tcpdump.pcap", body = String)))]
pub async fn pcap(call: Call, PathParam(id): PathParam<String>) -> HandlerResult {
    let pcap = (call.service.attack_capture(&call.actor, read_id(&id)?)).await?;
    Ok((
        [(header::CONTENT_TYPE, "application/vnd.tcpdump.pcap")],
        pcap,
    )
        .into_response())
}

/// End an attack, and lift its rules
#[utoipa::path(post, path = "/api/v1/attacks/{id}/end", operation_id = "endAttack",
    params(("id" = u64, Path, description = "The attack's id")), request_body = EndAttack,
    responses((status = OK, description = "The attack, which has ended", body = AttackDetail)))]
pub async fn end(
    call: Call,
    PathParam(id): PathParam<String>,
    JsonBody(request): JsonBody<EndAttack>,
) -> HandlerResult {
    json((call.service.end_attack(&call.actor, read_id(&id)?, request)).await)
}

fn read_id(text: &str) -> Result<u64, Problem> {
    let cause = |_| format!("{text:?} is not the id of an attack, which is a number");
    text.parse().map_err(cause).map_err(Problem::bad_request)
}
