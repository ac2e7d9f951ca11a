//! Watches the BGP sessions, and says when one is lost and when it is back.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use floodwall_api_types::NotifyEvent;
use floodwall_bgp::SessionError;
use serde_json::json;
use tokio::sync::watch;
use tokio::time::timeout;

use super::Notifier;
use super::message::{Notice, Subject};
use crate::config::Config;
use crate::model::Time;
use crate::speaker::{Monitor, NeighborStatus};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// A session that is lost twice within this time is flapping.
const FLAP_TIME: Duration = Duration::from_secs(600);
/// How long a flapping session must stay up to count as back.
const STABLE_TIME: Duration = Duration::from_secs(60);
/// The Cease that we send a neighbour which an operator has disabled (RFC 4486).
const ADMINISTRATIVE_SHUTDOWN: (u8, u8) = (6, 2);

/// Each neighbour's AS and description.
pub type NeighborNames = HashMap<IpAddr, (u32, Option<String>)>;

pub fn names(config: &Config) -> NeighborNames {
    let neighbors = config.neighbors.iter();
    (neighbors.map(|it| (it.address, (it.asn, it.description.clone())))).collect()
}

/// Runs until the sender of `names` is dropped.
///
/// It polls, so the sessions' tasks do no work for it. A status keeps its last loss, so none is missed.
pub async fn watch(speaker: Monitor, mut names: watch::Receiver<NeighborNames>, out: Notifier) {
    let statuses = speaker.neighbors().into_iter();
    let mut histories =
        HashMap::<_, _>::from_iter(statuses.map(|it| (it.address, History::at(&it))));
    while !matches!(timeout(POLL_INTERVAL, names.changed()).await, Ok(Err(_))) {
        let mut notices = Vec::new();
        let known = names.borrow();
        histories.retain(|address, _| known.contains_key(address));
        for status in speaker.neighbors() {
            let Some(name) = known.get(&status.address) else {
                continue;
            };
            let history = histories.entry(status.address).or_default();
            let change = history.update(&status, status.session.is_some(), Instant::now());
            notices.extend(change.map(|change| describe(change, &status, name)));
        }
        // A reload takes the notifier's lock first, and then this one.
        drop(known);
        notices.into_iter().for_each(|it| out.send(|| it));
    }
}

/// What is known of one neighbour's losses.
#[derive(Default)]
struct History {
    /// When the last session that was seen to end did so.
    seen_end: Option<Time>,
    last_loss: Option<Instant>,
    is_flapping: bool,
    /// While the session counts as lost: when that began, and how many sessions had come up by then.
    outage: Option<(Instant, u64)>,
}

#[derive(Debug, PartialEq, Eq)]
enum Change {
    Lost { is_flapping: bool },
    Back { after: Duration, losses: u64 },
}

impl History {
    /// Returns a history that ignores the losses so far.
    fn at(status: &NeighborStatus) -> Self {
        Self {
            seen_end: status.last_down.as_ref().map(|(time, _)| *time),
            ..Self::default()
        }
    }

    /// A loss is told at once, and a flapping session's return late. So no target believes that
    /// a session is up while it is down.
    fn update(&mut self, status: &NeighborStatus, is_up: bool, now: Instant) -> Option<Change> {
        if let Some((time, error)) = &status.last_down
            && self.seen_end.replace(*time) != Some(*time)
            && !is_disabling(error)
        {
            let previous = self.last_loss.replace(now);
            let is_flapping = previous.is_some_and(|previous| now < previous + FLAP_TIME);
            self.is_flapping = is_flapping;
            if self.outage.is_some() {
                return None;
            }
            self.outage = Some((now, status.times_up.saturating_sub(is_up.into())));
            return Some(Change::Lost { is_flapping });
        }
        let is_back = is_up && (!self.is_flapping || now >= status.since + STABLE_TIME);
        let (start, times_up) = self.outage.take_if(|_| is_back)?;
        Some(Change::Back {
            after: status.since.saturating_duration_since(start),
            losses: status.times_up.saturating_sub(times_up).max(1),
        })
    }
}

fn is_disabling(error: &SessionError) -> bool {
    matches!(error, SessionError::Sent(sent)
        if (sent.notification.code, sent.notification.subcode) == ADMINISTRATIVE_SHUTDOWN)
}

fn describe(change: Change, status: &NeighborStatus, name: &(u32, Option<String>)) -> Notice {
    let (address, (asn, description)) = (status.address, name);
    let reason = status.last_down.as_ref().map(|(_, it)| it.to_string());
    let (reason, remark) = (reason.unwrap_or_default(), description.as_ref());
    let remark = remark.map(|it| format!(", {it}")).unwrap_or_default();
    let mut text = format!("The session with neighbour `{address}` (AS {asn}{remark}) is ");
    let (event, losses) = match change {
        Change::Lost { is_flapping } => {
            text += &format!("down: {reason}.");
            if is_flapping {
                text += " It is flapping, so it counts as down until it has been up for a minute.";
            }
            (NotifyEvent::SessionDown, 1)
        }
        Change::Back { after, losses } => {
            let after = humantime::format_duration(Duration::from_secs(after.as_secs().max(1)));
            text += &format!("up again after {after}.");
            if losses > 1 {
                text += &format!(" It was lost {losses} times.");
            }
            (NotifyEvent::SessionUp, losses)
        }
    };
    let detail = json!({
        "address": address,
        "asn": asn,
        "description": description,
        "reason": reason,
        "losses": losses,
    });
    Notice {
        event,
        subject: Some(Subject::Neighbor(address)),
        text,
        detail: Some(("neighbor", detail)),
        variables: vec![("NEIGHBOR", address.to_string())],
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_session_that_flaps_for_an_hour_makes_four_messages_that_count_every_loss() {
        let start = Instant::now();
        let mut status = NeighborStatus {
            added: Time::now(),
            address: [192, 0, 2, 2].into(),
            state: floodwall_bgp::FsmState::Idle,
            since: start,
            session: None,
            last_error: None,
            last_down: None,
            disabled: None,
            malformed: 0,
            stats: Default::default(),
            times_up: 1,
        };
        let (mut history, mut changes) = (History::default(), Vec::new());
        for second in 0..4000 {
            let now = start + Duration::from_secs(second);
            // In the first hour it is down for the first three seconds of every ten.
            let phase = if second < 3600 { second % 10 } else { 9 };
            if phase == 0 {
                let error = SessionError::Transport("reset".into());
                (status.since, status.last_down) = (now, Some((Time(second as i64), error)));
            } else if phase == 3 {
                (status.since, status.times_up) = (now, status.times_up + 1);
            }
            changes.extend(
                history
                    .update(&status, phase >= 3, now)
                    .map(|it| (second, it)),
            );
        }
        let lost = |is_flapping| Change::Lost { is_flapping };
        let back = |seconds, losses| Change::Back {
            after: Duration::from_secs(seconds),
            losses,
        };
        let expected = [
            (0, lost(false)),
            (3, back(3, 1)),
            (10, lost(true)),
            (3653, back(3583, 359)),
        ];
        assert_eq!(changes, expected);
    }
}
