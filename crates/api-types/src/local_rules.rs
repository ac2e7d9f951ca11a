//! Requests that change local rules, and their results.

use floodwall_syntax::RuleRecord;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::delivery::DeliveryGroup;
use crate::rules::Rule;

/// A request to add a rule.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `rule`")]
pub struct AddRule {
    pub rule: String,
    #[serde(rename = "for")]
    pub lifetime: Option<String>,
    pub comment: Option<String>,
    #[serde(default)]
    pub force: bool,
    /// Only count and sample the rule's packets, and do not announce the rule.
    #[serde(default)]
    pub observe: bool,
    /// The addresses and groups of the only neighbours to send the rule to, or `["all"]`.
    /// Without it, a rule that is replaced keeps those that it had.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<Vec<String>>,
    /// Hold the rule as the operator's, even where the request would extend a customer's.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub own: bool,
    #[serde(default)]
    pub dry_run: bool,
}

/// A request to change parts of a local rule. Whatever it leaves out stays as it is.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "an object")]
pub struct EditRule {
    /// The new text. With another match it gives a new rule, and the old one stays.
    pub rule: Option<String>,
    /// `never`, a length of time from now such as `1h`, or one to extend by such as `+1h`.
    #[serde(rename = "for")]
    pub expiry: Option<String>,
    /// An empty comment removes the old one.
    pub comment: Option<String>,
    #[serde(default)]
    pub force: bool,
    #[serde(default)]
    pub dry_run: bool,
}

/// A request to delete a rule by its match.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `rule`")]
pub struct DeleteRule {
    pub rule: String,
    /// Also delete the holds of lists and customers.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub all_holders: bool,
}

/// The query of a request to delete one rule or blackhole.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct DeleteOptions {
    /// Also delete the holds of lists, customers and tokens.
    #[serde(default)]
    pub all_holders: bool,
}

/// A rule that was just added.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Added)]
pub struct AddResult {
    #[serde(flatten)]
    pub rule: Rule,
    pub replaced: bool,
    pub renewed: bool,
    /// Where the rule went. Empty for a token with prefixes.
    #[serde(default)]
    #[schema(required)]
    pub delivery: Vec<DeliveryGroup>,
    pub warnings: Vec<String>,
}

/// A rule that a request without `dry_run` would have added.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Tried)]
pub struct DryRunResult {
    pub id: String,
    #[serde(flatten)]
    pub record: RuleRecord,
    #[schema(required)]
    pub expires: Option<String>,
    #[schema(required)]
    pub comment: Option<String>,
    pub replaced: bool,
    pub renewed: bool,
    /// Where the rule would go. Empty for a token with prefixes.
    #[serde(default)]
    #[schema(required)]
    pub delivery: Vec<DeliveryGroup>,
    pub warnings: Vec<String>,
}

/// A rule that was just deleted.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Deleted)]
pub struct DeleteResult {
    pub id: String,
    #[serde(flatten)]
    pub record: RuleRecord,
    /// Who still holds the rule, which then stays.
    #[serde(default)]
    #[schema(required)]
    pub holders: Vec<String>,
    pub warnings: Vec<String>,
}

/// The query of a request to apply a file.
#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ApplyOptions {
    pub name: String,
    pub from: Option<String>,
    /// Read the file as a block list, and make this rule of each address, which `{}` stands for.
    pub each: Option<String>,
    /// How long the rules last, such as `2d`.
    #[serde(rename = "for")]
    pub lifetime: Option<String>,
    /// Only count and sample the rules' packets, and do not announce the rules.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub observe: bool,
    /// Add rules that the guard finds broad. `force` does so too, except for a block list.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub allow_broad: bool,
    #[serde(default)]
    pub force: bool,
    #[serde(default)]
    pub dry_run: bool,
    /// The most changes to list in the response.
    pub show: Option<usize>,
}

/// What applying a file did, or would do in a dry run.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Applied)]
pub struct ApplyResult {
    pub name: String,
    pub dry_run: bool,
    pub added: usize,
    pub replaced: usize,
    pub deleted: usize,
    pub unchanged: usize,
    /// When all of the file's rules now expire, the unchanged ones too.
    #[schema(required)]
    #[serde(default)]
    pub expires: Option<String>,
    pub changes: Vec<RuleChange>,
    /// Where the file's rules went, the unchanged ones too. Empty in a dry run.
    #[serde(default)]
    #[schema(required)]
    pub delivery: Vec<DeliveryGroup>,
    pub warnings: Vec<String>,
}

/// The query of a request to delete many rules. It needs at least one filter.
#[derive(Clone, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct DeleteQuery {
    pub owner: Option<String>,
    pub customer: Option<String>,
    pub file: Option<String>,
    #[serde(default)]
    pub dry_run: bool,
    /// The most changes to list in the response.
    pub show: Option<usize>,
}

/// What deleting many rules did, or would do in a dry run.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct BulkDeleteResult {
    pub dry_run: bool,
    pub deleted: usize,
    /// How many of the rules stay, because others hold them too.
    pub still_held: usize,
    pub changes: Vec<RuleChange>,
    #[serde(default)]
    pub warnings: Vec<String>,
}

/// One rule that is added, replaced or deleted.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Difference)]
pub struct RuleChange {
    pub id: String,
    #[schema(required)]
    pub line: Option<usize>,
    #[schema(required)]
    pub old: Option<String>,
    #[schema(required)]
    pub new: Option<String>,
}
