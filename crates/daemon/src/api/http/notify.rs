//! The route that tries the targets of notifications.

use floodwall_api_types::{NotifyOutcome, TestNotify};

use super::request::{Call, JsonBody};
use super::response::{HandlerResult, json};

/// Send a test notification
#[utoipa::path(post, path = "/api/v1/notify/test", operation_id = "testNotify",
    request_body = Option<TestNotify>,
    responses((status = OK, description = "What became of it at each target", body = [NotifyOutcome])))]
pub async fn test(call: Call, JsonBody(request): JsonBody<TestNotify>) -> HandlerResult {
    let name = request.name.as_deref();
    json(call.service.test_notify(&call.actor, name).await)
}
