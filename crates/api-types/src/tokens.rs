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
}

/// A token, without its secret.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Token {
    pub name: String,
    /// Null for every destination.
    pub prefixes: Option<Vec<String>>,
    pub read_only: bool,
    pub created: String,
}

/// Who the caller is, and how far their rights go.
#[derive(Serialize, ToSchema)]
pub struct Identity {
    /// What the audit log calls them, such as `token noc`.
    pub name: String,
    pub read_only: bool,
    /// Null for every destination.
    pub prefixes: Option<Vec<String>>,
}
