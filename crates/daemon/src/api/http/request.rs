//! Extractors for the parts of a request. Each reports its failure as a [`Problem`].

use std::fmt::Display;
use std::str::FromStr;
use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use axum::http::request::Parts;
use floodwall_api_types::Problem;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::model::Actor;
use crate::service::Service;

/// The service, and the actor that the middleware has identified.
pub struct Call {
    pub service: Arc<Service>,
    pub actor: Actor,
}

impl FromRequestParts<Arc<Service>> for Call {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &Arc<Service>) -> Result<Self, Problem> {
        let actor = parts.extensions.remove();
        Ok(Self {
            service: state.clone(),
            actor: actor.ok_or_else(|| Problem::internal("the request has no actor"))?,
        })
    }
}

/// A body that is read as JSON, whatever its content type. An empty body is read as `{}`.
pub struct JsonBody<T>(pub T);

/// A request that has no options.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an empty object")]
pub struct NoOptions {}

/// The route's only path parameter.
pub struct PathParam<T>(pub T);

/// The parameters after `?`.
pub struct Query<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        serde_urlencoded::from_str(parts.uri.query().unwrap_or_default())
            .map(Self)
            .map_err(|error| Problem::bad_request(format!("the query cannot be read: {error}")))
    }
}

impl<S: Send + Sync, T: DeserializeOwned> FromRequest<S> for JsonBody<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        let bytes = Bytes::from_request(request, state).await?;
        serde_json::from_slice(if bytes.is_empty() { b"{}" } else { &bytes })
            .map(Self)
            .map_err(unreadable_body)
    }
}

pub fn unreadable_body(error: impl Display) -> Problem {
    Problem::bad_request(format!("the request cannot be read: {error}"))
}

impl<S: Send + Sync, T: FromStr<Err: Display>> FromRequestParts<S> for PathParam<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let Path(text) = (Path::<String>::from_request_parts(parts, state).await)
            .map_err(Problem::bad_request)?;
        text.parse().map(Self).map_err(Problem::bad_request)
    }
}
