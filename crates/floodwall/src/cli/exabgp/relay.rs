//! Getting commands to a daemon that may be restarting.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use hyper::body::Bytes;
use hyper::header::{HeaderValue, RETRY_AFTER};
use hyper::{Response, StatusCode};

use crate::cli::client::Client;
use crate::cli::output::warn;
use floodwall_api_types::{EXABGP_ROUTE, Problem};

const PAUSE: Duration = Duration::from_millis(200);

/// The way to the daemon's `POST /exabgp`.
#[derive(Clone)]
pub struct Relay {
    client: Arc<Client>,
    expects_daemon: Arc<AtomicBool>,
}

impl Relay {
    /// Unless `expects_daemon`, one that has never answered is not waited for.
    pub fn new(client: Client, expects_daemon: bool) -> Self {
        Self {
            client: client.into(),
            expects_daemon: Arc::new(expects_daemon.into()),
        }
    }

    /// Has one command carried out. Returns the reason if it was refused.
    pub async fn command(&self, line: &[u8]) -> anyhow::Result<Option<String>> {
        let form = String::from_iter(form_urlencoded::byte_serialize(line));
        let kind = HeaderValue::from_static("application/x-www-form-urlencoded");
        let answer = self.post(kind, format!("command={form}").into()).await?;
        Ok(match answer.status() {
            StatusCode::OK => None,
            status => Some(match serde_json::from_slice::<Problem>(answer.body()) {
                Ok(problem) => problem.detail,
                Err(_) => format!("the daemon answered {status}"),
            }),
        })
    }

    /// Sends a form until the daemon answers it. A command does the same if it is repeated.
    pub async fn post(&self, kind: HeaderValue, form: Bytes) -> anyhow::Result<Response<Bytes>> {
        let mut has_warned = false;
        loop {
            let cause = match self.client.relay(EXABGP_ROUTE, &kind, form.clone()).await {
                Ok(answer) if answer.headers().contains_key(RETRY_AFTER) => {
                    "the daemon is stopping".into()
                }
                Ok(answer) => {
                    self.expects_daemon.store(true, Ordering::Relaxed);
                    return Ok(answer);
                }
                Err(error) if self.expects_daemon.load(Ordering::Relaxed) => format!("{error:#}"),
                Err(error) => return Err(error),
            };
            if !std::mem::replace(&mut has_warned, true) {
                warn([format!("commands are waiting: {cause}")]);
            }
            tokio::time::sleep(PAUSE).await;
        }
    }
}
