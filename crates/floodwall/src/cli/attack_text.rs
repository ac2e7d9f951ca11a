//! The text forms of attacks, for `attack` and `detect`.

use floodwall_api_types::{
    Attack, AttackBlackhole, AttackRate, AttackRule, AttackRuleState, DetectMode, EndCause,
    Enforcement, Evidence,
};
use floodwall_daemon::text::printable;

use super::delivery;
use crate::output::{self, Column};

/// Formats a table with a row for each attack.
pub fn table(attacks: &[Attack]) -> String {
    let columns = [
        Column::Number("ID"),
        Column::Text("VICTIM"),
        Column::Text("START"),
        Column::Text("LASTED"),
        Column::Text("PEAK"),
        Column::Text("RULES"),
        Column::Text("VECTORS"),
    ];
    let row = |attack: &Attack| {
        let lasted = |end: &String| span(&attack.start, end).unwrap_or(format!("until {end}"));
        let blackholes = attack
            .blackhole_summary()
            .map(|it| format!("; blackholes: {it}"));
        let progress = if attack.probing {
            "probing"
        } else {
            "under way"
        };
        [
            attack.id.to_string(),
            attack.victim.clone(),
            attack.start.clone(),
            attack.end.as_ref().map_or(progress.into(), lasted),
            attack.peak.to_string(),
            attack.rule_summary() + &output::optional(blackholes),
            output::list(&attack.vectors),
        ]
    };
    output::table(columns, attacks.iter().map(row))
}

/// Describes an attack, and then each of its rules with its evidence.
pub fn describe(attack: &Attack) -> String {
    let end = match (&attack.end, attack.why_ended()) {
        (Some(end), Some(why)) => {
            let lasted = span(&attack.start, end).map(|span| format!(", after {span}"));
            let time = format!("{end}{}", lasted.unwrap_or_default());
            match attack.end_cause {
                Some(EndCause::Over) => format!("{time}: {why}"),
                // The attack may have gone on for long behind a rule or blackhole that hid the flood.
                _ => format!("{why}; the flood was last seen at {time}"),
            }
        }
        _ if attack.probing => "under way, and probing whether the flood returns".into(),
        _ => "under way".into(),
    };
    let with_peak = |now: AttackRate, peak: AttackRate| match attack.end {
        _ if peak == AttackRate::default() => "nothing".into(),
        Some(_) => format!("{peak} at the peak"),
        None => format!("{now} (peak {peak})"),
    };
    let dropped = match attack.peak_dropped == AttackRate::default() {
        true => "the samples show no drops".into(),
        false => with_peak(attack.dropped, attack.peak_dropped),
    };
    let mode = match attack.mode {
        DetectMode::Alert => "only alerts",
        DetectMode::Mitigate => "mitigates",
    };
    let hold = (attack.returns > 0).then(|| {
        let (hold, returns) = (output::duration(attack.hold), attack.returns);
        let plural = if returns == 1 { "" } else { "s" };
        format!("{hold}, as the flood has returned in {returns} probe{plural}")
    });
    let usual = match attack
        .rules
        .first()
        .is_some_and(|it| it.evidence.usual.is_none())
    {
        true => "not known yet when the attack began".into(),
        false => attack.usual.to_string(),
    };
    let fields = output::fields([
        ("Attack", attack.id.to_string()),
        ("Victim", attack.victim.clone()),
        ("Vectors", output::list(&attack.vectors)),
        ("Start", attack.start.clone()),
        ("End", end),
        ("Arriving", with_peak(attack.arriving, attack.peak)),
        ("Dropped", dropped),
        ("Usual", usual),
        ("Group", format!("{}, which {mode}", attack.group)),
        ("Rules", attack.rule_summary()),
        ("Blackholes", output::optional(attack.blackhole_summary())),
        ("Hold", output::optional(hold)),
    ]);
    let blackholes = attack.blackholes.iter().map(|it| {
        let state = printable(&describe_blackhole(it, attack.end.is_some()));
        format!("\n\nblackhole {}\n  {state}", printable(&it.prefix))
    });
    let rules = attack.rules.iter().map(|rule| {
        let state = describe_state(rule, attack.end.is_some());
        let places = rule.enforcement.iter().flat_map(describe_enforcement);
        let notes = [state].into_iter().chain(places).chain(evidence(rule));
        let notes = String::from_iter(notes.map(|line| format!("\n  {}", printable(&line))));
        format!("\n\n{}{notes}", printable(&rule.record.rule))
    });
    fields + &String::from_iter(blackholes.chain(rules))
}

