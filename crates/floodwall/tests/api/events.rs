//! Tests the stream of server-sent events.

use serde_json::json;

use crate::Served;

#[test]
fn changes_and_sessions_are_told_and_a_reader_resumes_where_it_left_off() {
    let served = Served::start("");
    let reader = served.holder("reader --read-only");
    let mut events = reader.get("/api/v1/events");
    assert_eq!(events.header("content-type"), Some("text/event-stream"));
    let (_, start, _) = events.event();
    let mut told = Vec::new();
    let mut expect = |kind: &str| {
        let (name, id, data) = events.event();
        assert_eq!(
            (&*name, id, &data["event"]),
            ("message", data["id"].as_i64(), &json!(kind))
        );
        told.push((name, id, data));
    };
    served.text("rule add dst 192.0.2.1 then drop");
    expect("added");
    let neighbor = served.neighbor();
    expect("session-up");
    drop(neighbor);
    expect("session-down");

    let resume = |id: &str| {
        let header = format!("Last-Event-ID: {id}\r\n\r\n");
        reader.send(reader.connect(), "GET /api/v1/events?after=0", &header)
    };
    let mut again = resume(&start.unwrap().to_string());
    served.text("rule del dst 192.0.2.1");
    expect("deleted");
    assert_eq!(again.event().1, start);
    assert_eq!([(); 4].map(|()| again.event()), &told[..]);

    // A stream cannot resume from another store's id, and the client is told so.
    let mut lost = resume("99999");
    assert_eq!(lost.event().0, "ready");
    assert_eq!(lost.event(), ("behind".into(), None, json!({"lost": true})));
    assert_eq!(resume("soon").status, 400);
    served.text("stop");
    assert_eq!(again.text().trim(), "");
}

#[test]
fn a_reader_that_falls_behind_is_told_and_then_misses_nothing() {
    let served = Served::start("");
    let full = served.holder("full");
    let mut events = full.get("/api/v1/events");
    let mut last = events.event().1.unwrap();
    // The name makes each entry long, so that the events far exceed the socket buffers.
    let name = "n".repeat(2000);
    for file in 0..9 {
        let rule = |host| format!("dst 10.{file}.{}.{} then drop\n", host / 256, host % 256);
        let route = format!("POST /api/v1/rules/apply?show=0&name={file}{name}");
        full.ask(&route, &String::from_iter((0..1000).map(rule)))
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
