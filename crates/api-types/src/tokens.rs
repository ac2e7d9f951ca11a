//! API tokens and the rights that they give.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A request for a token, and the arguments of `token add`.
#[derive(Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(deny_unknown_fields, expecting = "an object with `name`")]
pub struct AddToken {
    /// What the audit log calls its holder
    pub name: String,
    /// Confine it to rules whose destination is within this prefix; there may be several
    #[arg(long = "prefix", value_name = "PREFIX")]
    #[serde(default)]
    pub prefixes: Vec<String>,
    /// Let it act for this `[[customer]]`, with that customer's prefixes, quotas and rules
    #[arg(long, value_name = "NAME", conflicts_with = "prefixes")]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub customer: Option<String>,
    /// How long it lasts, such as 8h or 90d [default: until it is deleted]
    #[arg(long = "for", value_name = "TIME")]
    #[serde(rename = "for", default, skip_serializing_if = "Option::is_none")]
    pub lifetime: Option<String>,
    /// Let it change nothing
    #[arg(long)]
    #[serde(default)]
    pub read_only: bool,
}

/// A token that was just made.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct NewToken {
    pub name: String,
    pub secret: String,
    #[serde(default)]
    pub warnings: Vec<String>,
}

/// A token, without its secret.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Token {
    pub name: String,
    /// The destinations that the token is confined to, or null if it is not confined.
    #[schema(required)]
    pub prefixes: Option<Vec<String>>,
    /// The customer that the token acts for, and whose prefixes it has, or null.
    #[schema(required)]
    pub customer: Option<String>,
    pub read_only: bool,
    pub created: String,
    /// When the token stops being accepted, or null if it never does.
    #[schema(required)]
    pub expires: Option<String>,
    #[serde(default)]
    pub expired: bool,
}

/// An actor's name and rights.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Identity {
    /// The actor's name in the audit log, such as `token noc`.
    pub name: String,
    /// The customer that the token acts for, or null.
    #[schema(required)]
    pub customer: Option<String>,
    pub read_only: bool,
    /// The destinations that the token is confined to, or null if it is not confined.
    #[schema(required)]
    pub prefixes: Option<Vec<String>>,
}
