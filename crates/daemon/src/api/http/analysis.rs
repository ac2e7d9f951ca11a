//! The routes that analyse rules. None of them changes anything.

use floodwall_analysis::Explanation;
use floodwall_api_types::{
    CheckRequest, CheckResult, ConvertRequest, ConvertResult, ExplainRequest, RuleSetQuery,
    RuleSetRecord,
};

use super::request::{Call, JsonBody, Query};
use super::response::{HandlerResult, json, large_json};

/// Find rules that do not do what they seem to
///
/// A token with prefixes must give a `rule` within them, which is checked against the rules that it may see.
#[utoipa::path(post, path = "/api/v1/check", operation_id = "check", request_body = CheckRequest,
    responses((status = OK, description = "The findings", body = CheckResult)))]
pub async fn check(call: Call, JsonBody(request): JsonBody<CheckRequest>) -> HandlerResult {
    json(call.service.check(&call.actor, request).await)
}

/// Explain what the rules do with one packet
///
/// A token with prefixes may ask about packets to those prefixes. It gets the true verdict, and only its own rules are listed.
#[utoipa::path(post, path = "/api/v1/explain", operation_id = "explain", request_body = ExplainRequest,
    responses((status = OK, description = "The verdict and its causes", body = Explanation)))]
pub async fn explain(call: Call, JsonBody(request): JsonBody<ExplainRequest>) -> HandlerResult {
    json(call.service.explain(call.actor, request).await)
}

/// Read rules in any dialect
///
/// Nothing is added. Errors in the text are part of the response, and do not fail the request.
#[utoipa::path(post, path = "/api/v1/convert", operation_id = "convert", request_body = ConvertRequest,
    responses((status = OK, description = "The rules, or the errors", body = ConvertResult)))]
pub async fn convert(call: Call, JsonBody(request): JsonBody<ConvertRequest>) -> HandlerResult {
    large_json(call.service.convert(&call.actor, request.text).await).await
}

/// Export the active rules and the guard's protected matches
#[utoipa::path(get, path = "/api/v1/rulebook", operation_id = "rulebook", params(RuleSetQuery),
    responses((status = OK, description = "The rule set that `replay` uses", body = RuleSetRecord)))]
pub async fn rule_set(call: Call, Query(query): Query<RuleSetQuery>) -> HandlerResult {
    json(call.service.rule_set(&call.actor, query).await)
}
