//! Finds the shell syntax around a command for ExaBGP or FastNetMon, which is no part of the rule.

use floodwall_syntax::parsing::{is_line_break, lines, offset_in, trim};

use crate::tokens::{closing_quotes, program_name, split_string, words};

/// Returns the parts to blank, in order, if the line `command` passes a rule to another program.
///
/// `rest` runs from the start of `command` to the end of the file, as quotes can span lines.
pub(super) fn find_wrapping<'a>(command: &'a str, rest: &'a str) -> Option<Vec<&'a str>> {
    let mut words = words(command).peekable();
    let mut program = program_name(words.next()?);
    if matches!(program, "sudo" | "docker" | "podman" | "kubectl") {
        let is_plain = |word: &&str| !word.contains(['#', ';', '&', '|']);
        let mut names = words.by_ref().take_while(is_plain).map(program_name);
        program = names
            .find(|name| name.starts_with("exabgp") && name.ends_with("cli") || *name == "fcli")?;
    }
    match program {
        "exabgpcli" | "exabgp-cli" => {
            while let Some(option) = words.next_if(|word| word.starts_with('-')) {
                words.next_if(|_| matches!(option, "-e" | "--env" | "--root" | "--pipename"));
            }
            let (client, arguments) = rest.split_at(offset_in(rest, words.next()?));
            Some([vec![client], quoting(arguments)].concat())
        }
        "echo" | "printf" | "curl" | "fcli" => around_quoted_rule(program, command, rest),
        _ => None,
    }
}

/// Returns the quotes and backslashes that the shell removes from the arguments that start `text`.
///
/// The last part is empty and marks their end, so that their lines are not read again.
fn quoting(text: &str) -> Vec<&str> {
    let (mut found, mut closing) = (Vec::new(), None::<&[char]>);
    let (mut characters, mut end) = (text.char_indices().peekable(), text.len());
    while let Some((at, next)) = characters.next() {
        let is_quoting = match (next, closing) {
            ('\\', _) => {
                let escaped = characters.next().map(|(_, escaped)| escaped);
                characters.next_if(|&(_, next)| escaped == Some('\r') && next == '\n');
                escaped.is_some_and(|escaped| ";{}[]<>&!*".contains(escaped))
            }
            (_, Some(quotes)) => closing.take_if(|_| quotes.contains(&next)).is_some(),
            // The shell prompts for each further line of a command.
            ('>', _) if text[..at].ends_with(is_line_break) => text[at..].starts_with("> "),
            (_, None) if next == '#' || is_line_break(next) => {
                end = at;
                break;
            }
            (_, None) => {
                closing = closing_quotes(next);
                closing.is_some()
            }
        };
        found.extend(is_quoting.then(|| &text[at..at + next.len_utf8()]));
    }
    found.push(&text[end..end]);
    found
}

/// Returns what comes before and after the one quoted argument that holds a rule.
fn around_quoted_rule<'a>(program: &str, command: &str, rest: &'a str) -> Option<Vec<&'a str>> {
    let (start, closing) = command.char_indices().find_map(|(at, next)| {
        let closing = closing_quotes(next).filter(|quotes| quotes.contains(&next))?;
        let inside = &command[at + next.len_utf8()..];
        let inside = inside.strip_prefix("command=").unwrap_or(inside);
        let starts: &[&str] = match program {
            "fcli" => &["{"],
            _ => &["announce ", "withdraw ", "neighbor "],
        };
        let starts_rule = starts.iter().any(|start| inside.starts_with(start));
        starts_rule.then(|| (offset_in(command, inside), closing))
    })?;
    let (before, inside) = rest.split_at(start);
    let (rule, after) = split_string(inside, closing, false)?;
    let tail = lines(after).next()?;
    // Anything else after the quote could add to the rule, and so stays to cause an error.
    let is_whole = match program {
        "fcli" => words(before).any(|word| word == "set") && trim(tail).is_empty(),
        "curl" => tail.is_empty() || tail.starts_with(' '),
        _ => trim(tail).is_empty() || trim(tail).starts_with(['>', '|']),
    };
    let is_alone = !tail.contains("flow ");
    let after = &inside[rule.len()..offset_in(inside, tail) + tail.len()];
    (is_whole && is_alone && (program == "fcli" || rule.contains("flow")))
        .then(|| vec![before, after])
}
