//! Tests `floodwall exabgp` and `POST /exabgp`, with real scripts.

use std::fs::{self, File};
use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::process::Output;

use floodwall_testkit::e2e::{
    ASN, ChildGuard, Daemon, HttpClient, Neighbor, eventually, floodwall, free_address, output_of,
    passive_neighbor,
};
use rustix::process::{Pid, Signal, test_kill_process};
use tempfile::TempDir;

use crate::expect_failure;

const FORM: &str = "Content-Type: application/x-www-form-urlencoded";

fn announce(host: u8) -> String {
    format!(
        "announce flow route {{ match {{ destination 198.18.0.{host}/32; }} then {{ discard; }} }}"
    )
}

fn withdraw(host: u8) -> String {
    format!("withdraw flow route destination 198.18.0.{host}/32")
}

#[track_caller]
fn expect_dropped(daemon: &Daemon, hosts: &[u8]) {
    let row = |host| format!("active local dst 198.18.0.{host} then drop");
    let rows = Vec::from_iter(hosts.iter().map(row));
    daemon.expect_rules(&Vec::from_iter(rows.iter().map(String::as_str)));
}

/// Runs `floodwall exabgp` on these lines, with no line break after the last.
fn run_with_input(socket: &Path, lines: &[&str]) -> Output {
    let mut input = tempfile::NamedTempFile::new().unwrap();
    input.write_all(lines.join("\n").as_bytes()).unwrap();
    let input = input.reopen().unwrap();
    output_of(floodwall(socket).arg("exabgp").stdin(input))
}

pub fn answers(daemon: &Daemon, lines: &[&str]) -> String {
    let printed = String::from_utf8(run_with_input(&daemon.socket(), lines).stdout).unwrap();
    printed.trim_end().replace('\n', " ")
}

/// `floodwall exabgp`, running in the background in its own folder.
pub struct ExabgpCommand {
    process: ChildGuard,
    folder: TempDir,
}

impl ExabgpCommand {
    pub fn start(daemon: &Daemon, words: &[&str]) -> Self {
        let folder = TempDir::new().unwrap();
        let file = |name| File::create(folder.path().join(name)).unwrap();
        let mut command = floodwall(&daemon.socket());
        command.arg("exabgp").args(words).current_dir(&folder);
        let process = ChildGuard::spawn(command.stdout(file("out")).stderr(file("errors")));
        Self { process, folder }
    }

    fn listening(daemon: &Daemon) -> (Self, SocketAddr) {
        let address = free_address();
        let exabgp = Self::start(daemon, &["--listen", &address.to_string()]);
        eventually(|| TcpStream::connect(address).map_err(|error| error.to_string()));
        (exabgp, address)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    #[track_caller]
    fn expect(&self, name: &str, words: &str) -> String {
        eventually(|| match fs::read_to_string(self.path(name)) {
            Ok(text) if text.contains(words) => Ok(text),
            other => Err(format!("{other:?}")),
        })
    }

    fn status(&mut self) -> Option<i32> {
        self.process.exit_status().code()
    }
}

/// Sends a request with exactly these headers, and returns the response's status and body.
fn request(address: SocketAddr, target: &str, headers: &[&str], body: &str) -> (u16, String) {
    let (headers, length) = (headers.join("\r\n"), body.len());
    let rest = format!("{headers}\r\nContent-Length: {length}\r\n\r\n{body}");
    let response = HttpClient::new(address, None).send_raw(target, &rest);
    (response.status, response.text())
}

fn form(commands: &[&str]) -> String {
    let fields = commands.iter().map(|command| ("command", command));
    let mut form = form_urlencoded::Serializer::new(String::new());
    form.extend_pairs(fields).finish()
}

#[test]
fn each_line_gets_its_answer() {
    let daemon = Daemon::start(&passive_neighbor(2, ASN));
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    assert!(
        run_with_input(&daemon.socket(), &[&announce(1)])
            .status
            .success()
    );
    assert_eq!(hex::encode(&neighbor.read_rules(1)[0]), "060120c6120001");

    let too_long = format!("{}{}", announce(4), " ".repeat(200_000));
    let (add, remove) = (announce(3), withdraw(3));
    let (lines, expected): (Vec<_>, Vec<_>) = [
        (
            "announce flow route destination 198.18.0.1/32 rate-limit 1000 \r",
            "done",
        ),
        ("# a comment", "done"),
        ("announce flow nonsense", "error"),
        ("announce route 198.18.0.2/32 next-hop 192.0.2.1", "error"),
        ("withdraw route 198.18.0.2/32", "error"),
        ("announce flow route protocol tcp discard", "error"),
        ("shutdown", "error"),
        (&too_long, "error"),
        (&add, "done"),
        (&remove, "done"),
        (&remove, "done"),
    ]
    .into_iter()
    .unzip();
    assert_eq!(answers(&daemon, &lines), expected.join(" "));
    daemon.expect_rules(&["active local dst 198.18.0.1 then limit 8kbit/s"]);
    daemon.expect_log("announce route 198.18.0.2/32");

    let refused = run_with_input(
        &daemon.socket(),
        &["announce route 198.18.0.2/32 next-hop self"],
    );
    assert_eq!(refused.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&refused.stderr).contains("[blackhole]"));
}

