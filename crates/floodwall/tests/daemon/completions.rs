//! Tests `completions`.

use std::process::Command;

use floodwall_testkit::e2e::{binary, output_of};

use crate::expect_failure;

/// Returns what bash offers for the last word of `line`, once it has loaded the script.
fn offers(line: &str) -> String {
    let script = r#"source <("$0" completions bash)
        read -ra spec <<<"$(complete -p floodwall | sed 's/.*-F //')"
        COMP_WORDS=(floodwall "$@") COMP_CWORD=$#
        "${spec[0]}" floodwall "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
        echo "${COMPREPLY[*]}""#;
    let mut bash = Command::new("bash");
    let output = output_of(
        bash.args(["--norc", "-c", script])
            .arg(binary())
            .args(line.split(' ')),
    );
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{output:?}"
    );
    String::from_utf8(output.stdout).unwrap().trim().into()
}

#[test]
fn bash_loads_the_script_and_completes_commands_and_flags() {
    assert_eq!(offers("nei"), "neighbor");
    assert_eq!(offers("neighbor dis"), "disable");
    assert_eq!(offers("reload --d"), "--dry-run");
    assert_eq!(offers("completions f"), "fish");
}

#[test]
fn each_shell_gets_its_own_script_with_no_daemon() {
    let run = |words: &[&str]| output_of(Command::new(binary()).arg("completions").args(words));
    for (shell, start) in [
        ("zsh", "#compdef floodwall"),
        ("fish", "complete -c floodwall"),
    ] {
        let answer: serde_json::Value =
            serde_json::from_slice(&run(&[shell, "--json"]).stdout).unwrap();
        assert!(answer["shell"] == shell && answer["script"].as_str().unwrap().contains(start));
    }
    expect_failure(run(&["csh"]), 2, "possible values: bash");
}