fn describe_blackhole(blackhole: &AttackBlackhole, has_ended: bool) -> String {
    let (added, rate) = (&blackhole.added, blackhole.rate);
    let start = format!("{added}, when {rate} still arrived");
    match (blackhole.why_unenforced(), &blackhole.removed) {
        (None, Some(time)) => format!("Enforced from {start}; lifted at {time}."),
        (None, None) if has_ended => format!("Enforced from {start}; left to expire."),
        (None, None) => format!("Enforced from {start}."),
        (Some(why), None) => format!("Needed from {start}, but {why}."),
        (Some(why), Some(time)) => {
            format!("Needed from {start}, but {why}; no longer needed from {time}.")
        }
    }
}

/// Returns the lines that say why a rule was written. The caller must make them printable.
pub fn evidence(rule: &AttackRule) -> [String; 3] {
    let Evidence {
        reason,
        samples,
        sources,
        rate,
        usual,
    } = &rule.evidence;
    let plural = |count: &usize| if *count == 1 { "" } else { "s" };
    [
        format!("{}: {reason}", rule.vector),
        format!(
            "It matched {rate}, in {samples} sample{} from {sources} source{}.",
            plural(samples),
            plural(sources)
        ),
        match usual {
            None => "The victim's usual traffic was not known yet.".into(),
            Some(AttackRate { packets: 0, .. }) => "It matches no usual traffic.".into(),
            Some(usual) => format!("It also matches {usual} of usual traffic."),
        },
    ]
}

/// Returns a line for this host's filter, and some for the neighbours.
fn describe_enforcement(enforcement: &Enforcement) -> Vec<String> {
    let mut text = match &enforcement.unfiltered {
        Some(why) => format!("Not filtered on this host: {why}"),
        None => "Filtered on this host".into(),
    };
    text += &delivery::lines(&enforcement.delivery, false);
    if enforcement.nowhere && enforcement.delivery.is_empty() {
        text += "\nNot sent: there is no [[neighbor]]";
    }
    text.lines().map(|line| format!("{line}.")).collect()
}

fn describe_state(rule: &AttackRule, has_ended: bool) -> String {
    let (added, reason) = (&rule.added, rule.reason.as_deref());
    let reason = output::optional(reason.map(|reason| format!(" ({reason})")));
    let state = match rule.state {
        _ if rule.is_enforced_nowhere() => {
            format!(
                "Added as rule {} at {added}, but nothing enforces it now",
                rule.id
            )
        }
        AttackRuleState::Enforced => format!("Enforced as rule {} from {added}", rule.id),
        AttackRuleState::Suggested => {
            format!("Suggested at {added}, and not enforced by the detector")
        }
        AttackRuleState::Unsure => {
            format!("Suggested at {added}, and not enforced, as good traffic would share the limit")
        }
        AttackRuleState::OverLimit => {
            format!("Written at {added}, and not enforced, as the group is at its max-rules")
        }
        AttackRuleState::Refused => format!("Written at {added}, and refused{reason}"),
        AttackRuleState::Deleted => format!("Enforced from {added}, and then deleted{reason}"),
    };
    match (&rule.removed, rule.state) {
        (Some(time), _) if rule.replaced => format!("{state}; replaced at {time}."),
        (Some(time), AttackRuleState::Enforced) => format!("{state}; lifted at {time}."),
        (Some(time), _) => format!("{state}; no longer needed from {time}."),
        (None, AttackRuleState::Enforced) if has_ended => format!("{state}; left to expire."),
        (None, _) => state + ".",
    }
}

/// Formats the time between two RFC 3339 times.
fn span(start: &str, end: &str) -> Option<String> {
    let [start, end] = [start, end].map(|time| humantime::parse_rfc3339(time).ok());
    let seconds = end?.duration_since(start?).ok()?.as_secs_f64();
    Some(output::duration(seconds.round() as u64))
}