#[test]
fn a_neighbours_rule_is_not_withdrawn() {
    let daemon = Daemon::start(&passive_neighbor(2, ASN));
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    neighbor.announce("dst 198.18.0.1 then drop");
    let listing = ["active 127.0.0.2 dst 198.18.0.1 then drop"];
    daemon.expect_rules(&listing);
    assert_eq!(answers(&daemon, &[&withdraw(1)]), "done");
    daemon.expect_rules(&listing);
}

#[test]
fn a_selector_must_name_every_neighbour_that_would_get_the_rule() {
    let neighbors = [2, 3, 4].map(|host| passive_neighbor(host, ASN)).concat();
    let daemon = Daemon::start(&format!("{neighbors}families = ['ipv4', 'flow6']"));
    let both = "neighbor 127.0.0.2 peer-as 65000, neighbor 127.0.0.3";
    for (selector, command, answer) in [
        ("neighbor 127.0.0.2", announce(1), "error"),
        ("neighbor 127.0.0.9", announce(1), "error"),
        (
            "neighbor 127.0.0.2 peer-as 1, neighbor 127.0.0.3",
            announce(1),
            "error",
        ),
        (both, announce(2), "done"),
        ("neighbor 127.0.0.2", withdraw(2), "error"),
        (both, announce(3), "done"),
        (both, withdraw(3), "done"),
    ] {
        let line = format!("{selector} {command}");
        assert_eq!(answers(&daemon, &[&line]), answer, "{line}");
    }
    expect_dropped(&daemon, &[2]);
}

#[test]
fn a_script_reads_its_answers_and_its_failure_fails_the_command() {
    let daemon = Daemon::start("");
    let script =
        r#"echo "$1"; read a; echo nonsense; read b; echo $a $b >got; printf %s "$2"; exit 3"#;
    let words = ["--", "sh", "-c", script, "sh", &announce(1), &announce(2)];
    let mut exabgp = ExabgpCommand::start(&daemon, &words);
    assert_eq!(exabgp.status(), Some(1));
    exabgp.expect("got", "done error");
    exabgp.expect("errors", "in the middle of a line");
    exabgp.expect("errors", "exit status: 3");
    expect_dropped(&daemon, &[1]);
}

#[test]
fn a_script_that_never_reads_is_not_blocked_and_ends_with_the_command() {
    let daemon = Daemon::start("");
    // The script causes more answers than a pipe holds.
    let script = r#"echo $$ >pid; yes '' | head -n 50000; echo "$1"; exec sleep 600"#;
    let mut exabgp = ExabgpCommand::start(&daemon, &["--", "sh", "-c", script, "sh", &announce(1)]);
    expect_dropped(&daemon, &[1]);
    let script = Pid::from_raw(exabgp.expect("pid", "\n").trim().parse().unwrap()).unwrap();
    exabgp.process.signal(Signal::TERM);
    assert_eq!(exabgp.status(), Some(0));
    assert!(test_kill_process(script).is_err());
}

