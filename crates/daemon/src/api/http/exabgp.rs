//! The route for ExaBGP's commands, and the forms in which scripts send them.

use axum::body::Bytes;
use axum::extract::multipart::MultipartError;
use axum::extract::{FromRequest, Multipart, Request};
use axum::http::header;
use axum::response::IntoResponse;
use floodwall_api_types::{EXABGP_ROUTE, Problem};
use serde::Deserialize;

use super::request::Call;
use super::response::HandlerResult;
use crate::model::RequestError;

const FIELD: &str = "command";
/// The limit for one request, as each command may cost a disk write and a log line.
const MAX_COMMANDS: usize = 10_000;
const MAX_FAILURES_SHOWN: usize = 100;

/// Run ExaBGP's commands in order, continuing after any that fails
#[utoipa::path(post, path = EXABGP_ROUTE, operation_id = "exabgp",
    request_body(content = Object, content_type = "application/x-www-form-urlencoded",
        description = "A form whose field `command` has ExaBGP's commands, one a line"),
    responses((status = OK, description = "`done` for each command", body = String)))]
pub async fn run(Call { service, actor }: Call, request: Request) -> HandlerResult {
    let commands = read_commands(request).await?;
    let mut failures = Vec::new();
    for (number, (command, comment)) in (1..).zip(&commands) {
        match service.exabgp(&actor, command, comment.clone()).await {
            Ok(()) => {}
            Err(error @ RequestError::Stopping) => {
                return Ok(([(header::RETRY_AFTER, "1")], Problem::from(error)).into_response());
            }
            Err(error) => failures.push((number, error)),
        }
    }
    let Some((_, first)) = failures.first() else {
        return Ok("done\n".repeat(commands.len()).into_response());
    };
    let mut problem = Problem::from(first.clone());
    if commands.len() > 1 {
        let (failed, all) = (failures.len(), commands.len());
        problem.detail = format!("{failed} of {all} commands failed, and the others are done");
        for (number, error) in failures.iter().take(MAX_FAILURES_SHOWN) {
            problem.detail += &format!("\ncommand {number}: {error}");
        }
    }
    Err(problem)
}

/// The JSON that ExaFS sends in the form's field, in place of a bare command.
#[derive(Deserialize)]
struct Envelope {
    command: String,
    author: Option<String>,
    source: Option<String>,
}

/// Returns the form's commands in order, each with the comment for its rule.
async fn read_commands(request: Request) -> Result<Vec<(String, Option<String>)>, Problem> {
    let mut commands = Vec::new();
    for field in read_fields(request).await? {
        let (text, comment) = parse_field(field)?;
        // Unlike `lines`, `split` gives an empty field one empty command.
        for line in text.trim_end().split('\n') {
            if commands.len() == MAX_COMMANDS {
                let limit = format!("a request may hold at most {MAX_COMMANDS} commands");
                return Err(Problem::bad_request(limit));
            }
            commands.push((line.into(), comment.clone()));
        }
    }
    if commands.is_empty() {
        let cause = format!("the request must be a form with the field `{FIELD}`");
        return Err(Problem::bad_request(cause));
    }
    Ok(commands)
}

/// Returns each value of [`FIELD`] in a URL-encoded or multipart form.
async fn read_fields(request: Request) -> Result<Vec<String>, Problem> {
    let kind = request.headers().get(header::CONTENT_TYPE);
    if !kind.is_some_and(|kind| kind.as_bytes().starts_with(b"multipart/")) {
        let body = Bytes::from_request(request, &()).await?;
        let fields = form_urlencoded::parse(&body).filter(|(name, _)| name == FIELD);
        return Ok(fields.map(|(_, value)| value.into()).collect());
    }
    let mut form = (Multipart::from_request(request, &()).await).map_err(Problem::bad_request)?;
    let unreadable = |error: MultipartError| Problem::new(error.status(), error.body_text());
    let mut fields = Vec::new();
    while let Some(field) = form.next_field().await.map_err(unreadable)? {
        if field.name() == Some(FIELD) {
            fields.push(field.text().await.map_err(unreadable)?);
        }
    }
    Ok(fields)
}

/// Returns a field's commands, and a comment that names the author if the field is an [`Envelope`].
fn parse_field(field: String) -> Result<(String, Option<String>), Problem> {
    if !field.trim_start().starts_with('{') {
        return Ok((field, None));
    }
    let envelope: Envelope = serde_json::from_str(&field).map_err(|error| {
        Problem::bad_request(format!("the JSON in `{FIELD}` cannot be read: {error}"))
    })?;
    // The names are truncated, so that a long one cannot get the rule refused.
    let names = [envelope.author, envelope.source].into_iter().flatten();
    let comment = Vec::from_iter(names.map(|name| format!("{name:.100}"))).join(" via ");
    Ok((envelope.command, Some(comment).filter(|it| !it.is_empty())))
}
