//! The routes for samples, which send a JSON object a line for as long as they are read.

use axum::body::Body;
use axum::http::header;
use axum::response::IntoResponse;
use floodwall_api_types::SampleLine;
use floodwall_rib::IdPrefix;
use futures_util::StreamExt;

use super::request::{Call, Segment};
use super::response::Answer;

/// Follow the samples of all rules that have the sample bit
#[utoipa::path(get, path = "/api/v1/samples", operation_id = "followSamples",
    responses((status = OK, description = "An object a line", body = SampleLine, content_type = "application/x-ndjson")))]
pub async fn of_all(call: Call) -> Answer {
    stream(call, None).await
}

/// Make one rule sample, and follow that
#[utoipa::path(get, path = "/api/v1/rules/{id}/samples", operation_id = "followRuleSamples",
    params(("id" = String, Path, description = "The rule's id, or enough of its start")),
    responses((status = OK, description = "An object a line", body = SampleLine, content_type = "application/x-ndjson")))]
pub async fn of_rule(call: Call, Segment(id): Segment<IdPrefix>) -> Answer {
    stream(call, Some(id)).await
}

async fn stream(call: Call, rule: Option<IdPrefix>) -> Answer {
    let samples = call.service.samples(call.actor, rule).await?;
    let lines = samples.map(|line| serde_json::to_string(&line).map(|json| json + "\n"));
    let content_type = [(header::CONTENT_TYPE, "application/x-ndjson")];
    Ok((content_type, Body::from_stream(lines)).into_response())
}
