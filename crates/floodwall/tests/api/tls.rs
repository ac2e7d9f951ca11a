//! Tests HTTPS, and reloading the keys under `[api]`.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use floodwall_testkit::e2e::{Daemon, client_builder, free_address};
use reqwest::Certificate;
use serde_json::json;

use crate::ApiDaemon;

/// Writes a new self-signed certificate and its key, and returns the certificate.
fn write_certificate(certificate: &Path, key: &Path) -> Certificate {
    let issued = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    fs::write(certificate, issued.cert.pem()).unwrap();
    fs::write(key, issued.signing_key.serialize_pem()).unwrap();
    Certificate::from_der(issued.cert.der()).unwrap()
}

/// Returns whether a client that trusts only `root` gets the status.
fn is_served(api: SocketAddr, secret: &str, root: &Certificate) -> bool {
    let client = client_builder().tls_certs_only([root.clone()]);
    let client = client.resolve("localhost", api).build().unwrap();
    let url = format!("https://localhost:{}/api/v1/status", api.port());
    match client.get(url).bearer_auth(secret).send() {
        Err(error) if error.is_connect() => false,
        response => response.unwrap().status() == 200,
    }
}

#[test]
fn a_reload_applies_a_new_certificate_and_never_a_broken_one() {
    let folder = tempfile::tempdir().unwrap();
    let [certificate, key, spare] = ["cert", "key", "spare"].map(|name| folder.path().join(name));
    let first = write_certificate(&certificate, &key);
    let daemon = ApiDaemon::start(&format!("tls-cert = {certificate:?}\ntls-key = {key:?}"));
    let secret = daemon.client("noc").secret.unwrap();
    let is_served = |root: &Certificate| is_served(daemon.api, &secret, root);
    assert!(is_served(&first));
    let second = write_certificate(&certificate, &key);
    assert!(!is_served(&second));
    daemon.text("reload");
    assert!(is_served(&second) && !is_served(&first));

    let expect_refusal = |cause: &str| {
        let errors = String::from_utf8(daemon.command("reload").stderr).unwrap();
        assert!(errors.contains(cause) && is_served(&second), "{errors}");
    };
    write_certificate(&certificate, &spare);
    expect_refusal("is not the key of the first certificate");
    fs::write(&key, "").unwrap();
    expect_refusal("no unencrypted private key");
    fs::write(&certificate, "hello").unwrap();
    expect_refusal("no certificates");
    daemon.rewrite(&format!(
        "[api]\nlisten = '{}'\ntls-key = 'key'",
        daemon.api
    ));
    expect_refusal("needs `tls-cert` too");

    // A move to a plain HTTP address needs a restart. Until then, the old address must keep TLS.
    daemon.rewrite(&format!("[api]\nlisten = '{}'", free_address()));
    assert_eq!(
        daemon.json("reload")["needs_restart"],
        json!(["[api] listen"])
    );
    assert!(is_served(&second));
}

#[test]
fn plain_http_is_warned_of_only_off_loopback() {
    assert!(!ApiDaemon::start("").log().contains("plain HTTP"));
    if floodwall_testkit::host::isolate() {
        let daemon = Daemon::start("[api]\nlisten = '0.0.0.0:8179'");
        daemon.expect_log("the API at 0.0.0.0:8179 is plain HTTP");
    }
}
