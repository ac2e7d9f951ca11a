//! Tests the limits on one client's wrong tokens, body size, connections, streams and requests.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixListener;
use std::process::Command;

use floodwall_testkit::e2e::{HttpClient, HttpResponse, ensure, eventually};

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
    assert_eq!(streams[16].header("retry-after"), Some("1"));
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

#[test]
fn a_token_over_a_quota_gets_429_with_retry_after_and_nobody_else_does() {
    let daemon = ApiDaemon::start("[limits]\ntoken-requests = 4\ntoken-changes = 1\n");
    let (greedy, other) = (daemon.client("greedy"), daemon.client("other"));
    let add = |client: &HttpClient, host: u8| {
        let body = format!(r#"{{"rule": "dst 192.0.2.{host} then drop"}}"#);
        client.request("POST /api/v1/rules", &body)
    };
    let assert_refused = |response: HttpResponse, key: &str, longest: u64| {
        let seconds = response.header("retry-after").unwrap().parse().unwrap();
        assert!(response.status == 429 && (1..=longest).contains(&seconds));
        assert!(response.text().contains(key));
    };
    assert_eq!(add(&greedy, 1).status, 201);
    assert_refused(add(&greedy, 2), "[limits] token-changes", 60);
    let identity = || greedy.get("/api/v1/identity");
    assert_eq!([identity().status, identity().status], [200; 2]);
    assert_refused(identity(), "[limits] token-requests", 15);

    assert_eq!(add(&other, 3).status, 201);
    for host in 4..9 {
        daemon.text(&format!("rule add dst 192.0.2.{host} then drop"));
    }
    assert_eq!(daemon.json("status")["rules"]["active"], 7);
    let metrics = other.get("/metrics").text();
    for line in [
        r#"token_quota_used_total{token="greedy",quota="requests"} 4"#,
        r#"token_quota_exceeded_total{token="greedy",quota="changes"} 1"#,
    ] {
        assert!(metrics.contains(line), "{metrics}");
    }
    let document = other.get("/api/v1/openapi.json").json();
    let responses = &document["paths"]["/api/v1/rules"]["post"]["responses"];
    assert!(responses["429"]["headers"]["Retry-After"].is_object());
}

#[test]
fn a_command_waits_out_a_short_429_and_reports_a_long_one() {
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("socket");
    let listener = UnixListener::bind(&socket).unwrap();
    let problem = r#"{"title": "", "status": 429, "detail": "it is over its quota"}"#;
    let answers = [(429, 1, problem), (200, 0, "[]"), (429, 3600, problem)];
    let server = std::thread::spawn(move || {
        for (status, seconds, body) in answers {
            let (mut stream, _) = listener.accept().unwrap();
            let lines = BufReader::new(&stream).lines();
            lines.map(Result::unwrap).find(String::is_empty);
            let head =
                format!("HTTP/1.1 {status} -\r\nConnection: close\r\nRetry-After: {seconds}");
            write!(
                stream,
                "{head}\r\nContent-Length: {}\r\n\r\n{body}",
                body.len()
            )
            .unwrap();
        }
    });
    let list = || {
        let mut command = Command::new(env!("CARGO_BIN_EXE_floodwall"));
        command.arg("--socket").arg(&socket).args(["rule", "list"]);
        command.output().unwrap()
    };
    assert_eq!(list().stdout, b"No rules.\n");
    let refused = list();
    assert_eq!(refused.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&refused.stderr).contains("it is over its quota"));
    server.join().unwrap();
}
