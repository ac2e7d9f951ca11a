//! Describes an attack's start, new vectors and end.

use std::time::Duration;

use floodwall_api_types::{Attack, NotifyEvent};
use serde_json::json;

use super::Notifier;
use super::message::{Notice, Subject};

impl Notifier {
    pub fn attack_started(&self, attack: &Attack) {
        self.send(|| describe(NotifyEvent::AttackStarted, attack));
    }

    /// Tells of an attack that has a new vector.
    pub fn attack_changed(&self, attack: &Attack) {
        self.send(|| describe(NotifyEvent::AttackChanged, attack));
    }

    pub fn attack_ended(&self, attack: &Attack) {
        self.send(|| describe(NotifyEvent::AttackEnded, attack));
    }
}

fn describe(event: NotifyEvent, attack: &Attack) -> Notice {
    let (id, victim, group) = (attack.id, &attack.victim, &attack.group);
    let vectors = attack.vectors.join(", ");
    let news = match event {
        NotifyEvent::AttackEnded => {
            let length =
                length(attack).map(|it| format!(" after {}", humantime::format_duration(it)));
            let (length, cause) = (length.unwrap_or_default(), attack.why_ended());
            let cause = cause.map(|it| format!(": {it}")).unwrap_or_default();
            format!(
                "has ended{length}{cause}. It was {vectors}, with a peak of {}",
                attack.peak
            )
        }
        _ => {
            let verb = match event {
                NotifyEvent::AttackStarted => "has started",
                _ => "has a new vector, and is now",
            };
            let (arriving, usual) = (attack.arriving, attack.usual);
            format!("{verb}: {vectors}. Arriving: {arriving}. Usual: {usual}")
        }
    };
    let rules = attack.rule_summary();
    Notice {
        event,
        subject: Some(Subject::Attack(id)),
        text: format!(
            "Attack {id} on `{victim}` ({group}) {news}. Rules: {rules}. See `floodwall attack show {id}`."
        ),
        detail: Some(("attack", json!(attack))),
        variables: vec![("ATTACK", id.to_string()), ("VICTIM", victim.clone())],
    }
}

/// Returns how long an attack lasted, in whole seconds and at least one.
fn length(attack: &Attack) -> Option<Duration> {
    let time = |text| humantime::parse_rfc3339(text).ok();
    let length = time(attack.end.as_ref()?)?.duration_since(time(&attack.start)?);
    Some(Duration::from_secs(length.ok()?.as_secs().max(1)))
}