#[test]
fn a_pipe_outlasts_its_writers_and_the_daemon() {
    let mut daemon = Daemon::start("");
    let exabgp = ExabgpCommand::start(&daemon, &["--pipe", "in"]);
    let pipe = exabgp.path("in");
    let made = eventually(|| fs::metadata(&pipe).map_err(|error| error.to_string()));
    assert!(made.file_type().is_fifo());
    let send = |line: String| fs::write(&pipe, line + "\n").unwrap();
    (1..=3).map(announce).for_each(send);
    exabgp.expect("out", &"done\n".repeat(3));

    daemon.end_with(Signal::KILL);
    [withdraw(2), announce(4)].into_iter().for_each(send);
    exabgp.expect("errors", "commands are waiting");
    daemon.restart();
    exabgp.expect("out", &"done\n".repeat(5));
    expect_dropped(&daemon, &[1, 3, 4]);
}

#[test]
fn forms_carry_one_command_or_several_and_perhaps_json() {
    let daemon = Daemon::start("");
    let (_exabgp, address) = ExabgpCommand::listening(&daemon);
    let post = |target, commands: &[&str]| request(address, target, &[FORM], &form(commands));
    let exafs = serde_json::json!({"author": "noc", "source": "UI", "command": announce(1)});
    assert_eq!(
        post("POST /", &[&exafs.to_string()]),
        (200, "done\n".into())
    );
    assert_eq!(daemon.json("rule list")[0]["comment"], "noc via UI");

    let two = format!("{}\r\n{}\n", announce(2), announce(3));
    let answer = post("POST /exabgp", &[&two, &withdraw(2)]);
    assert_eq!(answer, (200, "done\n".repeat(3)));
    let (status, problem) = post("POST /", &["nonsense", &announce(4)]);
    assert!(status == 400 && problem.contains("command 1"), "{problem}");
    assert_eq!(
        post("POST /", &["announce flow route protocol tcp discard"]).0,
        422
    );
    assert_eq!(post("POST /", &["{\"author\": 1}"]).0, 400);
    assert_eq!(post("POST /", &[]).0, 400);
    assert_eq!(
        request(address, "POST /", &[FORM], &"x".repeat(20 << 20)).0,
        413
    );

    let part = "--b\r\nContent-Disposition: form-data; name=\"command\"\r\n\r\n";
    let body = format!("{part}{}\r\n--b--\r\n", announce(5));
    let kind = "Content-Type: multipart/form-data; boundary=b";
    assert_eq!(request(address, "POST /", &[kind], &body).0, 200);
    expect_dropped(&daemon, &[1, 3, 4, 5]);
}

#[test]
fn the_listener_serves_no_web_page_and_no_other_route() {
    let daemon = Daemon::start("");
    let (_exabgp, address) = ExabgpCommand::listening(&daemon);
    for (target, header, status) in [
        ("POST /", "Origin: https://example.com", 403),
        ("POST /", "Origin: null", 403),
        ("POST /", "Sec-Fetch-Site: same-origin", 403),
        ("POST /", "Host: localhost.example.com:5000", 403),
        ("GET /exabgp", "Host: localhost", 405),
        ("POST /api/v1/stop", "Host: localhost", 404),
    ] {
        let answer = request(address, target, &[FORM, header], &form(&[&announce(1)]));
        assert_eq!(answer.0, status, "{target} {header}");
    }
    for host in [
        "Host: localhost:5000",
        "Host: [::1]:5000",
        "Host: 127.0.0.1",
    ] {
        let answer = request(address, "POST /", &[FORM, host], &form(&[&announce(2)]));
        assert_eq!(answer.0, 200, "{host}");
    }
    expect_dropped(&daemon, &[2]);
}

#[test]
fn startup_errors_name_their_cause() {
    let folder = TempDir::new().unwrap();
    let socket = folder.path().join("socket");
    expect_failure(
        run_with_input(&socket, &[&announce(1)]),
        1,
        "no daemon answers",
    );
    fs::write(folder.path().join("plain"), "").unwrap();
    for (words, cause) in [
        (["--listen", "192.0.2.1:5000"], "must be on loopback"),
        (["--pipe", "plain"], "not a pipe"),
        (["--", "./absent"], "cannot run"),
    ] {
        let mut command = floodwall(&socket);
        command.current_dir(folder.path()).arg("exabgp").args(words);
        expect_failure(output_of(&mut command), 2, cause);
    }
}
