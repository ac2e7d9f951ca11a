//! Tests tokens that expire.

use serde_json::json;

use crate::ApiDaemon;

#[test]
fn an_expired_token_is_refused_and_its_open_stream_is_told() {
    let mut daemon = ApiDaemon::start("");
    let (lasting, brief) = (
        daemon.client("lasting --for 90d"),
        daemon.client("brief --for 3s"),
    );
    let mut events = brief.get("/api/v1/events");
    assert_eq!(events.event().0, "ready");
    let (name, _, problem) = events.event();
    assert_eq!((&*name, &*events.text()), ("expired", ""));

    let tokens = daemon.expect("token list", json!([{"expired": true}, {"expired": false}]));
    let time = tokens[0]["expires"].as_str().unwrap();
    let message = format!("the token expired at {time}");
    assert_eq!(problem["detail"], message);
    assert!(
        daemon
            .text("token list")
            .contains(&format!("{time} (expired)"))
    );
    let entries = daemon.json("log --event token-added");
    assert!(
        entries[1]["detail"]
            .as_str()
            .unwrap()
            .ends_with(&format!("until {time}"))
    );

    daemon.process.stop();
    daemon.process.restart();
    // More tries than wrong tokens are allowed, as these must not lock the address out.
    for _ in 0..12 {
        let response = brief.get("/api/v1/rules");
        assert_eq!(response.status, 401);
        assert!(response.text().contains(&message));
    }
    assert_eq!(lasting.get("/api/v1/rules").status, 200);
    daemon.expect("token list", tokens);
}

#[test]
fn a_bad_lifetime_makes_no_token() {
    let daemon = ApiDaemon::start("");
    for (time, cause) in [
        ("0s", "from 1 second"),
        ("11years", "to 10 years"),
        ("soon", "not a length of time"),
    ] {
        let output = daemon.command(&format!("token add brief --for {time}"));
        assert_eq!(output.status.code(), Some(2));
        assert!(String::from_utf8(output.stderr).unwrap().contains(cause));
    }
    daemon.client("plain");
    daemon.expect(
        "token list",
        json!([{"name": "plain", "expires": null, "expired": false}]),
    );
}

#[test]
fn commands_that_wait_for_the_quota_end_with_their_token() {
    let tables = "[limits]\ntoken-changes = 6\n[blackhole]\nprefixes = ['198.18.0.0/24']\n";
    let daemon = ApiDaemon::start(tables);
    let client = daemon.client("leaked");
    let prefixes = String::from_iter((1..=7).map(|host| format!(" 198.18.0.{host}/32")));
    let command = format!("command=announce attributes next-hop self nlri{prefixes}");
    let sender = std::thread::spawn(move || client.request("POST /exabgp", &command).status);
    let admitted = json!([{}, {}, {}, {}, {}, {}]);
    daemon.expect("blackhole list", admitted.clone());
    daemon.text("token del leaked");
    assert_eq!(sender.join().unwrap(), 401);
    daemon.expect("blackhole list", admitted);
}
