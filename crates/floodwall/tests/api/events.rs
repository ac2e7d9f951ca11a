//! Tests the stream of server-sent events.

use serde_json::json;

use crate::ApiDaemon;

#[test]
fn rule_and_session_events_are_streamed_and_a_reader_can_resume() {
    let daemon = ApiDaemon::start("");
    let reader = daemon.client("reader --read-only");
    let mut events = reader.get("/api/v1/events");
    assert_eq!(events.header("content-type"), Some("text/event-stream"));
    let (_, start, _) = events.event();
    let mut received = Vec::new();
    let mut expect = |kind: &str| {
        let (name, id, data) = events.event();
        assert_eq!(
            (&*name, id, &data["event"]),
            ("message", data["id"].as_i64(), &json!(kind))
        );
        received.push((name, id, data));
    };
    daemon.text("rule add dst 192.0.2.1 then drop");
    expect("added");
    let neighbor = daemon.neighbor();
    expect("session-up");
    drop(neighbor);
    expect("session-down");

    let resume =
        |id: &str| reader.request_with("GET /api/v1/events?after=0", &[("Last-Event-ID", id)], "");
    let mut again = resume(&start.unwrap().to_string());
    daemon.text("rule del dst 192.0.2.1");
    expect("deleted");
    assert_eq!(again.event().1, start);
    assert_eq!([(); 4].map(|()| again.event()), &received[..]);

    // A stream cannot resume from another store's id, and the client is told so.
    let mut lost = resume("99999");
    assert_eq!(lost.event().0, "ready");
    assert_eq!(lost.event(), ("behind".into(), None, json!({"lost": true})));
    assert_eq!(resume("soon").status, 400);
    daemon.text("stop");
    assert_eq!(again.text().trim(), "");
}

#[test]
fn a_reader_that_falls_behind_is_told_and_then_misses_nothing() {
    let daemon = ApiDaemon::start("");
    let full = daemon.client("full");
    let mut events = full.get("/api/v1/events");
    let mut last = events.event().1.unwrap();
    // The name makes each entry long, so that the events far exceed the socket buffers.
    let name = "n".repeat(2000);
    for file in 0..9 {
        let rule = |host| format!("dst 10.{file}.{}.{} then drop\n", host / 256, host % 256);
        let route = format!("POST /api/v1/rules/apply?show=0&name={file}{name}");
        full.request(&route, &String::from_iter((0..1000).map(rule)))
            .json();
    }
    let newest = full.get("/api/v1/log?limit=1").json()[0]["id"]
        .as_i64()
        .unwrap();
    let mut notices = Vec::new();
    while last < newest {
        match events.event() {
            (_, Some(id), _) => assert_eq!(std::mem::replace(&mut last, id) + 1, id),
            (name, None, data) => notices.push((name, data)),
        }
    }
    assert_eq!(notices, [("behind".into(), json!({"lost": false}))]);
}
