//! Tests the limits on one client's wrong tokens, body size, connections and streams.

use std::io::{Read, Write};

use floodwall_testkit::e2e::{HttpClient, ensure, eventually};

use crate::ApiDaemon;

#[test]
fn wrong_tokens_stop_only_new_guesses_from_their_address() {
    let daemon = ApiDaemon::start("");
    let (known, mut new) = (daemon.client("known"), daemon.client("new"));
    let status = |client: &HttpClient| client.get("/api/v1/status").status;
    assert_eq!(status(&known), 200);
    let guesser = HttpClient::new(daemon.api, Some("wrong"));
    assert_eq!(
        guesser.get("/metrics").header("www-authenticate"),
        Some("Bearer")
    );
    assert_eq!([(); 9].map(|()| status(&guesser)), [401; 9]);
    assert_eq!(guesser.get("/metrics").header("retry-after"), Some("60"));
    assert_eq!([&guesser, &new, &known].map(status), [429, 429, 200]);
    new.host = 5;
    assert_eq!(status(&new), 200);
}

#[test]
fn only_apply_takes_a_large_body_and_only_from_a_token() {
    let daemon = ApiDaemon::start("");
    let (nobody, full) = (HttpClient::new(daemon.api, None), daemon.client("full"));
    let status_for_length = |client: &HttpClient, path: &str, megabytes: usize| {
        let rest = format!("Content-Length: {}\r\n\r\n", megabytes << 20);
        client
            .send_raw(&format!("POST /api/v1/{path}"), &rest)
            .status
    };
    assert_eq!(status_for_length(&nobody, "rules/apply", 2), 401);
    assert_eq!(status_for_length(&full, "rules", 2), 413);
    assert_eq!(status_for_length(&full, "rules/apply", 2000), 413);
    let large = format!("# {}\n", "-".repeat(1000)).repeat(3000) + "dst 192.0.2.1 then drop";
    assert_eq!(
        full.request("POST /api/v1/rules/apply?name=large", &large)
            .json()["added"],
        1
    );
}

#[test]
fn connections_and_streams_are_limited_per_client_and_slow_clients_time_out() {
    let daemon = ApiDaemon::start("");
    let (mut greedy, other) = (daemon.client("greedy"), daemon.client("other"));
    let open = |client: &HttpClient| client.get("/api/v1/events");
    let mut streams = Vec::from_iter((0..17).map(|_| open(&greedy)));
    assert_eq!(
        [streams[15].status, streams[16].status, open(&other).status],
        [200, 429, 200]
    );
    streams.clear();
    eventually(|| ensure(open(&greedy).status == 200, "no stream is free"));

    greedy.host = 6;
    let mut idle = Vec::from_iter((0..65).map(|_| greedy.connect()));
    assert_eq!(idle[64].read(&mut [0]).unwrap(), 0);
    idle[0].write_all(b"GET /healthz HTTP/1.1\r\n\r\n").unwrap();
    assert!(
        std::io::read_to_string(&idle[0])
            .unwrap()
            .starts_with("HTTP/1.1 200")
    );
    idle[1]
        .write_all(b"GET /healthz HTTP/1.1\r\nHost: ")
        .unwrap();
    let unfinished = other.send_raw("POST /api/v1/rules", "Content-Length: 9\r\n\r\n{");
    assert_eq!(unfinished.status, 408);
    assert!(
        idle[1..]
            .iter()
            .all(|stream| std::io::read_to_string(stream).is_ok())
    );
}

#[test]
fn a_client_that_sends_all_of_a_refused_request_first_reads_the_refusal() {
    let daemon = ApiDaemon::start("");
    let (nobody, full) = (HttpClient::new(daemon.api, None), daemon.client("full"));
    let body = format!(
        "Content-Length: {}\r\n\r\n{}",
        20 << 20,
        " ".repeat(20 << 20)
    );
    let post = |client: &HttpClient| client.send_raw("POST /api/v1/rules", &body).status;
    assert_eq!([&nobody, &full].map(post), [401, 413]);

    let status_for_head = |size: usize| {
        let header = format!("Padding: {}\r\n\r\n", "x".repeat(size));
        full.send_raw("GET /api/v1/status", &header).status
    };
    let sizes = [32_000, 33_000, 40_000, 20 << 20];
    assert_eq!(sizes.map(status_for_head), [200, 431, 431, 431]);
}
