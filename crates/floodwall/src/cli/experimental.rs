//! The `-c FILE` option of the commands that read rules without a daemon.

use std::path::PathBuf;

use anyhow::Context;
use floodwall_bgp::DraftExtensions;
use floodwall_daemon::Config;
use floodwall_flowspec::RouteTarget;
use floodwall_syntax::Vocabulary;

#[derive(clap::Args)]
pub struct ExperimentalArgs {
    /// A configuration file, for its declared components and experimental codes
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl ExperimentalArgs {
    /// Returns the route targets that `vrf` imports, according to the configuration file.
    pub fn imports_of(&self, vrf: &str) -> anyhow::Result<Vec<RouteTarget>> {
        let path = (self.config.as_ref()).context(
            "with a file of rules, --vrf needs -c FILE, which says what the VRF imports",
        )?;
        Config::read(path)?.imports_of(vrf)
    }

    /// Returns the component names and protocol codes of the `[experimental]` section, if any.
    pub fn read(&self) -> anyhow::Result<(Vocabulary, DraftExtensions)> {
        let Some(path) = &self.config else {
            return Ok(Default::default());
        };
        let config = Config::read(path)?;
        Ok((config.vocabulary(), config.experimental.extensions()))
    }
}
