//! The routes that list, show and change rules.

use axum::Json;
use axum::body::Bytes;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use floodwall_api_types::{
    AddResult, AddRule, ApplyOptions, ApplyResult, BulkDeleteResult, DeleteOptions, DeleteQuery,
    DeleteResult, DeleteRule, DryRunResult, EditRule, PREFIX, Rule, RuleDetail, RuleQuery,
};
use floodwall_rib::IdPrefix;

use super::request::{Call, JsonBody, PathParam, Query};
use super::response::{HandlerResult, json, json_page, large_json, next_link};
use crate::service::AddAnswer;

/// List rules
///
/// There is a row for each path. Without `limit`, all that pass the filters are listed.
#[utoipa::path(get, path = "/api/v1/rules", operation_id = "listRules", params(RuleQuery),
    responses((status = OK, description = "One page", body = [Rule], headers(
        ("Link" = String, description = "The next page, if there is one"),
        ("X-Total-Count" = u64, description = "The rules that pass the filters, on all pages")))))]
pub async fn list(call: Call, Query(mut query): Query<RuleQuery>) -> HandlerResult {
    let page = call.service.list_rules(call.actor, &query).await?;
    query.after = page.next;
    let link = query.after.as_ref().map(|_| next_link("rules", &query));
    Ok(json_page(page.total, link.transpose()?, page.batches))
}

/// Show one rule
#[utoipa::path(get, path = "/api/v1/rules/{id}", operation_id = "showRule",
    params(("id" = String, Path, description = "The rule's id, or a unique prefix of it")),
    responses((status = OK, description = "The rule and its paths", body = RuleDetail)))]
pub async fn show(call: Call, PathParam(id): PathParam<IdPrefix>) -> HandlerResult {
    json(call.service.rule(&call.actor, id).await)
}

/// Add a local rule, or replace or renew the one with the same match
#[utoipa::path(post, path = "/api/v1/rules", operation_id = "addRule",
    request_body = AddRule,
    responses((status = CREATED, description = "The rule is stored", body = AddResult),
        (status = OK, description = "What a dry run would do", body = DryRunResult)))]
pub async fn add(call: Call, JsonBody(request): JsonBody<AddRule>) -> HandlerResult {
    Ok(respond(call.service.add_rule(&call.actor, request).await?))
}

fn respond(answer: AddAnswer) -> Response {
    match answer {
        AddAnswer::DryRun(result) => Json(result).into_response(),
        AddAnswer::Added(added) => {
            let path = format!("{PREFIX}/rules/{}", added.rule.id);
            (StatusCode::CREATED, [(header::LOCATION, path)], Json(added)).into_response()
        }
    }
}

/// Change parts of a local rule, and keep the others
#[utoipa::path(post, path = "/api/v1/rules/{id}/edit", operation_id = "editRule",
    params(("id" = String, Path, description = "The rule's id, or a unique prefix of it")),
    request_body = EditRule,
    responses((status = CREATED, description = "The rule is stored", body = AddResult),
        (status = OK, description = "What a dry run would do", body = DryRunResult)))]
pub async fn edit(
    call: Call,
    PathParam(id): PathParam<IdPrefix>,
    JsonBody(request): JsonBody<EditRule>,
) -> HandlerResult {
    Ok(respond(
        call.service.edit_rule(&call.actor, id, request).await?,
    ))
}

/// Enforce and announce a local rule that was only observed
#[utoipa::path(post, path = "/api/v1/rules/{id}/enforce", operation_id = "enforceRule",
    params(("id" = String, Path, description = "The rule's id, or a unique prefix of it")),
    responses((status = OK, description = "The rule as it now stands", body = AddResult)))]
pub async fn enforce(call: Call, PathParam(id): PathParam<IdPrefix>) -> HandlerResult {
    json(call.service.enforce_rule(&call.actor, id).await)
}

/// Delete a local rule by its id
#[utoipa::path(delete, path = "/api/v1/rules/{id}", operation_id = "deleteRule",
    params(("id" = String, Path, description = "The rule's id, or a unique prefix of it"), DeleteOptions),
    responses((status = OK, description = "The rule that was deleted", body = DeleteResult)))]
pub async fn delete_by_id(
    call: Call,
    PathParam(id): PathParam<IdPrefix>,
    Query(options): Query<DeleteOptions>,
) -> HandlerResult {
    json(
        (call
            .service
            .delete_by_id(&call.actor, id, options.all_holders))
        .await,
    )
}

/// Delete a local rule by its match
#[utoipa::path(post, path = "/api/v1/rules/delete", operation_id = "deleteRuleByMatch",
    request_body = DeleteRule,
    responses((status = OK, description = "The rule that was deleted", body = DeleteResult)))]
pub async fn delete_by_match(call: Call, JsonBody(body): JsonBody<DeleteRule>) -> HandlerResult {
    json(
        (call
            .service
            .delete_by_match(&call.actor, &body.rule, body.all_holders))
        .await,
    )
}

/// Delete the local rules of an owner, a customer or a file
#[utoipa::path(delete, path = "/api/v1/rules", operation_id = "deleteRules", params(DeleteQuery),
    responses((status = OK, description = "The changes", body = BulkDeleteResult)))]
pub async fn delete_selected(call: Call, Query(query): Query<DeleteQuery>) -> HandlerResult {
    large_json(call.service.delete_selected(&call.actor, query).await).await
}

/// Make the rules that came from a file equal to it
#[utoipa::path(post, path = "/api/v1/rules/apply", operation_id = "applyRules",
    params(ApplyOptions), request_body(content = String, description = "The file, in any dialect, or a block list"),
    responses((status = OK, description = "The changes", body = ApplyResult)))]
pub async fn apply(call: Call, Query(options): Query<ApplyOptions>, file: Bytes) -> HandlerResult {
    large_json(call.service.apply(&call.actor, options, file).await).await
}
