//! Opens the state folder that release 0.1.0 wrote. The script `write-fixture` made it.

use std::fs;
use std::path::Path;

use floodwall_testkit::e2e::{Daemon, HttpClient, free_address};
use serde_json::json;

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/upgrade/0.1.0");

fn read(name: &str) -> String {
    fs::read_to_string(Path::new(FIXTURE).join(name)).unwrap()
}

#[test]
fn the_first_releases_state_opens_whole() {
    let api = free_address();
    let mut daemon = Daemon::start(&format!("[api]\nlisten = '{api}'"));
    daemon.stop();
    fs::remove_dir_all(daemon.path("state")).unwrap();
    fs::create_dir(daemon.path("state")).unwrap();
    for file in fs::read_dir(Path::new(FIXTURE).join("state")).unwrap() {
        let file = file.unwrap();
        fs::copy(file.path(), daemon.path("state").join(file.file_name())).unwrap();
    }
    daemon.restart();

    for (command, file) in [
        ("rule list", "rules.json"),
        ("token list", "tokens.json"),
        ("log --actor socket", "log.json"),
    ] {
        daemon.expect(command, serde_json::from_str(&read(file)).unwrap());
    }
    let customer = HttpClient::new(api, Some(read("acme.token").trim()));
    let visible = customer.get("/api/v1/rules").json();
    assert_eq!(visible.as_array().map(Vec::len), Some(1));
    daemon.text("rule del proto gre");
    daemon.expect("status", json!({"store_problem": null}));

    // A migrated rule is the operator's hold, and the migrated table has room for other holders.
    fs::write(daemon.path("list"), "192.0.2.2").unwrap();
    let list = daemon.path("list").display().to_string();
    let each = "dst {} tcp-flags syn then drop";
    daemon.text_of(&["rule", "apply", &list, "--name", "a", "--each", each]);
    daemon.stop();
    daemon.restart();
    daemon.expect(
        "rule list --file a",
        json!([{"holders": ["operator", "list a"]}]),
    );
}
