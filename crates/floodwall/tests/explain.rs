//! Tests `explain`, `replay` and `suggest` through the binary, on files and on a daemon's rules.

use std::io::{Read, Write};
use std::process::{Output, Stdio};

use floodwall_testkit::e2e::{ASN, Daemon, Neighbor, capture, floodwall, passive_neighbor};
use rustix::pty::{self, OpenptFlags};
use serde_json::{Value, json};
use tempfile::TempDir;

const NTP: &str = "src 198.51.100.7 dst 192.0.2.1 proto udp sport 123 dport 4000 length 468";

/// Returns a pcap in which nine packets in ten are NTP reflection.
fn attack() -> Vec<u8> {
    capture::udp_to_victim(10_000, |number| match number % 10 {
        0 => (number as u16 + 2000, 100),
        _ => (123, 468),
    })
}

/// A folder with `attack.pcap`, `usual.pcap` and `rules`.
struct WorkFolder(TempDir);

impl WorkFolder {
    fn with(rules: &str) -> Self {
        let folder = Self(TempDir::new().unwrap());
        folder.write("attack.pcap", &attack());
        folder.write("usual.pcap", &capture::normal_traffic());
        folder.write("rules", rules.as_bytes());
        folder
    }

    fn write(&self, name: &str, bytes: &[u8]) {
        std::fs::write(self.0.path().join(name), bytes).unwrap();
    }

    fn run(&self, words: &str, input: &[u8]) -> Output {
        let mut child = (floodwall(&self.0.path().join("none")).args(words.split(' ')))
            .current_dir(&self.0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        child.stdin.take().unwrap().write_all(input).unwrap();
        child.wait_with_output().unwrap()
    }

    /// Runs a command that must succeed with `--json`, and returns its output and its warnings.
    fn json(&self, words: &str, input: &[u8]) -> (Value, String) {
        let output = self.run(&format!("{words} --json"), input);
        assert!(output.status.success(), "{output:?}");
        let warnings = String::from_utf8(output.stderr).unwrap();
        (serde_json::from_slice(&output.stdout).unwrap(), warnings)
    }
}

fn counts(replayed: &Value) -> Value {
    json!([replayed["packets"], replayed["passed"], replayed["dropped"]])
}

#[test]
fn a_broad_rule_in_another_dialect_is_explained_with_a_warning() {
    let folder =
        WorkFolder::with("gobgp global rib -a ipv4-flowspec add match protocol udp then discard");
    let (found, warnings) = folder.json(&format!("explain --rules rules {NTP}"), b"");
    assert_eq!(
        [&found["verdict"], &found["rules"][0]["role"]],
        ["drop", "decides"]
    );
    assert!(
        warnings.contains("line 1") && warnings.contains("broad"),
        "{warnings}"
    );
}

#[test]
fn a_field_that_is_left_out_is_named_if_it_matters() {
    let rule = "dst 192.0.2.1 sport 123 length >=400 dscp 1 then drop";
    let daemon = Daemon::start("");
    daemon.text(&format!("rule add {rule}"));
    let packet = "explain dst 192.0.2.1 proto udp sport";
    let text = daemon.text(&format!("{packet} 123"));
    let line = "depends on  length, dscp, which you left out: the verdict can be drop or pass";
    assert!(text.contains(line), "{text}");
    assert!(!daemon.text(&format!("{packet} 53")).contains("depends"));
}

#[test]
fn a_capture_is_split_into_what_passed_and_what_was_dropped() {
    let folder = WorkFolder::with("sport 123 then drop");
    let (all, warnings) = folder.json(
        "replay rules - --write-passed p --write-dropped d",
        &attack(),
    );
    assert_eq!(
        (counts(&all), warnings.as_str()),
        (json!([1000, 100, 900]), "")
    );
    assert_eq!(all["rules"][0]["bytes"], 900 * 468);
    assert_eq!(
        counts(&folder.json("replay rules p", b"").0),
        json!([100, 100, 0])
    );
    assert_eq!(
        counts(&folder.json("replay rules d", b"").0),
        json!([900, 0, 900])
    );

    let (part, warnings) = folder.json("replay rules -", attack().split_last().unwrap().1);
    assert_eq!(counts(&part), json!([999, 100, 899]));
    assert!(part["incomplete"].is_string() && warnings.contains("cut off"));
}

#[test]
fn bad_input_is_named_and_overwrites_nothing() {
    let folder = WorkFolder::with("sport 123 then drop");
    for (words, cause) in [
        (
            "replay rules attack.pcap --write-passed ./attack.pcap",
            "named twice",
        ),
        (
            "replay rules attack.pcap --write-dropped rules",
            "named twice",
        ),
        (
            "replay rules attack.pcap --write-passed new --write-dropped ./new",
            "named twice",
        ),
        (
            "replay rules rules --write-passed attack.pcap",
            "not a pcap",
        ),
        ("replay - -", "only one"),
        ("replay attack.pcap rules", "attack.pcap is a capture"),
        ("check attack.pcap", "attack.pcap is a capture"),
        ("replay rules attack.pcap --vrf blue", "needs -c FILE"),
        (
            "suggest attack.pcap --baseline rules",
            "the baseline: it is not a pcap",
        ),
        ("explain --rules rules src 192.0.2.1", "needs `dst`"),
    ] {
        let output = folder.run(words, b"");
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(2) && errors.contains(cause),
            "{words}: {errors}"
        );
    }
    assert_eq!(
        counts(&folder.json("replay rules attack.pcap", b"").0),
        json!([1000, 100, 900])
    );
}

