//! Tests the commands with `--url`, against real daemons over TCP and TLS.

use std::fs;
use std::io::Write;
use std::net::TcpListener;
use std::process::{Command, Output, Stdio};

use floodwall_testkit::e2e::{
    Daemon, LOOPBACK_FILTER, ensure, eventually, finish, floodwall, output_of,
};
use floodwall_testkit::host::isolate;
use rcgen::{BasicConstraints, CertificateParams, IsCa, Issuer, KeyPair, date_time_ymd};
use serde_json::{Value, json};

use crate::ApiDaemon;

impl ApiDaemon {
    /// Runs `token add` with these arguments, and returns the path of a file with the secret.
    pub(crate) fn token_file(&self, words: &str) -> String {
        let path = self.path(words.split(' ').next().unwrap());
        fs::write(&path, self.text(&format!("token add {words}"))).unwrap();
        path.display().to_string()
    }

    /// Returns the flags that reach this daemon over plain HTTP with a new token.
    fn flags(&self, token: &str) -> String {
        let file = self.token_file(token);
        format!("--url http://{} --token-file {file}", self.api)
    }
}

/// Returns a command whose `FLOODWALL_SOCKET` names no daemon.
pub fn command(words: &str) -> Command {
    let mut command = floodwall("/nonexistent".as_ref());
    command.args(words.split(' '));
    command
}

pub fn run(words: &str) -> Output {
    output_of(&mut command(words))
}

#[track_caller]
pub fn parsed(output: Output) -> Value {
    assert!(output.status.success(), "{output:?}");
    serde_json::from_slice(&output.stdout).unwrap()
}

/// Checks the exit status and the error, and that no secret is shown.
#[track_caller]
pub fn expect_error(output: Output, status: i32, words: &str) {
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(
        errors.contains(words) && !errors.contains("fw_"),
        "{errors}"
    );
    assert_eq!(output.status.code(), Some(status), "{errors}");
    assert!(output.stdout.is_empty(), "{output:?}");
}

fn feed_exabgp(flags: &str) -> Output {
    let mut command = command(&format!("{flags} exabgp"));
    let piped = command.stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.stdin(Stdio::piped()).spawn().unwrap();
    let line = "announce flow route { match { destination 10.0.0.3/32; } then { discard; } }\n";
    // The command may have ended already.
    let _ = child.stdin.take().unwrap().write_all(line.as_bytes());
    finish(child)
}

#[test]
fn commands_act_on_the_daemon_at_the_url_with_the_tokens_rights() {
    let daemon = ApiDaemon::start("");
    let (full, reader) = (daemon.flags("noc"), daemon.flags("reader --read-only"));
    let scoped = daemon.flags("scoped --prefix 10.0.0.2/32");
    let file = daemon.path("rules");
    fs::write(&file, "dst 10.0.0.1 then drop").unwrap();
    parsed(run(&format!("rule apply {} --json {full}", file.display())));
    let add = |flags: &str| {
        output_of(command(&format!("{flags} --json rule add")).arg("dst 10.0.0.2 then drop"))
    };
    expect_error(add(&reader), 1, "the token is read-only");
    let added = add(&scoped);
    assert!(added.stderr.is_empty(), "{added:?}");
    expect_error(feed_exabgp(&reader), 1, "token reader is read-only");
    assert!(feed_exabgp(&full).status.success());
    let owners = ["noc", "scoped", "noc"].map(|name| json!({"owner": format!("token {name}")}));
    daemon.expect("rule list", json!(owners));

    let by_file = format!("rule list --file {}", file.display());
    for words in ["rule list", &by_file, "log", "check", "attack list"] {
        let remote = parsed(run(&format!("{reader} {words} --json")));
        assert_eq!(remote, daemon.json(words), "{words}");
    }
    for words in ["status", "top", "blackhole list", "log"] {
        let output = run(&format!("{scoped} {words}"));
        assert!(output.status.success(), "{words}: {output:?}");
    }
    let own = parsed(run(&format!("{scoped} rule list --json")));
    assert_eq!(own.as_array().unwrap().len(), 1);
    let unknown = run(&format!("{full} rule show abcdef"));
    expect_error(unknown, 2, "no rule");
}

