//! The errors of a request, worded for people. They may hold a server's text, unescaped.

use std::io::{self, ErrorKind};
use std::path::Path;

use floodwall_api_types::Problem;
use hyper::StatusCode;

use crate::connect::ConnectError;
use crate::url::DaemonUrl;

/// The reason that a request failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// There is no connection to the URL, so nothing was sent.
    #[error("{url}: {cause}")]
    Connect {
        /// The daemon's URL, as text.
        url: String,
        /// The step that failed.
        cause: ConnectError,
    },
    /// The socket took no connection, the connection broke, or the answer did not come in time.
    #[error("{0}")]
    NoAnswer(String),
    /// The daemon answered that it did not do what was asked.
    #[error("{message}")]
    Refused {
        /// The answer's status.
        status: StatusCode,
        /// The daemon's reason.
        message: String,
    },
    /// The answer is not one of this API: it is from a proxy, another program or another version.
    #[error("{message}")]
    BadAnswer {
        /// The answer's status, if that is what is wrong with it.
        status: Option<StatusCode>,
        /// What is wrong.
        message: String,
    },
    /// This process could not build the request.
    #[error(transparent)]
    Local(#[from] io::Error),
}

impl Error {
    /// Returns the HTTP status of an answer that was not a success.
    pub fn status(&self) -> Option<StatusCode> {
        match self {
            Self::Refused { status, .. } => Some(*status),
            Self::BadAnswer { status, .. } => *status,
            _ => None,
        }
    }

    /// Whether a server answered, if only to refuse.
    pub fn is_answer(&self) -> bool {
        matches!(self, Self::Refused { .. } | Self::BadAnswer { .. })
    }

    /// Whether the daemon may only be away or busy, so that waiting can help.
    pub fn may_pass(&self) -> bool {
        use ConnectError::{Lookup, Tcp, Tls};
        match self {
            Self::Connect { cause, .. } => matches!(cause, Lookup(_) | Tcp(_) | Tls(_)),
            Self::NoAnswer(_) => true,
            _ => (self.status()).is_some_and(|status| matches!(status.as_u16(), 429 | 500..)),
        }
    }

    /// Whether the request is invalid, or names something that does not exist.
    pub fn is_bad_request(&self) -> bool {
        match self {
            Self::Refused { status, .. } => matches!(status.as_u16(), 400 | 404),
            other => matches!(other, Self::Local(_)),
        }
    }

    pub(crate) fn from_status(place: &str, status: StatusCode, body: &[u8]) -> Self {
        let remark = match serde_json::from_slice::<Problem>(body) {
            _ if status.is_redirection() => ", and redirects are not followed",
            Ok(Problem { detail, .. }) => {
                let message = match status {
                    StatusCode::UNAUTHORIZED => format!("{place} refused the token: {detail}"),
                    _ => detail,
                };
                return Self::Refused { status, message };
            }
            Err(_) if status.is_server_error() => "",
            Err(_) => ", which is not an answer of floodwall's API",
        };
        Self::BadAnswer {
            status: Some(status),
            message: format!("{place} answered {status}{remark}"),
        }
    }

    pub(crate) fn bad_answer(message: String) -> Self {
        let status = None;
        Self::BadAnswer { status, message }
    }

    pub(crate) fn from_transport(place: &str, error: &hyper::Error) -> Self {
        match error.is_parse() {
            true if place.starts_with("http://") => Self::bad_answer(format!(
                "{place} does not answer in HTTP: should the URL begin with https://?"
            )),
            true => Self::bad_answer(format!("{place} does not answer in HTTP")),
            false => Self::no_answer(place, &format!(": {}", root_cause(error))),
        }
    }

    pub(crate) fn broken(place: &str, error: &hyper::Error) -> Self {
        let cause = root_cause(error);
        Self::NoAnswer(format!("the connection to {place} broke: {cause}"))
    }

    pub(crate) fn no_answer(place: &str, details: &str) -> Self {
        Self::NoAnswer(format!("the daemon at {place} gave no answer{details}"))
    }

    pub(crate) fn from_url(url: &DaemonUrl, cause: ConnectError) -> Self {
        let url = url.to_string();
        Self::Connect { url, cause }
    }

    pub(crate) fn from_socket(socket: &Path, error: &io::Error) -> Self {
        let socket = socket.display();
        Self::NoAnswer(match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => format!(
                "no daemon answers at {socket}: start one with `floodwall run -c FILE`, \
                 or name its socket with --socket"
            ),
            ErrorKind::PermissionDenied => {
                format!("you may not use {socket}: run as its owner or as a member of its group")
            }
            _ => format!("cannot connect to {socket}: {error}"),
        })
    }
}

/// Returns the innermost cause, since the outer ones only name a layer of hyper.
fn root_cause(error: &hyper::Error) -> String {
    let mut cause: &(dyn std::error::Error + 'static) = error;
    while let Some(inner) = cause.source() {
        cause = inner;
    }
    let is_eof = (cause.downcast_ref::<io::Error>())
        .is_some_and(|error| error.kind() == ErrorKind::UnexpectedEof);
    match is_eof || error.is_incomplete_message() {
        true => "the other end closed the connection".into(),
        false => cause.to_string(),
    }
}
