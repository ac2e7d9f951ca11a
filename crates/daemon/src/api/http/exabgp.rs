//! The route for ExaBGP's commands, and the forms in which scripts send them.

use axum::body::Bytes;
use axum::extract::{FromRequest, Multipart, Request};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use floodwall_api_types::{EXABGP_ROUTE, Problem};
use serde::Deserialize;

use super::request::Call;
use crate::model::RequestError;

const FIELD: &str = "command";
/// Each may be a write to disk, and a line in the log.
const MAX_COMMANDS: usize = 10_000;
const MAX_FAILURES_SHOWN: usize = 100;

/// Carries out each command in turn, whatever came of those before.
#[utoipa::path(post, path = EXABGP_ROUTE, operation_id = "exabgp",
    request_body(content = Object, content_type = "application/x-www-form-urlencoded",
        description = "A form whose field `command` has ExaBGP's commands, one a line"),
    responses((status = OK, description = "`done` for each command", body = String)))]
pub async fn run(call: Call, Commands(lines): Commands) -> Response {
    let mut failures = Vec::new();
    for (index, line) in lines.iter().enumerate() {
        match (call
            .service
            .exabgp(&call.actor, &line.text, line.comment.clone()))
        .await
        {
            Ok(()) => {}
            Err(error @ RequestError::Stopping) => {
                return ([(header::RETRY_AFTER, "1")], Problem::from(error)).into_response();
            }
            Err(error) => failures.push((index + 1, error)),
        }
    }
    let Some((_, first)) = failures.first() else {
        return "done\n".repeat(lines.len()).into_response();
    };
    let mut problem = Problem::from(first.clone());
    if lines.len() > 1 {
        let (failed, all) = (failures.len(), lines.len());
        problem.detail = format!("{failed} of {all} commands failed, and the others are done");
        for (number, error) in failures.iter().take(MAX_FAILURES_SHOWN) {
            problem.detail += &format!("\ncommand {number}: {error}");
        }
    }
    problem.into_response()
}

/// One or more commands, in order.
pub struct Commands(pub Vec<Line>);

pub struct Line {
    pub text: String,
    /// Who the sender says that it acts for.
    pub comment: Option<String>,
}

/// What ExaFS puts in the field.
#[derive(Deserialize)]
struct Envelope {
    command: String,
    author: Option<String>,
    source: Option<String>,
}

impl<S: Send + Sync> FromRequest<S> for Commands {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        let mut lines = Vec::new();
        for field in read_fields(request, state).await? {
            let (text, comment) = unwrap(field)?;
            // An empty field is an empty line.
            for text in text.trim_end().split('\n') {
                if lines.len() == MAX_COMMANDS {
                    let limit = format!("a request may hold at most {MAX_COMMANDS} commands");
                    return Err(Problem::bad_request(limit));
                }
                let (text, comment) = (text.into(), comment.clone());
                lines.push(Line { text, comment });
            }
        }
        if lines.is_empty() {
            let cause = format!("the request must be a form with the field `{FIELD}`");
            return Err(Problem::bad_request(cause));
        }
        Ok(Self(lines))
    }
}

async fn read_fields<S: Send + Sync>(request: Request, state: &S) -> Result<Vec<String>, Problem> {
    let kind = request.headers().get(header::CONTENT_TYPE);
    if !kind.is_some_and(|kind| kind.as_bytes().starts_with(b"multipart/")) {
        let body = Bytes::from_request(request, state).await?;
        let fields = form_urlencoded::parse(&body).filter(|(name, _)| name == FIELD);
        return Ok(fields.map(|(_, value)| value.into()).collect());
    }
    let mut form = (Multipart::from_request(request, state).await).map_err(Problem::bad_request)?;
    let unreadable = |error: axum::extract::multipart::MultipartError| {
        Problem::new(error.status(), error.body_text())
    };
    let mut fields = Vec::new();
    while let Some(field) = form.next_field().await.map_err(unreadable)? {
        if field.name() == Some(FIELD) {
            fields.push(field.text().await.map_err(unreadable)?);
        }
    }
    Ok(fields)
}

/// The commands in a field, and their comment.
fn unwrap(field: String) -> Result<(String, Option<String>), Problem> {
    if !field.trim_start().starts_with('{') {
        return Ok((field, None));
    }
    let envelope: Envelope = serde_json::from_str(&field).map_err(|error| {
        Problem::bad_request(format!("the JSON in `{FIELD}` cannot be read: {error}"))
    })?;
    // A long name is no reason to refuse a rule.
    let names = [envelope.author, envelope.source].into_iter().flatten();
    let comment = Vec::from_iter(names.map(|name| format!("{name:.100}"))).join(" via ");
    Ok((envelope.command, Some(comment).filter(|it| !it.is_empty())))
}
