//! Fuzzes the configuration: an error must name the file, and a valid one must give its settings.

use floodwall_daemon::Config;

use crate::examples;

/// The files that a configuration names are looked for beside it, where there are none.
const PATH: &str = "/nonexistent/floodwall.toml";
const REQUIRED_KEYS: &str = "asn = 65000\nrouter-id = '192.0.2.1'\n";

pub fn check(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    // An absolute path would make the result depend on this host's files.
    if text.contains("'/") || text.contains("\"/") {
        return;
    }
    match Config::parse(PATH, &text) {
        Ok(config) => {
            assert_eq!(config.sessions().len(), config.neighbors.len());
            let _ = (config.rib_settings(), config.helper_config());
            let _ = (config.allowed_resources(), config.awaited_after_restart());
            let _ = (config.checker(), config.vocabulary());
        }
        Err(error) => {
            let message = format!("{error:#}");
            assert!(message.contains(PATH), "{message}");
        }
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let texts = (examples::texts().into_iter()).chain(examples::strings("daemon/src/config/tests"));
    let configs = texts.filter(|text| text.contains(" = ")).map(|text| {
        let lines = text.lines().filter(|line| !line.contains("\"/"));
        let head = (!text.contains("router-id")).then_some(REQUIRED_KEYS);
        Vec::from_iter(head.into_iter().chain(lines)).join("\n")
    });
    configs.map(String::into_bytes).collect()
}
