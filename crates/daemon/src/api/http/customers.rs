//! The route that lists the customers.

use floodwall_api_types::Customer;

use super::request::Call;
use super::response::{HandlerResult, json};

/// List the customers, with their use of their quotas
#[utoipa::path(get, path = "/api/v1/customers", operation_id = "listCustomers",
    responses((status = OK, description = "The customers, in order of name", body = Vec<Customer>)))]
pub async fn list(call: Call) -> HandlerResult {
    json(call.service.customers(&call.actor).await)
}
