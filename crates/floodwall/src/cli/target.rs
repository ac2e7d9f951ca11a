//! Decides which daemon a command calls: the one at a control socket, or the one at a URL.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use clap::ArgMatches;
use clap::parser::ValueSource;
use floodwall_client::{Client, DaemonUrl, Roots, Token};
use floodwall_daemon::DEFAULT_SOCKET;

use crate::output;

/// Room for a system's whole bundle of root certificates.
const MAX_FILE_BYTES: u64 = 16 << 20;

#[derive(clap::Args)]
pub struct Target {
    /// The daemon's control socket [default: /run/floodwall/floodwall.sock]
    #[arg(long, global = true, env = "FLOODWALL_SOCKET", value_name = "PATH")]
    pub socket: Option<PathBuf>,
    /// Call the daemon at this URL, such as https://192.0.2.11:8179, and not at a socket
    #[arg(long, global = true, env = "FLOODWALL_URL", hide_env_values = true)]
    // Clap's own error would quote the URL, with any password in it.
    url: Option<String>,
    /// The file that holds the token for --url
    #[arg(long, global = true, value_name = "FILE")]
    #[arg(env = "FLOODWALL_TOKEN_FILE", hide_env_values = true)]
    token_file: Option<PathBuf>,
    /// The certificates to trust for --url, in PEM [default: the system's]
    #[arg(long, global = true, env = "FLOODWALL_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

/// Where a command can do its work.
#[derive(Clone, Copy)]
pub enum Reach {
    /// It calls no daemon.
    Offline,
    /// The named command works on this host itself.
    ThisHost(&'static str),
    /// The named command uses a route that only the control socket serves.
    Socket(&'static str),
    /// It calls a daemon at a socket or at a URL.
    Anywhere,
}

impl Reach {
    /// Returns the reach of a command that calls a daemon only in some cases.
    pub fn of(calls_daemon: bool) -> Self {
        match calls_daemon {
            true => Self::Anywhere,
            false => Self::Offline,
        }
    }
}

impl Target {
    /// Returns the client for a command. `matches` tells a flag from an environment variable.
    pub fn client(&self, reach: Reach, matches: &ArgMatches) -> anyhow::Result<Client> {
        let is_flag = |id| matches.value_source(id) == Some(ValueSource::CommandLine);
        let local = Client::new(self.socket.clone().unwrap_or(DEFAULT_SOCKET.into()));
        ensure!(
            !(is_flag("url") && is_flag("socket")),
            "give --url or --socket, not both"
        );
        let Some(url) = self.url.as_ref().filter(|_| !is_flag("socket")) else {
            ensure!(!is_flag("token_file"), "--token-file needs --url");
            ensure!(!is_flag("ca_file"), "--ca-file needs --url");
            return Ok(local);
        };
        let (source, remedy) = match is_flag("url") {
            true => ("--url", "without --url"),
            false => ("FLOODWALL_URL", "with FLOODWALL_URL unset"),
        };
        match reach {
            Reach::Offline => return Ok(local),
            Reach::ThisHost(name) => bail!(
                "`{name}` acts on this host, but {source} names a remote daemon: \
                 run it on the daemon's host, {remedy}"
            ),
            Reach::Socket(name) => bail!(
                "`{name}` works only over the control socket, whatever the token's rights: \
                 run it on the daemon's host, {remedy}"
            ),
            Reach::Anywhere => {}
        }
        ensure!(
            is_flag("url") || self.socket.is_none(),
            "FLOODWALL_URL and FLOODWALL_SOCKET are both set: unset one, or give --url or --socket"
        );
        let url = DaemonUrl::parse(url).context(source)?;
        ensure!(
            url.is_https() || !is_flag("ca_file"),
            "--ca-file needs a URL that begins with https://"
        );
        let Some(token_file) = &self.token_file else {
            bail!("{source} needs --token-file: `floodwall token add` on that host makes a token");
        };
        // The error leaves out the path, in case the user wrote the token there.
        let token = read(token_file)
            .and_then(|text| Token::parse(&text).map_err(|cause| anyhow!(cause)))
            .context("cannot use the token file")?;
        let ca_file = self.ca_file.as_deref().filter(|_| url.is_https());
        let roots = ca_file.map(read_roots).transpose()?;
        output::warn(
            url.exposes_token().then(|| {
                format!("{url} is plain HTTP, so whoever sees a request can take its token")
            }),
        );
        Ok(Client::remote(url, token, roots))
    }
}

fn read_roots(path: &Path) -> anyhow::Result<Roots> {
    let roots = read(path).and_then(|text| Roots::parse(&text).map_err(|cause| anyhow!(cause)));
    roots.with_context(|| format!("cannot use the CA file {}", path.display()))
}

/// Reads a file, which may be a pipe from a password manager.
fn read(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    (File::open(path)?.take(MAX_FILE_BYTES + 1)).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "it is too large");
    Ok(String::from_utf8_lossy(&bytes).into())
}
