//! Tests HTTPS, and reloading the keys under `[api]`.

use std::fs;
use std::path::Path;

use serde_json::json;
use tokio_rustls::rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::Served;
use crate::http::Caller;
use crate::support::daemon::free_address;

/// Writes a new self-signed certificate and its key, and returns the certificate.
fn issue(certificate: &Path, key: &Path) -> ClientConfig {
    let issued = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    fs::write(certificate, issued.cert.pem()).unwrap();
    fs::write(key, issued.signing_key.serialize_pem()).unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(issued.cert.der().clone()).unwrap();
    #[expect(deprecated, reason = "the daemon has only ring too")]
    let builder = ClientConfig::builder();
    builder.with_root_certificates(roots).with_no_client_auth()
}

fn is_served(caller: &Caller, client: &ClientConfig) -> bool {
    let name = "localhost".try_into().unwrap();
    let mut session = ClientConnection::new(client.clone().into(), name).unwrap();
    let mut stream = caller.connect();
    session.complete_io(&mut stream).is_ok()
        && caller
            .send(
                StreamOwned::new(session, stream),
                "GET /api/v1/status",
                "\r\n",
            )
            .status
            == 200
}

#[test]
fn a_reload_takes_up_a_new_certificate_and_never_a_broken_one() {
    let folder = tempfile::tempdir().unwrap();
    let [certificate, key, spare] = ["cert", "key", "spare"].map(|name| folder.path().join(name));
    let first = issue(&certificate, &key);
    let served = Served::start(&format!("tls-cert = {certificate:?}\ntls-key = {key:?}"));
    let caller = served.holder("noc");
    assert!(is_served(&caller, &first));
    let second = issue(&certificate, &key);
    assert!(!is_served(&caller, &second));
    served.text("reload");
    assert!(is_served(&caller, &second) && !is_served(&caller, &first));

    let expect_refusal = |cause: &str| {
        let errors = String::from_utf8(served.command("reload").stderr).unwrap();
        assert!(
            errors.contains(cause) && is_served(&caller, &second),
            "{errors}"
        );
    };
    issue(&certificate, &spare);
    expect_refusal("is not the key of the first certificate");
    fs::write(&key, "").unwrap();
    expect_refusal("no unencrypted private key");
    fs::write(&certificate, "hello").unwrap();
    expect_refusal("no certificates");
    served.rewrite(&format!(
        "[api]\nlisten = '{}'\ntls-key = 'key'",
        served.api
    ));
    expect_refusal("needs `tls-cert` too");

    // A move to a plain HTTP address needs a restart. Until then, the old address must keep TLS.
    served.rewrite(&format!("[api]\nlisten = '{}'", free_address()));
    assert_eq!(
        served.json("reload")["needs_restart"],
        json!(["[api] listen"])
    );
    assert!(is_served(&caller, &second));
}

#[test]
fn plain_http_is_warned_of_only_off_loopback() {
    assert!(!Served::start("").log().contains("plain HTTP"));
    if floodwall_testkit::host::isolate() {
        let daemon = crate::Daemon::start("[api]\nlisten = '0.0.0.0:8179'");
        daemon.expect_log("the API at 0.0.0.0:8179 is plain HTTP");
    }
}
