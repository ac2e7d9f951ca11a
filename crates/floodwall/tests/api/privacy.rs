//! Tests file permissions, and that no output leaks a secret or a terminal control code.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use floodwall_testkit::e2e::{ASN, Daemon, HttpClient, passive_neighbor};
use nix::sched::{CloneFlags, unshare};
use rustix::process::{Signal, umask};

use crate::ApiDaemon;

fn mode(path: &Path) -> u32 {
    path.metadata().unwrap().permissions().mode() & 0o777
}

fn state_files(daemon: &Daemon) -> impl Iterator<Item = std::path::PathBuf> {
    (fs::read_dir(daemon.path("state")).unwrap()).map(|entry| entry.unwrap().path())
}

#[test]
fn state_and_socket_are_closed_to_others_whatever_the_umask() {
    // Gives this thread its own umask.
    unshare(CloneFlags::CLONE_FS).unwrap();
    umask(0.into());
    let mut daemon = Daemon::start("");
    daemon.text("token add detector");
    let modes = ["run", "run/socket", "state"].map(|name| mode(&daemon.path(name)));
    assert_eq!(modes, [0o755, 0o660, 0o750]);
    let modes = |daemon: &Daemon| Vec::from_iter(state_files(daemon).map(|path| mode(&path)));
    assert_eq!(modes(&daemon), [0o640; 3]);

    // Makes the files readable by all, as those restored from a backup may be.
    daemon.end_with(Signal::KILL);
    for path in state_files(&daemon) {
        fs::set_permissions(path, Permissions::from_mode(0o644)).unwrap();
    }
    daemon.restart();
    assert_eq!(modes(&daemon), [0o640; 3]);
}

#[test]
fn no_log_response_or_file_leaks_a_secret() {
    const PASSWORD: &str = "sesame";
    let with_neighbor = |line: &str| format!("{}{line}\n", passive_neighbor(3, ASN));
    let daemon = ApiDaemon::start(&with_neighbor("password = 'sesame-1'"));
    let (client, mut printed) = (daemon.client("detector"), String::new());
    let token = client.secret.clone().unwrap();
    let issued = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let key = issued.signing_key.serialize_pem();
    let key_line = key.lines().nth(2).unwrap();
    for (name, text) in [
        ("cert", issued.cert.pem()),
        ("key", key.clone()),
        ("torn", key.replace(key_line, &format!("{key_line}!"))),
        ("joined", key.replace('\n', " ")),
        ("two", "sesame-2\nsesame-3".into()),
    ] {
        fs::write(daemon.path(name), text).unwrap();
    }

    let mut run = |words: &str| {
        let output = daemon.command(words);
        printed += &String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        output.status.success()
    };
    let tls = |cert: &str, key: &str| format!("[api]\ntls-cert = '{cert}'\ntls-key = {key}");
    let check = format!("run --check -c {}", daemon.config_file().display());
    for invalid in [
        with_neighbor("password = sesame-4"),
        with_neighbor("password = 'sesame-5' port = 1"),
        with_neighbor("pasword = 'sesame-6'"),
        with_neighbor("password-file = 'two'"),
        with_neighbor("password-file = 'sesame-7'"),
        tls("cert", "'torn'"),
        tls("cert", "'joined'"),
        tls("key", "'cert'"),
        tls("cert", &format!("{key:?}")),
        tls("cert", &format!("'''\n{key}'''")),
        tls("cert", &format!("'{}'", key.replace('\n', " "))),
        tls("cert", &key),
    ] {
        daemon.rewrite(&invalid);
        assert!(!run("reload") && !run(&check), "{invalid}");
    }
    let api = format!("[api]\nlisten = '{}'\n", daemon.api);
    daemon.rewrite(&(with_neighbor("password = 'sesame-8'") + &api));
    for words in ["reload", "status", "neighbor show 127.0.0.3", "token list"] {
        assert!(run(words) && run(&format!("{words} --json")), "{words}");
    }
    // Giving the secret in place of the name is an easy mistake.
    assert!(!run(&format!("token del {token}")));
    let unknown = HttpClient::new(daemon.api, Some(&format!("{token}0")));
    printed += &unknown.get("/api/v1/status").text();
    for path in ["status", "neighbors", "neighbors/127.0.0.3", "log"] {
        printed += &client.get(&format!("/api/v1/{path}")).json().to_string();
    }
    printed += &(client.get("/metrics").text() + &daemon.log());
    for path in state_files(&daemon) {
        printed += &String::from_utf8_lossy(&fs::read(path).unwrap());
    }
    for secret in [PASSWORD, &token[3..], key_line] {
        let leak = printed.lines().find(|line| line.contains(secret));
        assert_eq!(leak, None);
    }
}

#[test]
fn no_command_lets_a_customers_comment_act_on_the_terminal() {
    const CONTROLS: [char; 4] = ['\x1b', '\x7f', '\u{9b}', '\u{202e}'];
    let daemon = ApiDaemon::start("");
    let (rule, comment) = ("dst 10.0.0.1 then drop", String::from_iter(CONTROLS) + "2J");
    let body = serde_json::json!({"rule": rule, "comment": comment}).to_string();
    let customer = daemon.client("customer --prefix 10.0.0.0/8");
    let added = customer.request("POST /api/v1/rules", &body).json();
    for words in [
        "log",
        "rule list",
        &format!("rule show {}", added["id"].as_str().unwrap()),
        &format!("rule add {rule} --dry-run"),
        &format!("rule add {rule}"),
        &format!("run --check -c {comment}"),
    ] {
        for form in ["", " --json"] {
            let output = daemon.command(&format!("{words}{form}"));
            let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
            assert!(
                printed.contains("2J") && !printed.contains(CONTROLS),
                "{printed:?}"
            );
        }
    }
    assert_eq!(daemon.json("rule list")[0]["comment"], comment);
}
