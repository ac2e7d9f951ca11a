//! Drives headless Chromium through chromedriver.

use std::env;
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use fantoccini::wd::WebDriverCompatibleCommand;
use fantoccini::{Client, ClientBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use reqwest::Method;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::runtime::Runtime;
use url::{ParseError, Url};

use super::process::ChildGuard;
use super::wait::eventually;
use crate::host::skip;

/// Always free, as the browser has its own network namespace.
const DRIVER_PORT: u16 = 9515;
const FLAGS: [&str; 13] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    // The rest save CPU time: no toolbar is drawn, and one renderer process serves page after page.
    "--disable-extensions",
    "--kiosk",
    "--process-per-site",
    "--disable-site-isolation-trials",
    "--disable-features=BackForwardCache,RenderDocument,ProactivelySwapBrowsingInstance,\
     SpareRendererForSitePerProcess,WebUIOmniboxPopup,WebUIOmniboxAimPopup,WebUIOmniboxFullPopup,\
     InitialWebUI,PreloadTopChromeWebUI",
];

/// A running browser, which is closed when this is dropped.
pub struct Browser {
    pub(super) client: Client,
    runtime: Runtime,
    _driver: Driver,
}

struct Driver {
    _process: ChildGuard,
    folder: TempDir,
}

/// Returns whether Chromium and chromedriver are installed. If not, reports the test as skipped.
pub fn is_installed() -> bool {
    let found = on_path("chromium").and(on_path("chromedriver")).is_some();
    if !found {
        skip("chromium and chromedriver on the PATH");
    }
    found
}

fn on_path(program: &str) -> Option<PathBuf> {
    let folders = env::var_os("PATH")?;
    (env::split_paths(&folders).map(|folder| folder.join(program))).find(|path| path.is_file())
}

impl Browser {
    /// Starts a browser in this thread's network namespace.
    pub fn start() -> Self {
        let driver = Driver::start();
        let mut flags = Vec::from(FLAGS.map(String::from));
        flags.push(format!(
            "--user-data-dir={}/profile",
            driver.folder.path().display()
        ));
        // Chromium will not start as root with its sandbox.
        flags.extend(
            rustix::process::geteuid()
                .is_root()
                .then(|| "--no-sandbox".into()),
        );
        let capabilities = json!({
            "goog:chromeOptions": { "binary": on_path("chromium"), "args": flags },
            "goog:loggingPrefs": { "browser": "SEVERE" },
        });
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap();
        let mut builder = ClientBuilder::new(HttpConnector::new());
        builder.capabilities(serde_json::from_value(capabilities).unwrap());
        let address = format!("http://127.0.0.1:{DRIVER_PORT}");
        Self {
            client: runtime.block_on(builder.connect(&address)).unwrap(),
            runtime,
            _driver: driver,
        }
    }

    /// Runs a WebDriver request to completion.
    pub(super) fn wait<T>(&self, request: impl Future<Output = T>) -> T {
        self.runtime.block_on(request)
    }

    /// Calls a method of Chromium's DevTools protocol.
    pub fn devtools(&self, method: &str, parameters: Value) {
        self.extension(
            "goog/cdp/execute",
            json!({ "cmd": method, "params": parameters }),
        );
    }

    /// Returns the errors that pages have logged since the last call.
    pub fn errors(&self) -> Vec<String> {
        let log = self.extension("se/log", json!({ "type": "browser" }));
        let entries = log.as_array().unwrap().iter();
        let errors = entries.filter_map(|entry| {
            let message = entry["message"].as_str().unwrap();
            // Chromium logs every error status from the API, which the console expects and shows.
            let is_refusal = entry["source"] == "network" && message.contains("/api/v1/");
            // A 403 still counts: the console must not request what it knows the token may not
            // have.
            (!is_refusal || message.contains("status of 403")).then(|| message.into())
        });
        errors.collect()
    }

    fn extension(&self, route: &'static str, body: Value) -> Value {
        self.wait(self.client.issue_cmd(Extension { route, body }))
            .unwrap()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = self.wait(self.client.clone().close());
    }
}

impl Driver {
    fn start() -> Self {
        let folder = TempDir::new().unwrap();
        let mut command = Command::new("chromedriver");
        command.arg(format!("--port={DRIVER_PORT}"));
        command.envs(["HOME", "TMPDIR"].map(|name| (name, folder.path())));
        let _process = ChildGuard::spawn(command.stdout(Stdio::null()).stderr(Stdio::null()));
        eventually(|| {
            TcpStream::connect(("127.0.0.1", DRIVER_PORT))
                .map_err(|error| format!("chromedriver: {error}"))
        });
        Self { _process, folder }
    }
}

/// A chromedriver command that is not in the WebDriver standard.
#[derive(Debug)]
struct Extension {
    route: &'static str,
    body: Value,
}

impl WebDriverCompatibleCommand for Extension {
    fn endpoint(&self, base: &Url, session: Option<&str>) -> Result<Url, ParseError> {
        base.join(&format!("session/{}/{}", session.unwrap(), self.route))
    }

    fn method_and_body(&self, _: &Url) -> (Method, Option<String>) {
        (Method::POST, Some(self.body.to_string()))
    }
}
