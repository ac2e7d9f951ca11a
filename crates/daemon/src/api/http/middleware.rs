//! Authenticates each request and limits its size and concurrency, before its handler runs.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use floodwall_api_types::Problem;
use futures_util::{FutureExt, StreamExt, stream};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Body as _;

use super::request::unreadable_body;
use super::tcp::Remote;
use crate::api::login_limit::PERIOD;
use crate::api::logins::{LoginFailure, Logins, bearer_token};
use crate::api::slots::Slots;
use crate::model::Time;
use crate::service::{Access, Credential, Service, TokenRefusal};

/// The most bytes in a request's body, and the time in which they must arrive.
const BODY_LIMITS: (usize, Duration) = (1 << 20, Duration::from_secs(10));
const BULK_BODY_LIMITS: (usize, Duration) = (256 << 20, Duration::from_secs(120));
const MAX_STREAMS: usize = 128;
const MAX_STREAMS_PER_TOKEN: usize = 16;
const MAX_BULK_REQUESTS: usize = 4;
const MAX_BULK_REQUESTS_PER_TOKEN: usize = 2;
/// Tells a client from any response that the daemon has restarted, and so reset its counters.
const STARTED: HeaderName = HeaderName::from_static("floodwall-started");

/// Selects the limits that apply to a request.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum RequestKind {
    #[default]
    Ordinary,
    /// The request's body may be large.
    Bulk,
    /// The response goes on until either side ends it.
    Stream,
}

/// Who may use a route, and under which limits.
#[derive(Clone, Copy, Default)]
pub struct RoutePolicy {
    pub access: Access,
    pub kind: RequestKind,
}

/// The middleware's state: each route's policy, recent logins, and the slots in use.
pub struct RequestFilter {
    service: Arc<Service>,
    policies: HashMap<(Method, String), RoutePolicy>,
    logins: Logins,
    streams: Slots<String>,
    bulk: Slots<String>,
    started: HeaderValue,
}

/// Applies the route's policy to a request. A route without a policy needs every right.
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
        // The request came over the control socket, which needs no token.
        None => match buffer_body(request, policy.kind).await {
            Ok(request) => next.run(request).await,
            Err(problem) => problem.into_response(),
        },
        Some(_) if policy.access == Access::Public => close_connection(next.run(request).await),
        Some(Remote(peer)) => match filter.authenticate(peer.ip(), request.headers()) {
            Ok(credential) => {
                let response = filter.serve(credential, policy, request, next).await;
                ([(STARTED, filter.started.clone())], response).into_response()
            }
            Err(problem) => close_connection(login_failure(problem)),
        },
    };
    let headers = response.headers_mut();
    let nosniff = HeaderValue::from_static("nosniff");
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, nosniff);
    (headers.entry(header::CACHE_CONTROL)).or_insert(HeaderValue::from_static("no-store"));
    response
}

impl RequestFilter {
    pub fn new(service: Arc<Service>, policies: HashMap<(Method, String), RoutePolicy>) -> Self {
        let started = Time::now().to_string();
        Self {
            started: started.try_into().expect("a time is ASCII"),
            service,
            policies,
            logins: Logins::default(),
            streams: Slots::new(MAX_STREAMS, MAX_STREAMS_PER_TOKEN),
            bulk: Slots::new(MAX_BULK_REQUESTS, MAX_BULK_REQUESTS_PER_TOKEN),
        }
    }

