//! The errors of a request, worded for the user of the command line.

use std::io::{self, ErrorKind};
use std::iter::successors;
use std::path::Path;

use floodwall_api_types::Problem;
use reqwest::StatusCode;

/// The reason that a request failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The request is invalid, or names something that does not exist (status 400 or 404).
    #[error("{0}")]
    BadRequest(String),
    /// The daemon could not be reached, did not respond properly, or did not do what was asked.
    #[error("{0}")]
    Daemon(String),
    /// This process could not build the request.
    #[error(transparent)]
    Local(#[from] io::Error),
}

impl Error {
    pub(crate) fn from_status(socket: &Path, status: StatusCode, body: &[u8]) -> Self {
        let message = match serde_json::from_slice::<Problem>(body) {
            Ok(problem) => problem.detail,
            Err(_) => format!("{} answered {status}", socket.display()),
        };
        match status {
            StatusCode::BAD_REQUEST | StatusCode::NOT_FOUND => Self::BadRequest(message),
            _ => Self::Daemon(message),
        }
    }

    pub(crate) fn from_transport(socket: &Path, error: &reqwest::Error) -> Self {
        let outermost: &dyn std::error::Error = error;
        let causes = successors(Some(outermost), |cause| cause.source());
        // The outer errors only name a made-up URL and the layer of reqwest that failed.
        let mut causes =
            causes.skip_while(|cause| !cause.is::<hyper::Error>() && !cause.is::<io::Error>());
        if error.is_connect()
            && let Some(cause) = causes.find_map(|cause| cause.downcast_ref())
        {
            return Self::cannot_connect(socket, cause);
        }
        let details = String::from_iter(causes.map(|cause| format!(": {cause}")));
        Self::no_answer(socket, &details)
    }

    pub(crate) fn no_answer(socket: &Path, details: &str) -> Self {
        let socket = socket.display();
        Self::Daemon(format!("the daemon at {socket} gave no answer{details}"))
    }

    fn cannot_connect(socket: &Path, error: &io::Error) -> Self {
        let socket = socket.display();
        Self::Daemon(match error.kind() {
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
