//! The request to restore a backup, and its result.

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::local_rules::RuleChange;

/// The file name in a backup's gzip header, which tells a backup from other compressed files.
pub const BACKUP_NAME: &str = "floodwall.db";

/// The query of a request to restore a backup.
#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct RestoreOptions {
    /// Also change and delete whatever differs from the backup.
    #[serde(default)]
    pub replace: bool,
    #[serde(default)]
    pub dry_run: bool,
    /// The most changes of rules to list in the response.
    pub show: Option<usize>,
}

/// What restoring a backup did, or would do in a dry run.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct RestoreResult {
    pub dry_run: bool,
    pub rules: RestoreCounts,
    pub blackholes: RestoreCounts,
    pub tokens: RestoreCounts,
    pub changes: Vec<RuleChange>,
    pub warnings: Vec<String>,
}

/// What becomes of the rules, the blackholes or the tokens. Each holder's counts separately.
#[derive(Clone, Copy, Default, Serialize, Deserialize, ToSchema)]
pub struct RestoreCounts {
    pub added: usize,
    pub replaced: usize,
    pub deleted: usize,
    pub unchanged: usize,
    /// Those that differ from the backup's, and stay as the daemon has them.
    pub kept: usize,
    /// Those in the backup that have expired since, and are left out.
    pub expired: usize,
}

/// Writes the counts that are not zero, such as `3 added, 1 expired`, or `none`.
impl fmt::Display for RestoreCounts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counts = [
            (self.added, "added"),
            (self.replaced, "replaced"),
            (self.deleted, "deleted"),
            (self.unchanged, "unchanged"),
            (self.kept, "kept"),
            (self.expired, "expired"),
        ];
        let counts = counts.iter().filter(|(count, _)| *count > 0);
        match &Vec::from_iter(counts.map(|(count, what)| format!("{count} {what}")))[..] {
            [] => f.write_str("none"),
            parts => f.write_str(&parts.join(", ")),
        }
    }
}