#[test]
fn a_command_never_falls_back_on_the_local_daemon() {
    let (local, remote) = (Daemon::start(""), ApiDaemon::start(""));
    let (url, token) = (format!("http://{}", remote.api), remote.token_file("noc"));
    let flags = format!("--url {url} --token-file {token}");
    let socket = format!("--socket {}", local.socket().display());
    let config = local.config_file().display().to_string();
    for (words, error) in [
        (format!("{flags} status {socket}"), "not both"),
        (format!("{socket} status {flags}"), "not both"),
        (format!("status --token-file {token}"), "needs --url"),
        (format!("status --ca-file {token}"), "needs --url"),
        (format!("status --url {url}"), "needs --token-file"),
        (format!("status {flags} --ca-file a"), "with https://"),
        ("status --url=".into(), "expected a URL"),
        ("status --url http://a:fw_1@b".into(), "a password"),
        (format!("status --url {url} --token-file fw_1"), "No such"),
        (format!("status --url {url} --token-file {config}"), "only"),
        (format!("{flags} run -c {config}"), "acts on this host"),
        (format!("{flags} detach -c {config}"), "acts on this host"),
        (format!("{flags} stop"), "only over the control socket"),
        (format!("{flags} token list"), "only over the control"),
    ] {
        expect_error(local.command(&words), 2, error);
    }

    // Only the remote daemon has a neighbour.
    let is_remote = |output| parsed(output) != json!([]);
    let with_variables = |words: &str, has_socket: bool| {
        let mut command = floodwall(&local.socket());
        command.envs([("FLOODWALL_URL", &url), ("FLOODWALL_TOKEN_FILE", &token)]);
        if !has_socket {
            command.env_remove("FLOODWALL_SOCKET");
        }
        output_of(command.args(words.split(' ')))
    };
    let list = "neighbor list --json";
    assert!(is_remote(with_variables(list, false)));
    assert!(is_remote(local.command(&format!("{list} {flags}"))));
    assert!(!is_remote(with_variables(
        &format!("{list} {socket}"),
        false
    )));
    expect_error(with_variables(list, true), 2, "are both set");
    expect_error(with_variables("stop", true), 2, "FLOODWALL_URL unset");
    assert!(with_variables("completions bash", true).status.success());
}

#[test]
fn a_wrong_or_expired_token_is_named_as_the_cause() {
    let daemon = ApiDaemon::start("");
    let (brief, deleted) = (daemon.flags("brief --for 1s"), daemon.flags("old"));
    daemon.text("token del old");
    let wrong = "refused the token: the token is wrong";
    expect_error(run(&format!("{deleted} status")), 1, wrong);
    expect_error(feed_exabgp(&deleted), 1, wrong);
    daemon.expect("token list", json!([{"expired": true}]));
    expect_error(run(&format!("{brief} status")), 1, "the token expired at");
}

