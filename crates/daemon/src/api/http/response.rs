//! Turns the service's results and errors into HTTP responses.

use axum::Json;
use axum::body::Body;
use axum::http::{HeaderName, StatusCode, header};
use axum::response::{AppendHeaders, IntoResponse, Response};
use floodwall_api_types::{PREFIX, Problem};
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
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

/// Sends a page of a list as a JSON array, a batch at a time. `total` counts the rows of all pages.
pub fn json_page<T: Serialize + Send + 'static>(
    total: usize,
    link: Option<(HeaderName, String)>,
    batches: impl Stream<Item = Result<Vec<T>, RequestError>> + Send + 'static,
) -> Response {
    // An error leaves the array unclosed, so that a client cannot take it for the whole list.
    let mut is_first = true;
    let serialize = async |rows| blocking(|| json_elements(rows)).await?;
    let elements = batches.and_then(serialize).map_ok(move |mut text| {
        if !text.is_empty() && std::mem::take(&mut is_first) {
            text.remove(0);
        }
        text
    });
    let bracket = |octet| stream::iter([Ok(vec![octet])]);
    let body = Body::from_stream(bracket(b'[').chain(elements).chain(bracket(b']')));
    let headers = [
        ("content-type", "application/json"),
        ("x-total-count", &total.to_string()),
    ];
    (headers, AppendHeaders(link), body).into_response()
}

/// Serializes rows as elements of a JSON array, with a comma before each.
fn json_elements(rows: Vec<impl Serialize>) -> Result<Vec<u8>, RequestError> {
    let mut text = Vec::new();
    for row in rows {
        text.push(b',');
        serde_json::to_writer(&mut text, &row).map_err(RequestError::internal)?;
    }
    Ok(text)
}

/// Sends one JSON value on each line, as the values come.
pub fn json_lines(values: impl Stream<Item: Serialize> + Send + 'static) -> Response {
    let lines = values.map(|value| serde_json::to_string(&value).map(|json| json + "\n"));
    let content_type = [(header::CONTENT_TYPE, "application/x-ndjson")];
    (content_type, Body::from_stream(lines)).into_response()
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