#[test]
fn a_suggestion_is_a_file_of_rules_that_does_what_it_says() {
    let folder = WorkFolder::with("");
    let (found, _) = folder.json("suggest - --baseline usual.pcap", &attack());
    assert_eq!(
        [
            &found["rules"][0]["attack"]["share"],
            &found["baseline"]["share"]
        ],
        [0.9, 0.0]
    );
    let text = folder
        .run("suggest attack.pcap --baseline usual.pcap", b"")
        .stdout;
    assert_eq!(
        folder.json("replay - attack.pcap", &text).0["dropped"],
        found["attack"]["dropped"]
    );
}

#[test]
fn the_daemon_knows_its_guard_and_the_rules_that_it_does_not_use() {
    let guard = "[guard]\nprotect = ['dst 192.0.2.1 proto udp dport 4001-4009']\n";
    let daemon = Daemon::start(&(passive_neighbor(2, ASN) + guard));
    let mut neighbor = Neighbor::dial(daemon.address, 2, ASN);
    let rules = [
        "dst 192.0.2.1 sport 123 then drop",
        "dst 127.0.0.0/8 src 127.0.0.2 then drop",
        "proto udp then drop",
        "dst 192.0.2.1 sport 53 then drop",
    ];
    rules.iter().for_each(|rule| neighbor.announce(rule));
    daemon.expect(
        "rule list",
        json!([{"state": "active"}, {"state": "active"}, {"state": "active"}, {"state": "invalid"}]),
    );

    let found = daemon.json(&format!("explain {NTP}"));
    assert_eq!(
        [&found["verdict"], &found["rules"][0]["from"]],
        ["drop", "127.0.0.2"]
    );
    assert_eq!(
        [
            &found["inactive"][0]["rule"],
            &found["inactive"][0]["state"]
        ],
        [rules[2], "invalid"]
    );
    assert_eq!(found["near_misses"][0]["failed"], "sport");

    let (address, port) = (daemon.address.ip(), daemon.address.port());
    let session = format!("explain src 127.0.0.2 dst {address} proto tcp sport 9 dport {port}");
    let found = daemon.json(&session);
    assert_eq!(
        [&found["verdict"], &found["rules"][0]["role"]],
        ["pass", "unreached"]
    );
    assert!(daemon.text(&session).contains("the guard, which protects"));
    assert_eq!(daemon.command("explain src 1").status.code(), Some(2));

    let path = daemon.path("attack.pcap");
    std::fs::write(&path, attack()).unwrap();
    assert_eq!(
        counts(&daemon.json(&format!("replay {}", path.display()))),
        json!([1000, 109, 891])
    );
}

#[test]
fn a_vrf_has_the_vpn_rules_that_it_imports_and_no_others() {
    let vrf = |name, rd| format!("[[vrf]]\nname = '{name}'\nrd = '1:{rd}'\nimport = ['9:{rd}']\n");
    let daemon = Daemon::start(&(vrf("blue", 1) + &vrf("red", 2)));
    let rules = [
        "rd 1:1 dst 192.0.2.1 sport 123 then drop route-target 9:1",
        "rd 1:2 dst 192.0.2.1 sport 123 then accept route-target 9:2",
        "dst 192.0.2.1 then drop",
    ];
    for rule in rules {
        daemon.text(&format!("rule add {rule}"));
    }
    let folder = WorkFolder::with(&rules.join("\n"));
    let (socket, config) = (daemon.socket(), daemon.config_file());
    for (source, file, option) in [
        (format!("--socket {}", socket.display()), "", ""),
        (
            format!("-c {}", config.display()),
            " rules",
            " --rules rules",
        ),
    ] {
        for (vrf, verdict, dropped) in [
            ("", "drop", 1000),
            (" --vrf blue", "drop", 900),
            (" --vrf red", "pass", 0),
        ] {
            let (found, _) = folder.json(&format!("explain {source}{option}{vrf} {NTP}"), b"");
            let states = [0, 1].map(|at| &found["inactive"][at]["state"]);
            assert!(
                found["verdict"] == verdict && states == ["elsewhere"; 2],
                "{found}"
            );
            let (replayed, _) =
                folder.json(&format!("replay {source}{vrf}{file} attack.pcap"), b"");
            assert_eq!(replayed["dropped"], dropped, "{source}{vrf}");
        }
        let output = folder.run(&format!("explain {source}{option} --vrf green {NTP}"), b"");
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(2) && errors.contains("blue"),
            "{errors}"
        );
    }
}

#[test]
fn a_terminal_shows_how_far_a_replay_has_come() {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let terminal = pty::openpt(flags).unwrap();
    pty::unlockpt(&terminal).unwrap();
    let folder = WorkFolder::with("sport 123 then drop");
    let output = floodwall(&folder.0.path().join("none"))
        .args(["replay", "rules", "attack.pcap", "--json"])
        .current_dir(&folder.0)
        .env("TERM", "xterm")
        .stderr(pty::ioctl_tiocgptpeer(&terminal, flags).unwrap())
        .output()
        .unwrap();
    let replayed = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(counts(&replayed), json!([1000, 100, 900]));
    let mut shown = Vec::new();
    // Reading ends with an error once the other side is closed.
    let _ = std::fs::File::from(terminal).read_to_end(&mut shown);
    let shown = String::from_utf8_lossy(&shown);
    let total = format!("/{:.2} KiB", attack().len() as f64 / 1024.0);
    assert!(
        shown.contains(&total) && shown.ends_with("\x1b[2K"),
        "{shown:?}"
    );
}