#[test]
fn tls_needs_a_trusted_certificate_for_the_urls_host() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name).display().to_string();
    let params = |name: &str, is_authority: bool| {
        let mut params = CertificateParams::new([name.into()]).unwrap();
        if is_authority {
            params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        }
        params
    };
    let (key, authority_key) = (KeyPair::generate().unwrap(), KeyPair::generate().unwrap());
    let mut authority = params("authority", true);
    (authority.distinguished_name).push(rcgen::DnType::CommonName, "authority");
    let pem = authority.self_signed(&authority_key).unwrap().pem();
    fs::write(path("authority"), pem).unwrap();
    let issuer = Issuer::new(authority, authority_key);
    let issued = params("localhost", false).signed_by(&key, &issuer);
    fs::write(path("cert"), issued.unwrap().pem()).unwrap();
    fs::write(path("key"), key.serialize_pem()).unwrap();
    let keys = format!("tls-cert = {:?}\ntls-key = {:?}", path("cert"), path("key"));
    // The name `localhost` leads only to this one of loopback's addresses.
    let api = (TcpListener::bind("127.0.0.1:0").and_then(|it| it.local_addr())).unwrap();
    let process = Daemon::start(&format!("[api]\nlisten = '{api}'\n{keys}"));
    let daemon = ApiDaemon { process, api };
    let (port, token) = (daemon.api.port(), daemon.token_file("noc"));
    let status = |origin: &str, system: &str, trusted: Option<&str>| {
        let mut command = command(&format!("status --json --url {origin}:{port}"));
        command.args(["--token-file", &token]);
        command.args(trusted.map(|name| format!("--ca-file={}", path(name))));
        (command.env("SSL_CERT_FILE", path(system))).env_remove("SSL_CERT_DIR");
        output_of(&mut command)
    };
    let (by_name, by_address) = ("https://localhost", "https://127.0.0.1");
    let (unknown, wrong_name) = ("name it in --ca-file", "not for the URL's host");
    parsed(status(by_name, "authority", None));
    parsed(status(by_name, "absent", Some("authority")));
    expect_error(status(by_name, "absent", None), 1, "no root certificates");
    expect_error(status(by_address, "authority", None), 1, wrong_name);
    expect_error(status(by_name, "absent", Some("key")), 2, "no certificates");
    let plain = status("http://localhost", "absent", None);
    expect_error(plain, 1, "begin with https://");

    // This is the kind of certificate that `openssl req -x509` makes.
    let serve = |params: CertificateParams| {
        fs::write(path("cert"), params.self_signed(&key).unwrap().pem()).unwrap();
        daemon.text("reload");
    };
    let mut own = params("127.0.0.1", true);
    serve(own.clone());
    parsed(status(by_address, "absent", Some("cert")));
    expect_error(status(by_name, "absent", Some("cert")), 1, wrong_name);
    expect_error(status(by_address, "authority", None), 1, unknown);
    expect_error(status(by_address, "cert", Some("authority")), 1, unknown);
    own.not_after = date_time_ymd(2001, 1, 1);
    serve(own);
    expect_error(status(by_address, "absent", Some("cert")), 1, "expired");
}

#[test]
fn plain_http_beyond_loopback_works_with_a_warning() {
    if !isolate() {
        return;
    }
    let added = Command::new("ip")
        .args("address add 192.0.2.1/32 dev lo".split(' '))
        .status();
    assert!(added.unwrap().success());
    let api = "192.0.2.1:8179".parse().unwrap();
    let process = Daemon::start(&format!("[api]\nlisten = '{api}'"));
    let daemon = ApiDaemon { process, api };
    let output = run(&format!("{} status --json", daemon.flags("noc")));
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(errors.starts_with("warning: http://192.0.2.1:8179 is plain HTTP"));
    parsed(output);
}

#[test]
fn samples_arrive_over_ipv6_until_the_token_is_deleted() {
    if !isolate() {
        return;
    }
    let api = "[::1]:8179".parse().unwrap();
    let process = Daemon::start(&format!("{LOOPBACK_FILTER}\n[api]\nlisten = '{api}'"));
    let daemon = ApiDaemon { process, api };
    daemon.text_of(&["rule", "add", "dst 127.5.0.1 then drop sample"]);
    let (mut command, lines) = (
        command(&format!("{} samples", daemon.flags("noc"))),
        daemon.path("lines"),
    );
    command.stdout(fs::File::create(&lines).unwrap());
    let child = command.stderr(Stdio::piped()).spawn().unwrap();
    eventually(|| {
        crate::send(1, 1);
        let text = fs::read_to_string(&lines).unwrap();
        ensure(text.contains("127.5.0.1"), text)
    });
    let scoped = daemon.flags("scoped --prefix 127.5.0.0/24");
    let top = run(&format!("{scoped} top"));
    assert!(top.stdout.starts_with(b"Matched "), "{top:?}");
    daemon.text("token del noc");
    expect_error(finish(child), 1, "the token is no longer valid");
}
