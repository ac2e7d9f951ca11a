//! The routes of a fleet: the stream that a member sends, and what its follower makes of them all.

use floodwall_api_types::{FleetRule, FleetRuleQuery, Member, RuleChanges};

use super::request::{Call, Query};
use super::response::{HandlerResult, json, json_lines, json_page, next_link};

/// List the members
#[utoipa::path(get, path = "/api/v1/fleet/members", operation_id = "listMembers",
    responses((status = OK, description = "Each `[[member]]`", body = [Member])))]
pub async fn members(call: Call) -> HandlerResult {
    json(call.service.members(&call.actor).await)
}

/// List where each rule is in force among the members
#[utoipa::path(get, path = "/api/v1/fleet/rules", operation_id = "listFleetRules",
    params(FleetRuleQuery),
    responses((status = OK, description = "One page", body = [FleetRule], headers(
        ("Link" = String, description = "The next page, if there is one"),
        ("X-Total-Count" = u64, description = "The rules that pass the filters, on all pages")))))]
pub async fn rules(call: Call, Query(mut query): Query<FleetRuleQuery>) -> HandlerResult {
    let page = call.service.fleet_rules(call.actor, &query).await?;
    query.after = page.next;
    let link = (query.after.as_ref()).map(|_| next_link("fleet/rules", &query));
    Ok(json_page(page.total, link.transpose()?, page.batches))
}

/// Follow the state of every rule
#[utoipa::path(get, path = "/api/v1/rule-changes", operation_id = "followRuleChanges",
    responses((status = OK, description = "One JSON object per line", body = RuleChanges, content_type = "application/x-ndjson")))]
pub async fn follow(call: Call) -> HandlerResult {
    Ok(json_lines(call.service.follow_rules(call.actor)?))
}
