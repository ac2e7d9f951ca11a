//! Checks a transcript: commands, each with the output that it should print.

use crate::block::Block;
use crate::host::Host;
use crate::support::eventually;

/// Retries each command until its output matches the block, since a rule may still be on its way.
pub fn follow(block: &Block, host: &Host) {
    for step in format!("\n{}", block.text).split("\n$ ").skip(1) {
        let (command, shown) = step.split_once('\n').unwrap_or((step, ""));
        let expected = match shown.starts_with("error:") {
            true => 2,
            false => block.status,
        };
        let mut first = None;
        eventually(|| {
            let (status, printed) = host.run(command);
            if status == Some(expected) && fits(shown, &printed, block.is_abridged) {
                return Ok(());
            }
            let (place, first) = (&block.place, first.get_or_insert(printed.clone()));
            Err(format!(
                "{place}: `{command}` printed\n{first}\nand at last, with status {status:?},\n{printed}"
            ))
        });
    }
}

fn fits(shown: &str, printed: &str, is_abridged: bool) -> bool {
    if is_abridged {
        let mut printed = printed.lines().map(essence);
        (shown.lines().map(essence)).all(|line| printed.any(|it| it == line))
    } else {
        essence(shown) == essence(printed)
    }
}

/// Removes spacing from the text, and replaces every time with the same word.
fn essence(text: &str) -> String {
    let is_time = |word: &str| humantime::parse_rfc3339(word.trim_end_matches(';')).is_ok();
    let words = text.split_whitespace();
    (words.map(|word| if is_time(word) { "TIME" } else { word })).collect()
}

#[test]
fn only_spacing_and_times_may_differ() {
    let printed = "a  1\nuntil 2031-01-01T00:00:00.000Z\nb\n";
    assert!(fits(
        "a 1\nuntil 2030-01-31T12:10:00.000Z\nb",
        printed,
        false
    ));
    assert!(!fits("a 1\nb", printed, false));
    assert!(fits("a 1\nb", printed, true));
    assert!(!fits("b\na 1", printed, true));
    assert!(!fits("a 2", printed, true));
}
