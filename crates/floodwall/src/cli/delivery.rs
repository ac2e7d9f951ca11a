//! The text that says where rules went, which several commands print.

use floodwall_api_types::{DeliveryGroup, DeliveryGroupState};
use floodwall_daemon::text::{printable, some_of};

/// The most lines for each state.
const MAX_LINES: usize = 8;

/// Returns a name and a value for each group. `is_sum` adds the numbers of rules.
fn fields(groups: &[DeliveryGroup], is_sum: bool) -> Vec<(&'static str, String)> {
    let mut fields = Vec::new();
    for groups in groups.chunk_by(|one, next| one.state == next.state) {
        let name = heading(groups[0].state);
        let (shown, rest) = groups.split_at(groups.len().min(MAX_LINES));
        fields.extend(shown.iter().map(|group| (name, describe(group, is_sum))));
        fields.extend((!rest.is_empty()).then(|| (name, "others, which --json lists".into())));
    }
    fields
}

/// As [`fields`], but each neighbour that the rule is meant for has a line of its own.
pub fn fields_by_neighbor(groups: Vec<DeliveryGroup>) -> Vec<(&'static str, String)> {
    let (not_sent, meant): (Vec<_>, Vec<_>) =
        (groups.into_iter()).partition(|group| group.state == DeliveryGroupState::NotSent);
    let each = meant.iter().flat_map(|group| {
        let line = |address| (heading(group.state), format!("{address}{}", reason(group)));
        group.neighbors.iter().map(line)
    });
    each.chain(fields(&not_sent, false)).collect()
}

fn heading(state: DeliveryGroupState) -> &'static str {
    match state {
        DeliveryGroupState::Sent => "Sent to",
        DeliveryGroupState::Queued => "Queued for",
        DeliveryGroupState::Withheld => "Withheld from",
        DeliveryGroupState::NotSent => "Not sent to",
    }
}

fn reason(group: &DeliveryGroup) -> String {
    (group.reason.as_ref()).map_or(String::new(), |reason| format!(": {}", printable(reason)))
}

fn describe(group: &DeliveryGroup, is_sum: bool) -> String {
    let mut text = some_of(&group.neighbors);
    match (is_sum, group.rules) {
        (false, _) => {}
        (true, 1) => text += " (1 rule)",
        (true, count) => text += &format!(" ({count} rules)"),
    }
    text + &reason(group)
}

/// Returns the lines to append to a command's own, each with the line break before it.
pub fn lines(groups: &[DeliveryGroup], is_sum: bool) -> String {
    let fields = fields(groups, is_sum).into_iter();
    fields
        .map(|(name, value)| format!("\n{name} {value}"))
        .collect()
}

/// As [`lines`], for a rule that a dry run has not added.
pub fn predicted_lines(groups: &[DeliveryGroup]) -> String {
    let lines =
        fields(groups, false)
            .into_iter()
            .map(|(name, value)| match name.strip_prefix("Not ") {
                Some(rest) => format!("\nWould not be {rest} {value}"),
                None => format!("\nWould be {} {value}", name.to_lowercase()),
            });
    lines.collect()
}