    fn authenticate(&self, peer: IpAddr, headers: &HeaderMap) -> Result<Credential, Problem> {
        let hint = "this needs `Authorization: Bearer TOKEN`: `floodwall token add` makes a token";
        let secret = bearer_token(headers).ok_or_else(|| unauthorized(hint))?;
        (self.logins.authenticate(&self.service, peer, secret)).map_err(|failure| match failure {
            LoginFailure::Blocked => Problem::too_many_requests(failure.to_string(), 1),
            LoginFailure::Token(refusal) => unauthorized(refusal),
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
        self.service.admit(&credential.actor).await?;
        // The service checks rights too. Checking here avoids reading a refused request's body.
        policy.access.check(&credential.actor)?;
        let take =
            |slots: &Slots<_>, things| slots.take(name.clone()).ok_or_else(|| too_many(things));
        let slot = match policy.kind {
            RequestKind::Ordinary => None,
            RequestKind::Bulk => Some(take(&self.bulk, "large requests are under way: try again")?),
            RequestKind::Stream => Some(take(&self.streams, "streams are open: close one")?),
        };
        let mut request = buffer_body(request, policy.kind).await?;
        credential.check().map_err(unauthorized)?;
        request.extensions_mut().insert(credential.actor.clone());
        // ExaBGP's commands can wait for their quota for hours, and must not outlast their token.
        let response = tokio::select! {
            biased;
            response = next.run(request) => response,
            refusal = credential.refused(), if policy.kind == RequestKind::Ordinary => {
                return Err(unauthorized(refusal));
            }
        };
        Ok(match slot {
            Some(slot) if policy.kind == RequestKind::Stream => {
                let end = credential.revoked().inspect(move |_| drop(slot));
                cut_stream(response, end)
            }
            _ => response,
        })
    }
}

/// Ends a streamed response at `end`. A stream of events then says so if its token has expired.
fn cut_stream(
    response: Response,
    end: impl Future<Output = Option<TokenRefusal>> + Send + 'static,
) -> Response {
    let has_events = (response.headers().get(header::CONTENT_TYPE))
        .is_some_and(|kind| kind == "text/event-stream");
    response.map(|body| {
        let chunks = body.into_data_stream().take_until(Box::pin(end));
        Body::from_stream(stream::unfold(chunks, move |mut chunks| async move {
            let chunk = chunks.next().await.or_else(|| {
                let is_told = |it: &_| has_events && matches!(it, TokenRefusal::Expired { .. });
                let refusal = chunks.take_result()?.filter(is_told)?;
                let problem = serde_json::to_string(&unauthorized(refusal)).ok()?;
                Some(Ok(format!("event: expired\ndata: {problem}\n\n").into()))
            });
            Some((chunk?, chunks))
        }))
    })
}

/// Reads the whole body within its limits, so that handlers need no limits of their own.
async fn buffer_body(request: Request, kind: RequestKind) -> Result<Request, Problem> {
    let (bytes, time) = match kind {
        RequestKind::Bulk => BULK_BODY_LIMITS,
        _ => BODY_LIMITS,
    };
    let too_large = || {
        let mib = bytes >> 20;
        let detail = format!("the request is over {mib} MiB, the most that this route takes");
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail)
    };
    let (head, body) = request.into_parts();
    if body.size_hint().lower() > bytes as u64 {
        return Err(too_large());
    }
    match tokio::time::timeout(time, Limited::new(body, bytes).collect()).await {
        Ok(Ok(whole)) => Ok(Request::from_parts(head, whole.to_bytes().into())),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
        Ok(Err(error)) => Err(unreadable_body(error)),
        Err(_) => {
            let detail = format!("the request's body did not arrive in {time:?}");
            Err(Problem::new(StatusCode::REQUEST_TIMEOUT, detail))
        }
    }
}

fn unauthorized(cause: impl ToString) -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, cause)
}

fn too_many(things: &str) -> Problem {
    Problem::too_many_requests(format!("too many {things}"), 1)
}

/// Returns the response to a failed login, with a header that says how or when to try again.
fn login_failure(problem: Problem) -> Response {
    let mut response = problem.into_response();
    let (name, value) = match response.status() {
        StatusCode::TOO_MANY_REQUESTS => (header::RETRY_AFTER, PERIOD.as_secs().into()),
        _ => (header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")),
    };
    response.headers_mut().insert(name, value);
    response
}

/// Ends the connection after this response, so that a client without a token cannot hold one open.
fn close_connection(mut response: Response) -> Response {
    (response.headers_mut()).insert(header::CONNECTION, HeaderValue::from_static("close"));
    response
}
