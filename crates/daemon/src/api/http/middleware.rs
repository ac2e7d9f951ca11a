//! What every request passes before its handler: who it is from, whether they may, and its size.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use floodwall_api_types::Problem;
use futures_util::{FutureExt, StreamExt};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Body as _;
use tracing::warn;

use super::login_limit::{LoginLimit, PERIOD};
use super::slots::Slots;
use super::tcp::Remote;
use crate::model::LogLimit;
use crate::service::{Access, Credential, Service};

/// The bytes and the time that a body may take.
const BODY: (usize, Duration) = (1 << 20, Duration::from_secs(10));
const BULK_BODY: (usize, Duration) = (256 << 20, Duration::from_secs(120));
/// How many there may be in all, and for one token.
const STREAMS: (usize, usize) = (128, 16);
const BULK_REQUESTS: (usize, usize) = (4, 2);

/// What a request may take up.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Load {
    #[default]
    Ordinary,
    /// Its body may be large.
    Bulk,
    /// Its answer goes on until either side ends it.
    Stream,
}

/// How the gate treats a route.
#[derive(Clone, Copy, Default)]
pub struct RoutePolicy {
    pub access: Access,
    pub load: Load,
}

/// The terms of each route, and what has been used so far.
pub struct RequestFilter {
    service: Arc<Service>,
    policies: HashMap<(Method, String), RoutePolicy>,
    attempts: Mutex<(LoginLimit, LogLimit)>,
    streams: Slots<String>,
    bulk: Slots<String>,
}

/// The middleware. A route with no terms of its own is only for those with every right.
pub async fn filter_request(
    State(filter): State<Arc<RequestFilter>>,
    request: Request,
    next: Next,
) -> Response {
    let method = match request.method() {
        &Method::HEAD => Method::GET,
        other => other.clone(),
    };
    let path = request.extensions().get::<MatchedPath>();
    let policy = path.and_then(|path| filter.policies.get(&(method, path.as_str().into())));
    let policy = policy.copied().unwrap_or_default();
    let mut response = match request.extensions().get().copied() {
        None => match with_body(request, policy.load).await {
            Ok(request) => next.run(request).await,
            Err(problem) => problem.into_response(),
        },
        Some(_) if policy.access == Access::Public => closing(next.run(request).await),
        Some(remote) => match filter.identify(remote, request.headers()) {
            Ok(credential) => {
                (filter.serve(credential, policy, request, next).await).into_response()
            }
            Err(problem) => closing(challenge(problem)),
        },
    };
    let headers = response.headers_mut();
    headers.insert(
        header::X_CONTENT_TYPE_OPTIONS,
        HeaderValue::from_static("nosniff"),
    );
    (headers.entry(header::CACHE_CONTROL)).or_insert(HeaderValue::from_static("no-store"));
    response
}

impl RequestFilter {
    pub fn new(service: Arc<Service>, policies: HashMap<(Method, String), RoutePolicy>) -> Self {
        Self {
            service,
            policies,
            attempts: Mutex::default(),
            streams: Slots::new(STREAMS.0, STREAMS.1),
            bulk: Slots::new(BULK_REQUESTS.0, BULK_REQUESTS.1),
        }
    }

    fn identify(&self, Remote(peer): Remote, headers: &HeaderMap) -> Result<Credential, Problem> {
        let unknown = |cause| Problem::new(StatusCode::UNAUTHORIZED, cause);
        let secret = bearer(headers).ok_or_else(|| {
            unknown("this needs `Authorization: Bearer TOKEN`: `floodwall token add` makes a token")
        })?;
        let credential = self.service.authenticate(secret);
        let (now, name) = (
            Instant::now(),
            credential.as_ref().map(|it| &*it.actor.name),
        );
        let (attempts, log) = &mut *self.attempts.lock().unwrap_or_else(PoisonError::into_inner);
        if !attempts.admit(now, peer.ip().into(), name) {
            return Err(too_many(
                "wrong tokens have come from this address: wait a minute",
            ));
        }
        credential.ok_or_else(|| {
            if let Some(omissions) = log.admit(now) {
                warn!("a wrong token came from {}{omissions}", peer.ip());
            }
            unknown("the token is wrong, or has been deleted")
        })
    }

    async fn serve(
        &self,
        credential: Credential,
        policy: RoutePolicy,
        request: Request,
        next: Next,
    ) -> Result<Response, Problem> {
        let name = &credential.actor.name;
        // The operation would refuse too, but only after the body had been read.
        policy.access.check(&credential.actor)?;
        let take =
            |slots: &Slots<_>, things| slots.take(name.clone()).ok_or_else(|| too_many(things));
        let slot = match policy.load {
            Load::Ordinary => None,
            Load::Bulk => Some(take(&self.bulk, "large requests are under way: try again")?),
            Load::Stream => Some(take(&self.streams, "streams are open: close one")?),
        };
        let mut request = with_body(request, policy.load).await?;
        if credential.is_revoked() {
            return Err(Problem::new(
                StatusCode::UNAUTHORIZED,
                "the token has been deleted",
            ));
        }
        request.extensions_mut().insert(credential.actor.clone());
        let response = next.run(request).await;
        Ok(match slot {
            Some(slot) if policy.load == Load::Stream => {
                let end = credential.revoked().map(move |()| drop(slot));
                response.map(|body| Body::from_stream(body.into_data_stream().take_until(end)))
            }
            _ => response,
        })
    }
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, secret) = headers
        .get(header::AUTHORIZATION)?
        .to_str()
        .ok()?
        .split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| secret.trim())
}

/// Reads the whole body, so that no handler can wait for one or take one of any size.
async fn with_body(request: Request, load: Load) -> Result<Request, Problem> {
    let (bytes, time) = if load == Load::Bulk { BULK_BODY } else { BODY };
    let too_large = || {
        let detail = format!(
            "the request is over {} MiB, the most that this route takes",
            bytes >> 20
        );
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail)
    };
    let (head, body) = request.into_parts();
    if body.size_hint().lower() > bytes as u64 {
        return Err(too_large());
    }
    match tokio::time::timeout(time, Limited::new(body, bytes).collect()).await {
        Ok(Ok(whole)) => Ok(Request::from_parts(head, whole.to_bytes().into())),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
        Ok(Err(error)) => Err(Problem::bad_request(format!(
            "the request cannot be read: {error}"
        ))),
        Err(_) => {
            let detail = format!("the request's body did not arrive in {time:?}");
            Err(Problem::new(StatusCode::REQUEST_TIMEOUT, detail))
        }
    }
}

fn too_many(things: &str) -> Problem {
    Problem::new(StatusCode::TOO_MANY_REQUESTS, format!("too many {things}"))
}

/// Tells one who was not let in what to do next.
fn challenge(problem: Problem) -> Response {
    let mut response = problem.into_response();
    let (name, value) = match response.status() {
        StatusCode::TOO_MANY_REQUESTS => (header::RETRY_AFTER, PERIOD.as_secs().into()),
        _ => (header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")),
    };
    response.headers_mut().insert(name, value);
    response
}

/// Without a token, nobody keeps a connection.
fn closing(mut response: Response) -> Response {
    (response.headers_mut()).insert(header::CONNECTION, HeaderValue::from_static("close"));
    response
}
