//! Errors as RFC 9457 problems.

use axum_core::extract::rejection::BytesRejection;
use axum_core::response::{IntoResponse, Response};
use http::{StatusCode, header};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Why a request failed. There is no `type`, so the status alone tells the kind (RFC 9457 4.2.1).
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Problem {
    title: String,
    status: u16,
    /// The cause, in a sentence.
    pub detail: String,
    /// The seconds for the `Retry-After` header.
    #[serde(skip)]
    retry_after: Option<u64>,
}

impl Problem {
    /// A problem with this status and cause.
    pub fn new(status: StatusCode, detail: impl ToString) -> Self {
        Self {
            title: status.canonical_reason().unwrap_or_default().into(),
            status: status.as_u16(),
            detail: detail.to_string(),
            retry_after: None,
        }
    }

    /// A problem with status 429, which tells the client to try again after `seconds`.
    pub fn too_many_requests(detail: impl ToString, seconds: u64) -> Self {
        Self {
            retry_after: Some(seconds),
            ..Self::new(StatusCode::TOO_MANY_REQUESTS, detail)
        }
    }

    /// A problem with status 400.
    pub fn bad_request(detail: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    /// A problem with status 500.
    pub fn internal(detail: impl ToString) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, detail)
    }
}

impl From<BytesRejection> for Problem {
    fn from(rejection: BytesRejection) -> Self {
        Self::new(rejection.status(), rejection.body_text())
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let content_type = [(header::CONTENT_TYPE, "application/problem+json")];
        let json = serde_json::to_string(&self).unwrap_or_default();
        let retry_after = (self.retry_after).map(|seconds| [(header::RETRY_AFTER, seconds)]);
        (status, content_type, retry_after, json).into_response()
    }
}
