//! The routes for samples, which send one JSON object per line until the client disconnects.

use floodwall_api_types::SampleLine;
use floodwall_rib::IdPrefix;

use super::request::{Call, PathParam};
use super::response::{HandlerResult, json_lines};

/// Follow the samples of all rules that have the sample bit
#[utoipa::path(get, path = "/api/v1/samples", operation_id = "followSamples",
    responses((status = OK, description = "One JSON object per line", body = SampleLine, content_type = "application/x-ndjson")))]
pub async fn follow_all(call: Call) -> HandlerResult {
    stream(call, None).await
}

/// Follow the samples of one rule, which samples while the stream is open
#[utoipa::path(get, path = "/api/v1/rules/{id}/samples", operation_id = "followRuleSamples",
    params(("id" = String, Path, description = "The rule's id, or a unique prefix of it")),
    responses((status = OK, description = "One JSON object per line", body = SampleLine, content_type = "application/x-ndjson")))]
pub async fn follow_rule(call: Call, PathParam(id): PathParam<IdPrefix>) -> HandlerResult {
    stream(call, Some(id)).await
}

async fn stream(call: Call, rule: Option<IdPrefix>) -> HandlerResult {
    Ok(json_lines(call.service.samples(call.actor, rule).await?))
}
