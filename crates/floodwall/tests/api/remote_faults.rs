//! Tests the client against scripted servers on loopback: proxies, other programs and broken ones.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use floodwall_client::{Client, DaemonUrl, Error, Token};
use floodwall_testkit::e2e::{TIMEOUT, free_address};
use serde_json::json;
use tokio::runtime::{Builder, Runtime};
use tokio::time::timeout;

use crate::remote::{expect_error, parsed, run};

const OK: &str = "HTTP/1.1 200 OK\r\ncontent-type: application/json\r\n";

/// Sends each answer on a connection of its own. Returns the address, and the requests' heads.
fn serve(answers: &[&str]) -> (SocketAddr, mpsc::Receiver<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, (sender, heads)) = (listener.local_addr().unwrap(), mpsc::channel());
    let answers = Vec::from_iter(answers.iter().map(|it| it.to_string()));
    thread::spawn(move || {
        for answer in answers {
            let mut stream = BufReader::new(listener.accept().unwrap().0);
            let (mut head, is_tls) = (String::new(), stream.fill_buf().unwrap()[0] == 22);
            while !is_tls && !head.ends_with("\r\n\r\n") {
                assert_ne!(stream.read_line(&mut head).unwrap(), 0);
            }
            let _ = sender.send(head);
            stream.get_mut().write_all(answer.as_bytes()).unwrap();
        }
    });
    (address, heads)
}

fn client(url: &str) -> Client {
    let (url, token) = (DaemonUrl::parse(url), Token::parse("fw_1"));
    Client::remote(url.unwrap(), token.unwrap(), None)
}

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

fn run_at(url: &str, words: &str) -> std::process::Output {
    let folder = tempfile::tempdir().unwrap();
    let (token, authority) = (folder.path().join("token"), folder.path().join("ca"));
    let issued = rcgen::generate_simple_self_signed([]).unwrap();
    std::fs::write(&authority, issued.cert.pem()).unwrap();
    std::fs::write(&token, "\u{feff}fw_1\r\n").unwrap();
    let mut flags = format!("--url {url} --token-file {}", token.display());
    if url.starts_with("https") {
        flags += &format!(" --ca-file {}", authority.display());
    }
    run(&format!("{flags} {words}"))
}

#[test]
fn an_answer_that_is_not_the_apis_is_an_error() {
    let (elsewhere, followed) = serve(&[""]);
    let redirect = format!("HTTP/1.1 307 Go\r\nlocation: http://{elsewhere}/\r\n\r\n");
    let page = "HTTP/1.1 200 OK\r\ncontent-type: text/html\r\n\r\n<p>";
    for (answer, error) in [
        (&*redirect, "redirects are not followed"),
        (page, "not an answer of floodwall's API"),
        ("HTTP/1.1 404 No\r\n\r\n", "not an answer of floodwall's"),
        ("HTTP/1.1 502 No\r\n\r\n", "answered 502 Bad Gateway"),
        ("HTTP/1.1 200 OK\r\n\r\nhello", "cannot be read"),
        ("SSH-2.0\r\n", "does not answer in HTTP"),
        ("", "gave no answer: the other end closed"),
        (&format!("{OK}content-length: 9\r\n\r\n{{"), "broke"),
    ] {
        let url = format!("http://{}", serve(&[answer]).0);
        expect_error(run_at(&url, "status --json"), 1, error);
    }
    assert!(followed.try_recv().is_err());
    let plain = format!("https://{}", serve(&["HTTP/1.1 400 No\r\n\r\n"]).0);
    expect_error(run_at(&plain, "status"), 1, "does not speak TLS");
    let closed = format!("http://{}", free_address());
    expect_error(run_at(&closed, "status"), 1, "cannot connect");
}

#[test]
fn every_page_is_fetched_under_a_proxys_path() {
    let linked = |path| format!("{OK}link: <{path}>; rel=\"next\"\r\n\r\n[]");
    let (address, heads) = serve(&[
        &linked("/api/v1/neighbors/all/routes?after=1"),
        &linked("/edge1/api/v1/neighbors/all/routes?after=2"),
        &format!("{OK}\r\n[]"),
    ]);
    let output = run_at(
        &format!("http://{address}/edge1/"),
        "neighbor routes all --json",
    );
    assert_eq!(parsed(output), json!([]));
    for query in ["", "?after=1 ", "?after=2 "] {
        let head = heads.try_recv().unwrap();
        let start = format!("GET /edge1/api/v1/neighbors/all/routes{query}");
        assert!(head.starts_with(&start), "{head}");
        assert!(head.contains("\r\nauthorization: Bearer fw_1\r\n"));
        assert!(head.contains(&format!("\r\nhost: {address}\r\n")));
    }
}

#[test]
fn a_streams_end_differs_from_a_break_and_lines_and_bodies_are_bounded() {
    let read = |chunks: &str| {
        let answer = format!("{OK}transfer-encoding: chunked\r\n\r\n{chunks}");
        let client = client(&format!("http://{}", serve(&[&answer]).0));
        runtime().block_on(async {
            let mut lines = client.get_lines("/samples", 4).await.unwrap();
            let mut text = String::new();
            loop {
                match lines.next().await {
                    Ok(Some(line)) => text += &format!("{:?} ", line.0),
                    Ok(None) => return text + "end",
                    Err(Error::NoAnswer(_)) => return text + "broken",
                    Err(error) => return text + &error.to_string(),
                }
            }
        })
    };
    let whole = read("2\r\n12\r\n5\r\n34\n5\n\r\n0\r\n\r\n");
    assert_eq!(whole, r#"b"1234" b"5" end"#);
    assert_eq!(read("2\r\n1\n\r\n"), r#"b"1" broken"#);
    assert!(read("1\r\n1\r\n0\r\n\r\n").ends_with("inside a line"));
    assert!(read("6\r\n12345\n\r\n").ends_with("a line of over 4 bytes"));
    assert!(read("5\r\n12345\r\n").ends_with("a line of over 4 bytes"));

    let address = serve(&[&format!("{OK}\r\n12345")]).0;
    let bounded = client(&format!("http://{address}")).with_max_body(4);
    let error = bounded.get("/status").err().unwrap();
    assert!(error.is_answer() && error.to_string().ends_with("over 4 bytes"));
}

#[test]
fn giving_up_on_a_stalled_server_closes_the_connection() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let client = client(&format!("http://{}", listener.local_addr().unwrap()));
    runtime().block_on(async {
        let request = timeout(Duration::from_millis(200), client.get_async("/status"));
        assert!(request.await.is_err());
        let (mut stream, _) = listener.accept().unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        let rest = tokio::task::spawn_blocking(move || stream.read_to_end(&mut Vec::new()));
        rest.await.unwrap().unwrap();
    });
}

#[test]
fn a_stalled_handshake_ends_the_command() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    expect_error(run_at(&url, "status"), 1, "gave no answer in 10s");
}
