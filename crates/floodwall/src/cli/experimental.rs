//! The `-c FILE` option of the commands that read rules without a daemon.

use std::path::PathBuf;

use anyhow::bail;
use floodwall_analysis::Ingress;
use floodwall_bgp::DraftExtensions;
use floodwall_daemon::Config;
use floodwall_syntax::Vocabulary;

#[derive(clap::Args)]
pub struct ExperimentalArgs {
    /// A configuration file, for its declared components and experimental codes
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl ExperimentalArgs {
    /// Describes where packets arrive, according to the configuration file.
    pub fn ingress(&self, interface: Option<&str>, vrf: Option<&str>) -> anyhow::Result<Ingress> {
        match (&self.config, interface, vrf) {
            (Some(path), ..) => Config::read(path)?.ingress(interface, vrf),
            (None, None, None) => Ok(Ingress::default()),
            (None, None, Some(_)) => {
                bail!("with a file of rules, --vrf needs -c FILE, which says what the VRF imports")
            }
            (None, Some(_), _) => {
                bail!("with a file of rules, --interface needs -c FILE, which gives its groups")
            }
        }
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
