//! The text of `floodwall rule show`.

use floodwall_api_types::{PathDetail, RuleDetail, TrafficCount};

use super::delivery;
use crate::output::{self, with_reason};

/// Describes the rule, and then its paths, best first. The API lists the best path last.
pub fn describe(detail: RuleDetail) -> String {
    let best = detail.best;
    let (packets, bytes) = (best.packets, best.bytes);
    let deliveries = delivery::fields_by_neighbor(detail.delivery);
    let head = [
        ("ID", best.id),
        ("Family", best.record.family),
        ("NLRI", best.record.nlri),
        ("Matched", TrafficCount { packets, bytes }.to_string()),
        ("VRFs", output::list(detail.vrfs)),
    ];
    // The local path says all that there is to say of a rule that only the operator holds.
    let is_plain = matches!(&detail.holds[..], [only] if only.holder == "operator");
    let holds = (detail.holds.into_iter().filter(|_| !is_plain)).map(|hold| {
        let observed = hold.observe.then(|| "observed".into());
        let rule = with_remarks(hold.rule, observed, hold.expires, hold.comment);
        ("Held by", format!("{}: {rule}", hold.holder))
    });
    let head = output::fields(head.into_iter().chain(holds).chain(deliveries));
    let paths = detail.paths.into_iter().rev().map(describe_path);
    Vec::from_iter(std::iter::once(head).chain(paths)).join("\n\n")
}

fn describe_path(path: PathDetail) -> String {
    let clusters: Vec<_> = path.cluster_list.iter().map(ToString::to_string).collect();
    let received = path.received.map(|received| {
        let changed = received.local_pref != path.local_pref;
        let local_pref = changed.then(|| match received.local_pref {
            Some(value) => format!("local pref {value}"),
            None => "no local pref".into(),
        });
        with_reason(received.record.rule, local_pref)
    });
    let stale = (path.stale).then_some("yes, kept while its neighbour restarts");
    output::fields([
        ("From", path.rule.from),
        ("Rule", path.rule.record.rule),
        ("Received as", output::optional(received)),
        ("State", path.rule.state),
        ("Reason", output::optional(path.rule.reason)),
        ("Expires", output::optional(path.rule.expires)),
        ("Comment", output::optional(path.rule.comment)),
        ("Added by", output::optional(path.rule.owner)),
        ("File", output::optional(path.rule.file)),
        ("Only for", output::list(path.rule.to)),
        ("Stale", output::optional(stale)),
        ("AS path", path.as_path),
        ("Origin", path.origin),
        ("Local pref", output::optional(path.local_pref)),
        ("MED", output::optional(path.med)),
        ("Originator", output::optional(path.originator_id)),
        ("Cluster list", clusters.join(" ")),
    ])
}

/// Appends a rule's reason, expiry and comment to its text, as one `#` comment.
pub(super) fn with_remarks(
    text: String,
    reason: Option<String>,
    expires: Option<String>,
    comment: Option<String>,
) -> String {
    let remarks = [reason, expires.map(|time| format!("until {time}")), comment];
    let remarks = remarks.into_iter().flatten();
    with_reason(text, remarks.reduce(|all, next| all + "; " + &next))
}
