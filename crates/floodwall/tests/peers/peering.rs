//! Runs floodwall at 127.0.0.1 with a session to a peer at 127.0.0.2, and checks rules over it.

use floodwall_testkit::e2e::{ASN, Daemon, ServerProcess, ensure, eventually};
use serde_json::Value;

/// The AS of an external peer.
pub const OTHER_ASN: u32 = 65001;

/// The keys that let every rule in and out, with any action.
pub const TRUSTED: &str = "validation = 'off'\nimport = 'all'\nexport = 'all'\n";

/// One rule: in floodwall's text, as input for the peer, and as the peer shows it.
pub struct RuleCase {
    pub ours: &'static str,
    pub input: &'static str,
    pub shown: &'static str,
}

/// A peer that can list the rules that it has from floodwall.
pub trait RuleReceiver {
    /// Returns each rule with its actions, in the peer's syntax.
    fn rules(&self) -> Vec<String>;

    fn rule_count(&self) -> usize {
        self.rules().len()
    }

    /// Waits until the peer has exactly these rules.
    #[track_caller]
    fn expect(&self, expected: &[&str]) {
        expect_set(expected, || self.rules());
    }
}

/// A peer that can originate rules, which are given in its own syntax.
pub trait RuleOriginator {
    fn announce(&mut self, rule: &str);
    fn withdraw(&mut self, rule: &str);
}

/// Starts a peer as [`ServerProcess::start`] does, and waits until it listens.
pub fn start_peer(words: &str, files: &[(&str, &str)]) -> ServerProcess {
    let mut peer = ServerProcess::start(words, files);
    peer.wait_until(is_listening);
    peer
}

/// Succeeds if a socket in this network namespace listens on port 179.
pub fn is_listening(peer: &ServerProcess) -> Result<(), String> {
    let sockets = std::fs::read_to_string("/proc/thread-self/net/tcp").unwrap();
    ensure(sockets.contains(":00B3 00000000:0000 0A"), peer.log())
}

/// Returns the configuration for a peer in `asn`. `keys` has more keys, and then any other tables.
pub fn tables(asn: u32, local_address: &str, keys: &str) -> String {
    format!(
        "[[policy.all]]\nthen = 'accept'\n\
         [[neighbor]]\naddress = '127.0.0.2'\nasn = {asn}\nlocal-address = '{local_address}'\n{keys}"
    )
}

/// Starts floodwall, and waits for its session with the peer.
#[track_caller]
pub fn connect(asn: u32, keys: &str) -> Daemon {
    let daemon = Daemon::start(&tables(asn, "127.0.0.1", keys));
    expect_established(&daemon);
    daemon
}

/// Returns the peer's row of `neighbor list`.
pub fn session(daemon: &Daemon) -> Value {
    daemon.json("neighbor list")[0].take()
}

#[track_caller]
pub fn expect_established(daemon: &Daemon) {
    expect_text("\"established\"", || session(daemon).to_string());
}

/// Fails if the session with the peer is down, or ever went down.
#[track_caller]
pub fn assert_never_down(daemon: &Daemon) {
    let (session, log) = (session(daemon), daemon.log());
    assert_eq!(session["state"], "established", "{log}");
    assert_eq!(session["malformed"], 0, "{log}");
    assert_eq!(log.matches("127.0.0.2 is up:").count(), 1, "{log}");
}

/// Runs `rule add` or `rule del`.
#[track_caller]
pub fn rule(daemon: &Daemon, verb: &str, text: &str) {
    daemon.text_of(&["rule", verb, text]);
}

/// Waits until floodwall has exactly these rules, all from the peer and all chosen as best.
#[track_caller]
pub fn expect_imported(daemon: &Daemon, expected: &[&str]) {
    expect_set(expected, || {
        let listing = daemon.json("rule list");
        let describe = |row: &Value| {
            let is_confined = row["reason"].to_string().contains("a set of interfaces");
            if row["from"] == "127.0.0.2" && (row["state"] == "active" || is_confined) {
                row["rule"].as_str().unwrap().to_owned()
            } else {
                row.to_string()
            }
        };
        listing.as_array().unwrap().iter().map(describe).collect()
    });
}

/// Returns the AS path of floodwall's first rule.
pub fn first_as_path(daemon: &Daemon) -> Value {
    let listing = daemon.json("rule list");
    let id = listing[0]["id"].as_str().unwrap();
    daemon.json(&format!("rule show {id}"))["paths"][0]["as_path"].take()
}

/// Returns the AS path of a rule that AS `from` originates and sends to AS `to`.
pub fn path_between(from: u32, to: u32) -> String {
    if from == to {
        String::new()
    } else {
        from.to_string()
    }
}

/// Has the peer announce every case, and withdraw first one and then the rest.
pub fn check_import(daemon: &Daemon, peer: &mut impl RuleOriginator, asn: u32, cases: &[RuleCase]) {
    let ours: Vec<_> = cases.iter().map(|case| case.ours).collect();
    cases.iter().for_each(|case| peer.announce(case.input));
    expect_imported(daemon, &ours);
    assert_eq!(first_as_path(daemon), path_between(asn, ASN));
    peer.withdraw(cases[0].input);
    expect_imported(daemon, &ours[1..]);
    cases[1..].iter().for_each(|case| peer.withdraw(case.input));
    expect_imported(daemon, &[]);
    assert_never_down(daemon);
}

/// Has floodwall announce every case, runs `meanwhile`, and withdraws first one and then the rest.
pub fn check_export(
    daemon: &Daemon,
    peer: &impl RuleReceiver,
    cases: &[RuleCase],
    meanwhile: impl FnOnce(),
) {
    let shown: Vec<_> = cases.iter().map(|case| case.shown).collect();
    cases.iter().for_each(|case| rule(daemon, "add", case.ours));
    peer.expect(&shown);
    meanwhile();
    rule(daemon, "del", cases[0].ours);
    peer.expect(&shown[1..]);
    (cases[1..].iter()).for_each(|case| rule(daemon, "del", case.ours));
    peer.expect(&[]);
    assert_never_down(daemon);
}

/// Waits until `read` returns text that contains `part`.
#[track_caller]
pub fn expect_text(part: &str, read: impl Fn() -> String) {
    eventually(|| {
        let text = read();
        ensure(text.contains(part), format!("no {part:?} in {text}"))
    });
}

#[track_caller]
fn expect_set(expected: &[&str], read: impl Fn() -> Vec<String>) {
    let mut expected = expected.to_vec();
    expected.sort_unstable();
    eventually(|| {
        let mut found = read();
        found.sort_unstable();
        let message = format!("expected {expected:#?}, found {found:#?}");
        (found == expected).then_some(()).ok_or(message)
    });
}
