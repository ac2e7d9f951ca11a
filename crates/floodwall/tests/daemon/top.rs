//! Tests `floodwall top` on a real pseudo-terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::net::UdpSocket;
use std::process::Stdio;

use floodwall_testkit::e2e::{ChildGuard, Daemon, LOOPBACK_FILTER, eventually, floodwall};
use floodwall_testkit::host;
use rustix::process::Signal;
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{self, Winsize};
use serde_json::Value;

const COMMENT: &str = "\x1b]0;x\x07\u{9b}2J\u{202e}!";
const SHOWN: &str = r"# \u{1b}]0;x\u{7}\u{9b}2J\u{202e}!";

/// A running `floodwall top`, and the master side of its terminal.
struct Top {
    process: ChildGuard,
    terminal: File,
    modes: String,
    written: Vec<u8>,
}

impl Top {
    fn start(daemon: &Daemon, has_keys: bool) -> Self {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let terminal = File::from(pty::openpt(flags).unwrap());
        pty::unlockpt(&terminal).unwrap();
        rustix::io::ioctl_fionbio(&terminal, true).unwrap();
        let end = || Stdio::from(pty::ioctl_tiocgptpeer(&terminal, flags).unwrap());
        let modes = modes(&terminal);
        let mut command = floodwall(&daemon.socket());
        command.arg("top").env("TERM", "xterm").stdout(end());
        let process =
            ChildGuard::spawn(command.stdin(if has_keys { end() } else { Stdio::null() }));
        Self {
            process,
            terminal,
            modes,
            written: Vec::new(),
        }
    }

    fn resize(&self, ws_col: u16, ws_row: u16) {
        let size = Winsize {
            ws_col,
            ws_row,
            ws_xpixel: 0,
            ws_ypixel: 0,
        };
        termios::tcsetwinsize(&self.terminal, size).unwrap();
        // The kernel sends SIGWINCH only to processes whose controlling terminal this is.
        self.process.signal(Signal::WINCH);
    }

    fn written(&mut self) -> String {
        // Reading always ends in an error: either no data is ready, or the other side is closed.
        let _ = self.terminal.read_to_end(&mut self.written);
        String::from_utf8_lossy(&self.written).into()
    }

    /// Waits for a screen for which `holds` is true, and returns it.
    #[track_caller]
    fn expect(&mut self, mut holds: impl FnMut(&str) -> bool) -> String {
        eventually(|| {
            let written = self.written();
            let (_, frame) = written.rsplit_once("\x1b[H").ok_or(written.clone())?;
            let screen = (frame.replace("\x1b[K", "").replace("\x1b[J", "")).replace('\r', "");
            match frame.contains("\x1b[J") && holds(&screen) {
                true => Ok(screen),
                false => Err(screen),
            }
        })
    }

    #[track_caller]
    fn expect_clean_exit(&mut self) {
        let status = eventually(|| {
            let written = self.written();
            self.process.0.try_wait().unwrap().ok_or(written)
        });
        let written = self.written();
        assert!(status.success() && written.starts_with("\x1b[?1049h"));
        assert!(
            written.ends_with("\x1b[?7h\x1b[?25h\x1b[?1049l"),
            "{written:?}"
        );
        assert_eq!(modes(&self.terminal), self.modes);
    }
}

fn modes(terminal: &File) -> String {
    format!("{:?}", termios::tcgetattr(terminal).unwrap())
}

fn is_harmless(text: &str) -> bool {
    !text.contains(['\x1b', '\x07', '\u{9b}', '\u{202e}'])
}

#[test]
fn top_follows_the_traffic_the_window_and_the_daemon() {
    if !host::isolate() {
        return;
    }
    let mut daemon = Daemon::start(LOOPBACK_FILTER);
    daemon.text(&format!(
        "rule add dst 127.5.0.1 then drop --comment {COMMENT}"
    ));
    let mut top = Top::start(&daemon, true);
    top.expect(|screen| screen.contains("No rule has matched"));

    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let is_busy = |screen: &str| {
        socket.send_to(&[0; 72], "127.5.0.1:4000").unwrap();
        screen.contains("█  active  dst 127.5.0.1 then drop")
            && screen.contains(SHOWN)
            && !screen.contains("Dropped 0 pps")
    };
    let screen = top.expect(is_busy);
    assert!(is_harmless(&screen), "{screen:?}");

    let (text, json) = (daemon.text("top"), daemon.text("top --json"));
    assert!(text.starts_with("Passed ") && text.contains(&format!("then drop  {SHOWN}")));
    assert!(
        is_harmless(&text) && is_harmless(&json),
        "{text:?} {json:?}"
    );
    let json: Value = serde_json::from_str(&json).unwrap();
    assert_eq!(json["rules"][0]["comment"], COMMENT);

    top.resize(30, 6);
    top.expect(|screen| {
        screen.ends_with('…')
            && screen.lines().count() == 6
            && screen.lines().all(|line| line.chars().count() <= 30)
    });
    top.resize(130, 20);
    daemon.stop();
    top.expect(|screen| screen.starts_with("Lost the daemon") && !screen.contains("pps"));
    assert_eq!(daemon.command("top").status.code(), Some(1));
    daemon.restart();
    top.expect(|screen| screen.starts_with("Passed "));
    top.terminal.write_all(b"xq").unwrap();
    top.expect_clean_exit();
}

#[test]
fn every_way_to_exit_restores_the_terminal() {
    let daemon = Daemon::start("");
    let start = |has_keys| {
        let mut top = Top::start(&daemon, has_keys);
        top.expect(|screen| screen == "This daemon filters no interface.");
        assert_eq!(modes(&top.terminal) != top.modes, has_keys);
        top
    };
    for (signal, has_keys) in [
        (Signal::TERM, true),
        (Signal::HUP, true),
        (Signal::QUIT, true),
        (Signal::INT, false),
    ] {
        let mut top = start(has_keys);
        top.process.signal(signal);
        top.expect_clean_exit();
    }
    // The keys must still work while the daemon hangs.
    let mut top = start(true);
    daemon.signal(Signal::STOP);
    top.expect(|screen| screen.contains("no answer"));
    top.terminal.write_all(b"\x03").unwrap();
    top.expect_clean_exit();
}
