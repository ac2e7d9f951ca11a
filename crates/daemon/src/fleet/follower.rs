//! Keeps one member's stream open, and puts what it reports and its state into the table.

use std::time::Duration;

use floodwall_api_types::MemberState::{Current, Loading, Outdated, Refused, Slow, Unreachable};
use floodwall_api_types::{MemberState, RuleChanges};
use floodwall_client::{Client, Error, JsonLines, StatusCode};
use serde::Deserialize;
use serde::de::IgnoredAny;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::SharedTable;
use super::table::MemberId;
use crate::config::Member;
use crate::model::Time;
use crate::model::text::printable;

/// A member sends a line every second, and is slow once it has missed three.
const SLOW_AFTER: Duration = Duration::from_secs(3);
/// A slow member keeps its connection for this long, as a new one costs its whole table.
const RECONNECT_AFTER: Duration = Duration::from_secs(30);
const ANSWER_TIME: Duration = Duration::from_secs(8);
const RETRY_TIME: Duration = Duration::from_secs(1);
/// Ten wrong tokens in a minute would make the member refuse new tokens from this host.
const LONG_RETRY_TIME: Duration = Duration::from_secs(15);
/// Room for a line of 1,024 of the longest rules, with their counters and reasons.
const MAX_LINE_BYTES: usize = 32 << 20;
const MAX_BODY_BYTES: usize = 1 << 20;

const RESTARTED: &str =
    "it has restarted, and its filter still has rules from before that its table lacks";

/// Why a member is not followed.
struct Failure {
    state: MemberState,
    reason: String,
    /// How long to wait before the next attempt.
    wait: Duration,
}

/// The fields of `/status` that every release has. A token with prefixes gets no `router_id`.
#[derive(Deserialize)]
struct Status {
    version: String,
    router_id: Option<IgnoredAny>,
}

struct Follower {
    id: MemberId,
    name: String,
    client: Client,
    table: SharedTable,
}

/// Follows a member until the task is aborted.
pub async fn follow(id: MemberId, member: Member, table: SharedTable) {
    let Member {
        name,
        url,
        token,
        roots,
    } = member;
    if url.exposes_token() {
        warn!("member {name} is reached by plain HTTP, so others on the way can read its token");
    }
    let client = Client::remote(url, token, roots)
        .with_max_body(MAX_BODY_BYTES)
        .without_retries();
    let follower = Follower {
        id,
        name,
        client,
        table,
    };
    loop {
        let Failure {
            state,
            reason,
            wait,
        } = match timeout(ANSWER_TIME, follower.connect()).await {
            Ok(Ok(lines)) => follower.read(lines).await,
            Ok(Err(failure)) => failure,
            Err(_) => unreachable(format!("it gave no answer in {ANSWER_TIME:?}")),
        };
        follower.set_state(state, Some(reason));
        follower.table.lock().forget_rules(id);
        sleep(wait).await;
    }
}

impl Follower {
    async fn connect(&self) -> Result<JsonLines, Failure> {
        let error = match self.client.get_lines("/rule-changes", MAX_LINE_BYTES).await {
            Ok(lines) => return Ok(lines),
            Err(error) => error,
        };
        let Error::Refused { status, .. } = error else {
            return Err(match error {
                // The member's row has its URL already.
                Error::Connect { cause, .. } => unreachable(cause),
                _ => unreachable(error),
            });
        };
        Err(match status {
            StatusCode::UNAUTHORIZED | StatusCode::TOO_MANY_REQUESTS => lasting(Refused, error),
            // An older release answers either, by whether the token may write.
            StatusCode::FORBIDDEN | StatusCode::NOT_FOUND => self.explain_refusal(error).await,
            _ => unreachable(error),
        })
    }

    /// Tells a release without the stream from a token that may not read it.
    async fn explain_refusal(&self, error: Error) -> Failure {
        let status = self.client.get_async("/status").await;
        let Ok(Status { version, router_id }) = status.and_then(|json| json.parse()) else {
            return unreachable(error);
        };
        if let Some(member) = self.table.lock().member(self.id) {
            member.version = Some(format!("{version:.32}"));
        }
        match router_id {
            None => lasting(
                Refused,
                "the token is confined to prefixes: make one with only --read-only",
            ),
            Some(_) => lasting(
                Outdated,
                "its release does not report changes to its rules: upgrade it",
            ),
        }
    }

    /// Applies the stream's lines until it fails.
    async fn read(&self, mut lines: JsonLines) -> Failure {
        let mut is_first = true;
        loop {
            let mut line = timeout(SLOW_AFTER, lines.next()).await;
            if line.is_err() {
                let reason = "it has stopped reporting, although its connection is open";
                self.set_state(Slow, Some(reason.into()));
                line = timeout(RECONNECT_AFTER, lines.next()).await;
                is_first = true;
            }
            let changes = match line {
                Ok(Ok(Some(line))) => serde_json::from_slice::<RuleChanges>(&line.0),
                Ok(Ok(None)) => return unreachable("it has closed the stream"),
                Ok(Err(error)) => return unreachable(error),
                Err(_) => return unreachable(format!("it was silent for {RECONNECT_AFTER:?}")),
            };
            let inherited =
                (changes.as_ref().ok()).and_then(|it| Some(it.summary.as_ref()?.inherited));
            let applied = (changes.map_err(|error| format!("a line that cannot be read: {error}")))
                .and_then(|changes| self.table.lock().apply(self.id, changes));
            if let Err(cause) = applied {
                return lasting(Unreachable, format!("it sent {cause}"));
            }
            match (inherited, std::mem::take(&mut is_first)) {
                (Some(0), _) => self.set_state(Current, None),
                (Some(_), _) => self.set_state(Loading, Some(RESTARTED.into())),
                (_, true) => self.set_state(Loading, Some("its rules are being read".into())),
                _ => {}
            }
        }
    }

    fn set_state(&self, state: MemberState, reason: Option<String>) {
        let (mut table, name) = (self.table.lock(), &self.name);
        let Some(member) = table.member(self.id) else {
            return;
        };
        member.reason = reason.map(|reason| format!("{reason:.1000}"));
        member.is_reachable = !matches!(state, Slow | Unreachable);
        if std::mem::replace(&mut member.state, state) == state {
            return;
        }
        member.since = Time::now();
        match (state, &member.reason) {
            (Loading, _) => {}
            (_, Some(reason)) => warn!("member {name} is {state}: {}", printable(reason)),
            (_, None) => info!("member {name} is {state}"),
        }
    }
}

fn unreachable(reason: impl ToString) -> Failure {
    Failure {
        wait: RETRY_TIME,
        ..lasting(Unreachable, reason)
    }
}

/// Returns a failure that will not pass by itself.
fn lasting(state: MemberState, reason: impl ToString) -> Failure {
    Failure {
        state,
        reason: reason.to_string(),
        wait: LONG_RETRY_TIME,
    }
}
