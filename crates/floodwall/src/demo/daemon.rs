//! Runs the real daemon on a thread of this process, and sends requests to its API.

use std::fs::{self, File, Permissions};
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::thread::{self, JoinHandle};

use anyhow::{Context, anyhow, bail};
use floodwall_api_types::{Attack, PREFIX, Rule, Status};
use floodwall_daemon::{Config, ConfigSource};
use nix::fcntl::OFlag;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{STEP_TIMEOUT, wait_for};

/// The AS of the daemon and of its neighbour.
pub const ASN: u32 = 64496;
/// The control socket's name in the daemon's folder.
pub const SOCKET: &str = "socket";

/// The keys of a neighbour that is sent blackholes as well as rules.
pub const TAKES_BLACKHOLES: &str = "families = ['ipv4', 'flow4', 'flow6']\nblackhole = true\n";

type Thread = JoinHandle<anyhow::Result<()>>;

pub struct Daemon {
    thread: Thread,
    /// An `O_PATH` descriptor of the control socket, which still works after its file is deleted.
    socket: File,
}

impl Daemon {
    /// Starts a daemon that stores nothing, in this thread's network namespace.
    pub fn start(configuration: &str) -> anyhow::Result<Self> {
        let mut config = Config::parse("demo", configuration)?;
        // The folder is deleted once the socket is open, so that even SIGKILL leaves no files.
        let folder = folder()?;
        config.socket = folder.path().join(SOCKET);
        Self::launch(config, None, None)
    }

    /// Starts a daemon that keeps its files in `folder`, and serves the API and console on `api`.
    /// `prepare` may write its first files.
    pub fn start_with_console(
        configuration: &str,
        folder: &Path,
        api: TcpListener,
        prepare: fn(&Config) -> anyhow::Result<()>,
    ) -> anyhow::Result<Self> {
        let state = folder.join("state");
        let state = state.to_str().context("TMPDIR is not in UTF-8")?;
        let source = ConfigSource {
            file: folder.join("floodwall.toml"),
            socket: Some(folder.join(SOCKET)),
        };
        // A JSON string is a TOML string too.
        let text = format!("state-dir = {}\n{configuration}", json!(state));
        fs::write(&source.file, text).context("cannot write the demo's configuration")?;
        let config = source.read()?;
        prepare(&config)?;
        Self::launch(config, Some(source), Some(api))
    }

    fn launch(
        config: Config,
        source: Option<ConfigSource>,
        api: Option<TcpListener>,
    ) -> anyhow::Result<Self> {
        let path = config.socket.clone();
        let thread =
            thread::Builder::new().spawn(|| floodwall_daemon::run_embedded(config, source, api))?;
        wait_for("the daemon to start", || {
            Ok((thread.is_finished() || UnixStream::connect(&path).is_ok()).then_some(()))
        })?;
        let socket = (File::options().read(true))
            .custom_flags(OFlag::O_PATH.bits())
            .open(path);
        let daemon = match socket {
            Ok(socket) => Self { thread, socket },
            Err(error) => return Err(startup_error(thread, error.into())),
        };
        match daemon.status() {
            Ok(_) => Ok(daemon),
            Err(error) => Err(startup_error(daemon.thread, error)),
        }
    }

    pub fn status(&self) -> anyhow::Result<Status> {
        self.request("GET", "/status", "")
    }

    /// Returns the hook at which the daemon filters its only interface.
    pub fn hook(&self) -> anyhow::Result<String> {
        let hook = self.status()?.interfaces.pop().and_then(|only| only.hook);
        hook.context("the daemon has no filter")
    }

    pub fn rules(&self) -> anyhow::Result<Vec<Rule>> {
        self.request("GET", "/rules", "")
    }

    pub fn attacks(&self) -> anyhow::Result<Vec<Attack>> {
        self.request("GET", "/attacks", "")
    }

    pub fn post<T: DeserializeOwned>(&self, route: &str, body: &Value) -> anyhow::Result<T> {
        self.request("POST", route, &body.to_string())
    }

    /// Stops the daemon, and returns once its filter is removed.
    pub fn stop(self) -> anyhow::Result<()> {
        // If a signal is already stopping the daemon, the request gets no response.
        if let Err(error) = self.request::<IgnoredAny>("POST", "/stop", "") {
            wait_for("its end", || Ok(self.thread.is_finished().then_some(())))
                .map_err(|_| error)?;
        }
        join(self.thread)
    }

    fn request<T: DeserializeOwned>(
        &self,
        method: &str,
        route: &str,
        body: &str,
    ) -> anyhow::Result<T> {
        let length = body.len();
        let request =
            format!("{method} {PREFIX}{route} HTTP/1.0\r\nContent-Length: {length}\r\n\r\n{body}");
        let exchange = || {
            let path = format!("/proc/self/fd/{}", self.socket.as_raw_fd());
            let (mut stream, mut response) = (UnixStream::connect(path)?, String::new());
            stream.set_read_timeout(Some(STEP_TIMEOUT))?;
            stream.write_all(request.as_bytes())?;
            stream.read_to_string(&mut response).map(|_| response)
        };
        let response = exchange().context("the daemon gave no answer")?;
        match response.split_once("\r\n\r\n") {
            Some((head, body)) if matches!(head.split(' ').nth(1), Some("200" | "201")) => {
                Ok(serde_json::from_str(body)?)
            }
            _ => bail!("the daemon answered {route} with {response:?}"),
        }
    }
}

/// Returns the configuration of a daemon that connects to `neighbors` and does not listen.
pub fn configuration(
    router_id: Ipv4Addr,
    neighbors: &[SocketAddr],
    interface: Option<&str>,
) -> String {
    let mut text = format!("asn = {ASN}\nrouter-id = '{router_id}'\nlisten = []\n");
    text.extend(neighbors.iter().map(|&it| neighbor_table(it, ASN)));
    text.extend(interface.map(|name| format!("[[interface]]\nname = '{name}'\n")));
    // Nothing is pinned, so nothing outlives this process.
    text + "[filter]\nlinger = 0\n"
}

/// Returns the table of a neighbour that the daemon connects to. More of its keys may follow.
pub fn neighbor_table(neighbor: SocketAddr, asn: u32) -> String {
    let (address, port) = (neighbor.ip(), neighbor.port());
    format!("[[neighbor]]\naddress = '{address}'\nport = {port}\nasn = {asn}\n")
}

/// Creates a temporary folder for the daemon's files, which no other user can enter.
pub fn folder() -> anyhow::Result<TempDir> {
    (tempfile::Builder::new().prefix("floodwall-"))
        .permissions(Permissions::from_mode(0o700))
        .tempdir()
        .context("cannot make a folder for the control socket (TMPDIR names another place)")
}

/// Returns the error with which the daemon's thread ended, or `fallback` if there is none.
fn startup_error(thread: Thread, fallback: anyhow::Error) -> anyhow::Error {
    wait_for("its end", || Ok(thread.is_finished().then_some(())))
        .ok()
        .and_then(|()| join(thread).err())
        .unwrap_or(fallback)
}

fn join(thread: Thread) -> anyhow::Result<()> {
    (thread.join()).map_err(|_| anyhow!("the daemon's thread has died"))?
}
