//! The members that a daemon follows, and where each rule is in force among them.

use std::fmt;

use floodwall_syntax::RuleRecord;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::AttackRate;

/// One `[[member]]`, and what it last reported.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Member {
    pub name: String,
    pub url: String,
    /// Whether its API answers, even if only with a refusal.
    pub reachable: bool,
    pub state: MemberState,
    /// When it entered this state.
    pub since: String,
    /// Why it is not `current`.
    #[schema(required)]
    pub reason: Option<String>,
    #[schema(required)]
    pub version: Option<String>,
    /// How many interfaces it filters. With none, it passes rules on and drops nothing.
    #[schema(required)]
    pub interfaces: Option<usize>,
    /// How many rules are active on it. This and the next fields are `null` unless it is `current`.
    #[schema(required)]
    pub active: Option<usize>,
    /// How many of this daemon's rules are not in force on it, apart from rejected and observed ones.
    #[schema(required)]
    pub missing: Option<usize>,
    /// What its filter drops, by rules, limits and blackholes.
    #[schema(required)]
    pub dropped: Option<AttackRate>,
}

/// Whether a member's rules are known, or why they are not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum MemberState {
    /// The first connection is being made, its table is being read, or it is taking over its filter.
    Loading,
    Current,
    /// It has sent nothing for a few seconds.
    Slow,
    /// No connection can be made to it.
    Unreachable,
    /// It refuses the token, or the token is over a limit.
    Refused,
    /// Its release cannot report its rules' changes.
    Outdated,
}

impl fmt::Display for MemberState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// The filters and page of the fleet's rules, as a query and as options of `fleet rules`.
#[derive(Clone, Default, Serialize, Deserialize, IntoParams, clap::Args)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct FleetRuleQuery {
    /// Only the rules whose id begins with this
    #[arg(value_name = "ID")]
    pub id: Option<String>,
    /// Only rules that apply to this address or prefix
    #[arg(long, value_name = "PREFIX")]
    pub address: Option<String>,
    /// Only this daemon's rules that are not in force on some current member
    #[arg(long)]
    #[serde(default)]
    pub missing: bool,
    /// Leave out all other members
    #[arg(long, value_name = "NAME")]
    pub member: Option<String>,
    /// At most this many rules
    #[arg(long, value_name = "COUNT")]
    #[param(minimum = 1)]
    pub limit: Option<usize>,
    /// The cursor of the previous page, as its `Link` header gives it
    #[arg(skip)]
    pub after: Option<String>,
}

/// A rule of this daemon or of a member, and where it is in force.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct FleetRule {
    pub id: String,
    #[serde(flatten)]
    pub record: RuleRecord,
    /// Its state on this daemon, or `null` if only members have it.
    #[schema(required)]
    pub state: Option<String>,
    /// The members on which it is active, with these actions.
    pub active: Vec<String>,
    /// Those of `active` that filter no interface, and so drop nothing.
    pub unfiltered: Vec<String>,
    /// All other members.
    pub missing: Vec<MissingOn>,
    /// The packets that it has matched on the members in `active`.
    pub packets: u64,
    pub bytes: u64,
    /// What it matches there now.
    pub matched: AttackRate,
    /// The part of `matched` that it drops. For a limit, this is each member's excess.
    pub dropped: AttackRate,
}

/// A member on which a rule is not known to be in force.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct MissingOn {
    pub member: String,
    pub reason: String,
    /// False if the member is not `current`, so that it may have the rule after all.
    pub known: bool,
    /// Whether the member should have the rule, as far as this daemon can tell.
    pub expected: bool,
}

/// The names of the members that a reload adds, removes, or connects to again with other settings.
#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct MemberChanges {
    pub added: Vec<String>,
    pub removed: Vec<String>,
    pub changed: Vec<String>,
}

impl MemberChanges {
    pub(crate) fn phrases(&self, dry_run: bool) -> impl Iterator<Item = String> {
        let verbs = [
            ["added", "add"],
            ["removed", "remove"],
            ["changed", "change"],
        ];
        let lists = verbs
            .into_iter()
            .zip([&self.added, &self.removed, &self.changed]);
        lists.filter_map(move |(verb, names)| {
            let verb = verb[usize::from(dry_run)];
            match &names[..] {
                [] => None,
                [name] => Some(format!("{verb} member {name}")),
                _ => Some(format!("{verb} {} members", names.len())),
            }
        })
    }
}
