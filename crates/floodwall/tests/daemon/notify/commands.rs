use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use floodwall_testkit::e2e::{ASN, Daemon, ensure, eventually, passive_neighbor};
use floodwall_testkit::host::{children, isolate};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{connect, expect_metrics, test};

/// A folder in which scripts leave what they saw.
struct Scripts(TempDir);

impl Scripts {
    fn new() -> Self {
        let folder = TempDir::new().unwrap();
        fs::set_permissions(&folder, PermissionsExt::from_mode(0o777)).unwrap();
        Self(folder)
    }

    /// Returns a `[[notify]]` table that runs `script` in the folder. More keys may follow.
    fn table(&self, name: &str, script: &str) -> String {
        let script = format!("cd \"$0\"; {script}");
        let words = json!(["/bin/sh", "-c", script, self.0.path(), "$HOME; *"]);
        format!("[[notify]]\nname = '{name}'\ncommand = {words}\n")
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap_or_default()
    }
}

fn has_ended(process: &str) -> Result<(), String> {
    let stat = fs::read_to_string(format!("/proc/{}/stat", process.trim())).unwrap_or_default();
    ensure(stat.is_empty() || stat.contains(") Z"), stat)
}

#[test]
fn a_command_gets_the_json_and_a_few_variables_and_is_run_again_only_if_it_asks() {
    let scripts = Scripts::new();
    let script =
        r#"cat >> input; env > env; echo "$1" > word; [ -e ran ] || { touch ran; exit 75; }"#;
    let daemon = Daemon::start(&format!(
        "{}description = '<a>'\n{}{}",
        passive_neighbor(2, ASN),
        scripts.table("patient", script),
        scripts.table("broken", "echo first >&2; echo 'no \x1broute' >&2; exit 3"),
    ));
    connect(&daemon, 2).cease();
    expect_metrics(
        &daemon,
        &[
            r#"notifications_total{target="patient",outcome="delivered"} 1"#,
            r#"notifications_total{target="broken",outcome="failed"} 1"#,
            r#"notification_errors_total{target="broken"} 1"#,
        ],
    );
    daemon.expect_log(r"is given up: /bin/sh exited with status 3: no \u{1b}route");
    let input = scripts.read("input");
    let (first, second) = input.trim().split_once('\n').unwrap();
    assert_eq!(first, second);
    let body: Value = serde_json::from_str(first).unwrap();
    assert_eq!(body["neighbor"]["asn"], ASN);
    assert_eq!(scripts.read("word"), "$HOME; *\n");

    let env = scripts.read("env");
    let expected = [
        "FLOODWALL_EVENT=session-down\n".into(),
        "FLOODWALL_NEIGHBOR=127.0.0.2\n".into(),
        format!("FLOODWALL_ID={}\n", body["id"].as_str().unwrap()),
        format!("FLOODWALL_SOCKET={}\n", daemon.socket().display()),
        "neighbour 127.0.0.2 (AS 65000, <a>) is down".into(),
    ];
    assert!(expected.iter().all(|part| env.contains(part)), "{env}");
    let known = ["FLOODWALL_", "PATH=", "PWD=", "OLDPWD=", "SHLVL=", "_="];
    let is_known = |line: &str| known.iter().any(|start| line.starts_with(start));
    assert!(env.lines().all(is_known), "{env}");
}

#[test]
fn a_slow_command_is_killed_with_its_children_and_a_reload_can_change_a_command() {
    let scripts = Scripts::new();
    let slow = scripts.table("slow", "sleep 100 & echo $! > child; yes >&2") + "timeout = 2\n";
    let mut daemon = Daemon::start(&slow);
    assert!(test(&daemon, "slow").starts_with("/bin/sh was killed after 2s"));
    eventually(|| has_ended(&scripts.read("child")));

    let missing = "[[notify]]\nname = 'missing'\ncommand = '/absent'\n";
    daemon.rewrite(&(scripts.table("new", "true") + missing));
    assert_eq!(daemon.json("reload")["needs_restart"], json!([]));
    assert_eq!(test(&daemon, "new"), "delivered");
    assert!(test(&daemon, "missing").starts_with("cannot run /absent: No such file"));
    // The runner goes by the file, and not by what the daemon says.
    daemon.rewrite("");
    assert!(test(&daemon, "new").contains("does not find this command in the configuration"));

    let processes = children(daemon.id());
    daemon.end_with(rustix::process::Signal::KILL);
    eventually(|| (processes.iter()).try_for_each(|process| has_ended(&process.to_string())));
}

#[test]
fn a_command_runs_as_the_user_and_inherits_no_capability_descriptor_or_blocked_signal() {
    if !isolate() {
        return;
    }
    let (scripts, mut daemon) = (Scripts::new(), Daemon::start(""));
    daemon.stop();
    for folder in ["state", "run"] {
        fs::remove_dir_all(daemon.path(folder)).unwrap();
    }
    fs::set_permissions(daemon.path(""), PermissionsExt::from_mode(0o755)).unwrap();
    // A shell would unblock signals itself.
    let copy = scripts.0.path().join("status");
    let status = json!(["/bin/cp", "/proc/self/status", copy]);
    let descriptors = scripts.table("descriptors", "exec ls /proc/self/fd > descriptors");
    daemon.rewrite(&format!(
        "user = 'nobody'\n{descriptors}[[notify]]\ncommand = {status}"
    ));
    let mut wrapper = Command::new("sh");
    wrapper.args(["-c", r#"exec "$0" "$@" 7</dev/null"#]);
    daemon.restart_through(wrapper);
    daemon.text("notify test");
    // The fourth is the folder that `ls` reads.
    assert_eq!(scripts.read("descriptors"), "0\n1\n2\n3\n");
    let status = scripts.read("status");
    let empty = ["CapInh", "CapPrm", "CapEff", "CapBnd", "CapAmb", "SigBlk"];
    let empty = empty.map(|key| format!("{key}: 0000000000000000"));
    crate::expect_lines(&status, &empty.each_ref().map(String::as_str));
    crate::expect_lines(&status, &["Uid: 65534 65534 65534 65534", "NoNewPrivs: 1"]);
}

#[test]
fn a_file_that_the_daemon_can_write_gives_the_runner_no_new_command() {
    let scripts = Scripts::new();
    let mut daemon = Daemon::start(&scripts.table("page", "echo old > ran"));
    daemon.stop();
    fs::rename(daemon.config_file(), daemon.path("state/config")).unwrap();
    std::os::unix::fs::symlink("state/config", daemon.config_file()).unwrap();
    daemon.restart();
    daemon.expect_log("is in `state-dir`, where the daemon can write");
    daemon.rewrite(&scripts.table("page", "echo new > ran"));
    assert_eq!(
        daemon.json("reload")["needs_restart"],
        json!(["[[notify]] command"])
    );
    assert_eq!(test(&daemon, "page"), "delivered");
    assert_eq!(scripts.read("ran"), "old\n");
}

#[test]
fn the_status_tells_of_a_runner_that_has_died() {
    let scripts = Scripts::new();
    let daemon = Daemon::start(&scripts.table("page", "echo $PPID > runner"));
    assert_eq!(test(&daemon, "page"), "delivered");
    assert_eq!(daemon.json("status")["notify_problem"], Value::Null);
    let runner = rustix::process::Pid::from_raw(scripts.read("runner").trim().parse().unwrap());
    rustix::process::kill_process(runner.unwrap(), rustix::process::Signal::KILL).unwrap();
    eventually(|| {
        let status = daemon.text("status");
        ensure(status.contains("the command runner has died"), status)
    });
}
