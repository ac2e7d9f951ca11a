//! Sends ExaBGP commands to the daemon, and retries while the daemon restarts.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::body::Bytes;
use axum::http::header::{HeaderValue, RETRY_AFTER};
use axum::http::{Response, StatusCode};
use floodwall_api_types::Problem;
use floodwall_client::Client;

use crate::output::warn;

const RETRY_INTERVAL: Duration = Duration::from_millis(200);

/// A handle for posting to the daemon's `/exabgp` route.
#[derive(Clone)]
pub struct Relay {
    client: Arc<Client>,
    expects_daemon: Arc<AtomicBool>,
}

impl Relay {
    /// If `expects_daemon` is false, requests are retried only after the daemon has responded once.
    pub fn new(client: Client, expects_daemon: bool) -> Self {
        Self {
            client: client.into(),
            expects_daemon: Arc::new(expects_daemon.into()),
        }
    }

    /// Sends one command. Returns the reason if the daemon refused it.
    pub async fn command(&self, line: &[u8]) -> anyhow::Result<Option<String>> {
        let form = String::from_iter(form_urlencoded::byte_serialize(line));
        let content_type = HeaderValue::from_static("application/x-www-form-urlencoded");
        let response = self
            .post(content_type, format!("command={form}").into())
            .await?;
        Ok(match response.status() {
            StatusCode::OK => None,
            status => Some(match serde_json::from_slice::<Problem>(response.body()) {
                Ok(problem) => problem.detail,
                Err(_) => format!("the daemon answered {status}"),
            }),
        })
    }

    /// Posts a form until the daemon responds. Commands are idempotent, so a retry is safe.
    pub async fn post(
        &self,
        content_type: HeaderValue,
        form: Bytes,
    ) -> anyhow::Result<Response<Bytes>> {
        let mut has_warned = false;
        loop {
            let is_expected = self.expects_daemon.load(Ordering::Relaxed);
            let request = self.client.post_exabgp(content_type.clone(), form.clone());
            let cause = match request.await {
                Ok(response) if response.headers().contains_key(RETRY_AFTER) => {
                    match response.status() {
                        StatusCode::TOO_MANY_REQUESTS => "the daemon has too many requests".into(),
                        _ => "the daemon is stopping".into(),
                    }
                }
                // A proxy answers so while the daemon behind it restarts.
                Ok(response) if matches!(response.status().as_u16(), 502 | 504) && is_expected => {
                    format!("a proxy answered {}", response.status())
                }
                Ok(response) => {
                    self.expects_daemon.store(true, Ordering::Relaxed);
                    return Ok(response);
                }
                Err(error) if is_expected => format!("{error:#}"),
                Err(error) => return Err(error.into()),
            };
            if !std::mem::replace(&mut has_warned, true) {
                warn([format!("commands are waiting: {cause}")]);
            }
            tokio::time::sleep(RETRY_INTERVAL).await;
        }
    }
}
