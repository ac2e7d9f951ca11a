use std::time::{Duration, Instant, UNIX_EPOCH};
use std::{fs, thread};

use base64::prelude::{BASE64_STANDARD, Engine};
use floodwall_testkit::e2e::{ASN, Daemon, passive_neighbor};
use ring::hmac;
use rustix::process::Signal;
use serde_json::{Value, json};

use super::server::Server;
use super::{connect, expect_metrics, test};
use crate::expect_failure;

fn neighbors(hosts: impl IntoIterator<Item = u8>) -> String {
    String::from_iter(hosts.into_iter().map(|host| passive_neighbor(host, ASN)))
}

/// Returns a notification's event and its neighbour's address.
fn summary(body: Value) -> String {
    let parts = [&body["event"], &body["neighbor"]["address"]];
    parts.map(|it| it.as_str().unwrap()).join(" ")
}

#[test]
fn a_lost_session_and_its_return_are_posted_signed_and_cannot_ping_a_channel() {
    let server = Server::plain();
    let daemon = Daemon::start(&format!(
        "{}description = '<!here> @all & [a](b)'\n{}secret = 'whsec_c2VzYW1l'\nauthorization = 'Bearer sesame'",
        neighbors([3, 2]),
        server.table("chat")
    ));
    // A neighbour that an operator disables is not lost.
    let _disabled = connect(&daemon, 3);
    daemon.text("neighbor disable 127.0.0.3");
    connect(&daemon, 2).cease();

    let request = server.next();
    let header = |name: &str| request.headers[name].clone();
    assert_eq!(request.line, "POST /sesame?x=1 HTTP/1.1");
    assert_eq!(header("host"), format!("127.0.0.1:{}", server.port));
    assert_eq!(header("content-type"), "application/json");
    assert_eq!(header("authorization"), "Bearer sesame");
    let (id, time) = (header("webhook-id"), header("webhook-timestamp"));
    let now = UNIX_EPOCH.elapsed().unwrap().as_secs();
    assert!(now.abs_diff(time.parse().unwrap()) < 60);
    let tag = BASE64_STANDARD.decode(header("webhook-signature").strip_prefix("v1,").unwrap());
    let key = hmac::Key::new(hmac::HMAC_SHA256, b"sesame");
    let signed = format!("{id}.{time}.{}", request.body);
    hmac::verify(&key, signed.as_bytes(), &tag.unwrap()).unwrap();

    let body = request.answer("204 No Content");
    assert_eq!(
        (&body["id"], &body["router_id"]),
        (&json!(id), &json!("192.0.2.1"))
    );
    assert_eq!(body["neighbor"]["description"], "<!here> @all & [a](b)");
    let text = body["text"].as_str().unwrap();
    let escaped =
        "(AS 65000, &lt;!here&gt; @\u{200b}all &amp; [a]\u{200b}(b)) is down: the neighbour sent";
    assert!(text.contains(escaped), "{text}");
    assert_eq!(summary(body), "session-down 127.0.0.2");
    let _back = connect(&daemon, 2);
    assert_eq!(summary(server.accept()), "session-up 127.0.0.2");
}

#[test]
fn messages_are_retried_in_order_and_a_silent_target_delays_no_other() {
    let (silent, busy) = (Server::plain(), Server::plain());
    let tables = format!(
        "{}timeout = '50s'\n{}",
        silent.table("silent"),
        busy.table("busy")
    );
    let mut daemon = Daemon::start(&(neighbors(2..=4) + &tables));
    connect(&daemon, 2).cease();
    let _unanswered = silent.next();
    let (request, start) = (busy.next(), Instant::now());
    let first = request.answer("429 Too Many Requests\r\nRetry-After: 2");
    connect(&daemon, 3).cease();
    let second = busy.next();
    assert!(start.elapsed() >= Duration::from_secs(2));
    drop(second);
    assert_eq!(busy.accept(), first);

    // Neither a refusal nor a redirect is tried again, and they hold up nothing.
    let elsewhere = Server::plain();
    let moved = format!(
        "307 Moved\r\nLocation: http://127.0.0.1:{}/",
        elsewhere.port
    );
    assert_eq!(
        summary(busy.next().answer(&moved)),
        "session-down 127.0.0.3"
    );
    connect(&daemon, 4).cease();
    assert_eq!(
        summary(busy.next().answer("404 Not Found")),
        "session-down 127.0.0.4"
    );
    expect_metrics(
        &daemon,
        &[
            r#"notifications_total{target="busy",outcome="delivered"} 1"#,
            r#"notifications_total{target="busy",outcome="failed"} 2"#,
            r#"notification_errors_total{target="busy"} 4"#,
            r#"notifications_queued{target="silent"} 3"#,
        ],
    );
    assert!(elsewhere.requests.try_recv().is_err());
    assert!(daemon.end_with(Signal::TERM).success());
    daemon.expect_log("notify busy: session-down is given up: the server answered 404 Not Found");
    daemon.expect_log("notify silent: the daemon is stopping, so its queue of 3 is not delivered");
    assert!(!daemon.log().contains("sesame"), "{}", daemon.log());
}

