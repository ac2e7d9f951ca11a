//! `-c FILE`, for the commands that read rules with no daemon.

use std::path::PathBuf;

use anyhow::Context;
use floodwall_bgp::DraftExtensions;
use floodwall_flowspec::RouteTarget;
use floodwall_syntax::Vocabulary;

use floodwall_daemon::Config;

/// Where the experimental names and codes come from.
#[derive(clap::Args)]
pub struct DraftArgs {
    /// A configuration file, for its declared components and experimental codes
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
}

/// What a configuration's `[experimental]` says about reading rules.
#[derive(Default)]
pub struct Drafts {
    pub vocabulary: Vocabulary,
    pub extensions: DraftExtensions,
}

impl DraftArgs {
    /// The route targets that one of the file's VRFs imports.
    pub fn imports_of(&self, vrf: &str) -> anyhow::Result<Vec<RouteTarget>> {
        let path = (self.config.as_ref()).context(
            "with a file of rules, --vrf needs -c FILE, which says what the VRF imports",
        )?;
        Config::read(path)?.imports_of(vrf)
    }

    /// Reads the file. With none, no draft is in use.
    pub fn read(&self) -> anyhow::Result<Drafts> {
        let Some(path) = &self.config else {
            return Ok(Drafts::default());
        };
        let config = Config::read(path)?;
        Ok(Drafts {
            vocabulary: config.vocabulary(),
            extensions: config.experimental.extensions(),
        })
    }
}
