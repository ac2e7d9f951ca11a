//! Recognises the prompts of shells and routers, and the other marks that a terminal adds.

use std::borrow::Cow;

use floodwall_syntax::parsing::{is_space, trim};

use crate::tokens::{program_name, words};

/// The longest prompt, in bytes.
const MAX_PROMPT: usize = 200;

/// A prompt without a user name looks like other text, so one of these must follow it.
const PROGRAMS: [&str; 16] = [
    "birdc",
    "cat",
    "commit",
    "configure",
    "curl",
    "deactivate",
    "delete",
    "docker",
    "echo",
    "edit",
    "exabgpcli",
    "fcli",
    "gobgp",
    "set",
    "show",
    "sudo",
];

/// Returns the prompt that starts `line`, up to its sign. `last` is the previous prompt, if any.
pub(super) fn find_prompt<'a>(line: &'a str, last: &str) -> Option<&'a str> {
    let head = &line[..line.floor_char_boundary(MAX_PROMPT)];
    let (at, sign) = head.match_indices(['$', '#', '%', '>', '❯']).next()?;
    let (prompt, command) = line.split_at(at + sign.len());
    let stands_alone = command.chars().next().is_none_or(is_space);
    let name = trim(&line[..at]);
    let program = words(command).next().map_or("", program_name);
    let starts_program = stands_alone && PROGRAMS.contains(&program) || program == "show";
    if name.is_empty() {
        // A lone `#` may start a comment, and a lone `>` may be an operator.
        let is_prompt = if sign == ">" {
            starts_program
        } else {
            stands_alone && sign != "#"
        };
        return is_prompt.then_some(prompt);
    }
    if name.contains([';', '{', '}', '"', '\'', '=', '<']) {
        return None;
    }
    // Python's virtual environments and git put their names in parentheses.
    let parts = Vec::from_iter(words(name).filter(|word| !word.starts_with('(')));
    let is_path = |word: &str| word.starts_with(['/', '~']) || word.contains(":~");
    let has_user = |word: &str| word.find('@').is_some_and(|at| at > 0);
    let is_plausible = match parts[..] {
        [user] if has_user(user) => return Some(prompt),
        [user, _] if has_user(user) => return stands_alone.then_some(prompt),
        [word] | [_, word] if is_path(word) => true,
        [host] => host.starts_with(char::is_alphabetic) && line[..at].ends_with(host),
        [shell, _] => shell == "PS",
        _ => false,
    };
    (is_plausible && (starts_program || prompt == last)).then_some(prompt)
}

/// Returns a Markdown fence, the mark of Junos's pager or its routing engine's role, if `line`
/// starts with one.
pub(super) fn find_mark(line: &str) -> Option<&str> {
    const ROLES: [&str; 5] = ["master", "backup", "primary", "secondary", "linecard"];
    let line = line.trim_start_matches(is_space);
    let end = match line.strip_prefix('{') {
        Some(rest) if ROLES.iter().any(|role| rest.starts_with(role)) => "}",
        None if line.starts_with("---(more") => ")---",
        _ => {
            let language = trim(line).strip_prefix("```")?;
            return language.chars().all(char::is_alphanumeric).then_some(line);
        }
    };
    line.find(end).map(|at| &line[..at + end.len()])
}

/// Removes the escape sequences with which a terminal's log colours text or erases a line's end.
pub(crate) fn without_colours(source: &str) -> Cow<'_, str> {
    const START: &str = "\u{1b}[";
    let Some((first, rest)) = source.split_once(START) else {
        return source.into();
    };
    let mut text = String::from(first);
    for part in rest.split(START) {
        let end = part.trim_start_matches(|next| matches!(next, '0'..='9' | ';' | '?'));
        match end.strip_prefix(['m', 'K', 'h', 'l']) {
            Some(after) => text += after,
            None => text.extend([START, part]),
        }
    }
    text.into()
}
