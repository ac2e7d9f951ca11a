//! Turns the service's results and errors into HTTP responses.

use axum::Json;
use axum::http::{HeaderName, StatusCode, header};
use axum::response::{IntoResponse, Response};
use floodwall_api_types::{PREFIX, Problem};
use serde::Serialize;

use crate::model::RequestError;
use crate::service::blocking;

pub type HandlerResult = Result<Response, Problem>;

pub fn json(result: Result<impl Serialize, RequestError>) -> HandlerResult {
    Ok(Json(result?).into_response())
}

/// Serializes on a blocking thread, so that megabytes of JSON cannot delay a BGP session.
pub async fn large_json(
    result: Result<impl Serialize + Send + 'static, RequestError>,
) -> HandlerResult {
    blocking(|| json(result)).await?
}

/// Returns the header that points to the next page of a route (RFC 8288).
pub fn next_link(route: &str, query: &impl Serialize) -> Result<(HeaderName, String), Problem> {
    let query = serde_urlencoded::to_string(query).map_err(Problem::internal)?;
    let link = format!("<{PREFIX}/{route}?{query}>; rel=\"next\"");
    Ok((header::LINK, link))
}

impl From<RequestError> for Problem {
    fn from(error: RequestError) -> Self {
        let status = match error {
            RequestError::Invalid(_) => StatusCode::BAD_REQUEST,
            RequestError::Forbidden(_) => StatusCode::FORBIDDEN,
            RequestError::NotFound(_) => StatusCode::NOT_FOUND,
            RequestError::Conflict(_) => StatusCode::CONFLICT,
            RequestError::Refused(_) => StatusCode::UNPROCESSABLE_ENTITY,
            RequestError::OverQuota { seconds, .. } => {
                return Self::too_many_requests(error, seconds);
            }
            RequestError::Storage(_) => StatusCode::INSUFFICIENT_STORAGE,
            RequestError::Internal(_) => StatusCode::INTERNAL_SERVER_ERROR,
            RequestError::Stuck(_) | RequestError::Stopping => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, error)
    }
}