#[test]
fn what_is_over_the_rate_is_counted_and_summed_up() {
    let server = Server::plain();
    let daemon = Daemon::start(&(neighbors(2..=6) + &server.table("chat") + "max-per-minute = 2"));
    drop(Vec::from_iter((2..=6).map(|host| connect(&daemon, host))));
    let bodies = [(); 3].map(|()| server.accept());
    let events = bodies
        .each_ref()
        .map(|body| body["event"].as_str().unwrap());
    assert_eq!(events, ["session-down", "session-down", "left-out"]);
    assert_eq!(bodies[2]["left_out"], json!({"session-down": 3}));
    let left_out = r#"notifications_total{target="chat",outcome="left-out"} 3"#;
    expect_metrics(&daemon, &[left_out]);
    daemon.expect_log("notify chat: there are too many notifications");
}

#[test]
fn a_reload_adds_and_removes_targets_and_sends_a_queue_to_its_new_url() {
    let (old, new, head) = (Server::plain(), Server::plain(), neighbors([2]));
    let daemon = Daemon::start(&head);
    expect_failure(daemon.command("notify test"), 2, "has no [[notify]]");
    daemon.rewrite(&format!("{head}[[notify]]\nurl-file = 'url'"));
    let reload_with = |server: &Server| {
        let url = format!("http://localhost:{}\n", server.port);
        fs::write(daemon.path("url"), url).unwrap();
        assert_eq!(daemon.json("reload")["needs_restart"], json!([]));
    };
    reload_with(&old);
    expect_failure(daemon.command("notify test x"), 2, "only notify-1");
    connect(&daemon, 2).cease();
    let refused = old.next().answer("503 Busy\r\nRetry-After: 500");
    daemon.expect_log("will be tried again: the server answered 503");
    reload_with(&new);
    assert_eq!(new.accept(), refused);

    daemon.rewrite(&format!("{head}[[notify]]\ncommand = '/bin/true'"));
    let needs_restart = &daemon.json("reload")["needs_restart"];
    assert_eq!(*needs_restart, json!(["[[notify]] command"]));
    // The webhook of that name goes on until the restart.
    thread::scope(|scope| {
        scope.spawn(|| assert_eq!(test(&daemon, "notify-1"), "delivered"));
        new.accept();
    });
    daemon.rewrite(&head);
    daemon.text("reload");
    expect_failure(daemon.command("notify test"), 2, "has no [[notify]]");
}

#[test]
fn https_trusts_the_systems_roots_or_else_only_the_ca_file() {
    let ((server, ours), (_, other)) = (Server::with_tls(), Server::with_tls());
    let (silent, mut daemon) = (Server::plain(), Daemon::start(""));
    fs::write(daemon.path("ours"), ours).unwrap();
    fs::write(daemon.path("other"), other).unwrap();
    let table = |name: &str, host: &str, more: &str| {
        let url = format!("https://{host}:{}/sesame", server.port);
        format!("[[notify]]\nname = '{name}'\nurl = '{url}'\n{more}\n")
    };
    let tables = [
        table("system", "localhost", ""),
        table("private", "localhost", "ca-file = 'ours'"),
        table("stranger", "localhost", "ca-file = 'other'"),
        table("address", "127.0.0.1", "ca-file = 'ours'"),
        silent.table("silent") + "timeout = 1",
    ];
    daemon.rewrite(&tables.concat());
    thread::spawn(move || {
        for request in server.requests {
            request.answer("200 OK");
        }
    });
    let unknown = "the server's certificate is from an unknown authority: name it in `ca-file`";
    for (roots, outcome) in [("other", unknown), ("ours", "delivered")] {
        let roots = daemon.path(roots);
        daemon.stop();
        daemon.restart_with(|command| _ = command.env("SSL_CERT_FILE", roots));
        assert_eq!(test(&daemon, "system"), outcome);
        assert_eq!(test(&daemon, "private"), "delivered");
        assert_eq!(test(&daemon, "stranger"), unknown);
    }
    let all = daemon.command("notify test");
    assert_eq!(all.status.code(), Some(1));
    let lines = [
        "private delivered",
        "address failed: the server's certificate is not for the URL's host",
        "silent failed: there was no answer in 1s",
    ];
    crate::expect_lines(&String::from_utf8_lossy(&all.stdout), &lines);
}
