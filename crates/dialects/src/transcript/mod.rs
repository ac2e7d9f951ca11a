//! Prepares text that was copied from a terminal, by blanking what the terminal and the shell added.
//!
//! Each blanked character becomes a space, so lines and columns stay as they were.

mod prompt;
mod wrappers;

use std::borrow::Cow;

use floodwall_syntax::parsing::{Diagnose, is_line_break, is_space, lines, offset_in, trim};

use crate::tokens::{program_name, words};
use crate::{ParseReport, gobgp};
pub(crate) use prompt::without_colours;
use prompt::{find_mark, find_prompt};
use wrappers::find_wrapping;

/// A file without its prompts.
pub(crate) struct Transcript<'a> {
    pub text: Cow<'a, str>,
    /// The offset in `text` at which each prompt ended, and the prompt's last character.
    prompts: Vec<(usize, char)>,
}

/// Builds a [`Transcript`]. The parts to blank must be given in order.
struct Blanker<'a> {
    source: &'a str,
    /// How much of `source` is in `text`.
    copied: usize,
    text: String,
    prompts: Vec<(usize, char)>,
}

impl<'a> Transcript<'a> {
    /// Takes `source` as it is.
    pub fn unchanged(source: &'a str) -> Self {
        let (text, prompts) = (source.into(), Vec::new());
        Self { text, prompts }
    }

    pub fn new(source: &'a str) -> Self {
        let mut blanker = Blanker {
            source,
            copied: 0,
            text: String::new(),
            prompts: Vec::new(),
        };
        let (mut last_prompt, mut is_continued) = ("", false);
        for mut line in lines(source) {
            if offset_in(source, line) < blanker.copied {
                continue;
            }
            if let Some(mark) = find_mark(line) {
                line = blanker.blank_start(line, mark);
            }
            // JSON often lacks a final line break, so the next prompt follows its last brace.
            if let Some(end) = trim(line)
                .starts_with(['{', '}'])
                .then(|| line.rfind('}'))
                .flatten()
                && find_prompt(&line[end + 1..], last_prompt).is_some_and(|it| it.contains('@'))
            {
                line = &line[end + 1..];
            }
            let continues = is_continued && line.starts_with("> ");
            let prompt = find_prompt(line, last_prompt);
            if continues {
                line = blanker.blank_start(line, &line[..1]);
            } else if let Some(prompt) = prompt {
                (line, last_prompt) = (blanker.blank_start(line, prompt), prompt);
                let sign = prompt.chars().next_back().unwrap_or_default();
                blanker.prompts.push((blanker.text.len(), sign));
            }
            is_continued = (continues || prompt.is_some()) && trim(line).ends_with('\\');
            let rest = &source[offset_in(source, line)..];
            if let Some(parts) = find_wrapping(line, rest) {
                parts.into_iter().for_each(|part| blanker.blank(part));
            } else if only_prints(line, prompt.is_some(), &rest[line.len()..]) {
                blanker.blank(line);
            }
        }
        if blanker.copied == 0 {
            return Self::unchanged(source);
        }
        Self {
            text: (blanker.text + &source[blanker.copied..]).into(),
            prompts: blanker.prompts,
        }
    }

    /// Splits the text at its prompts. Each part but the first comes with its prompt's sign.
    pub fn parts(&self) -> impl Iterator<Item = (Option<char>, &str)> {
        let starts = self.prompts.iter().map(|&(at, sign)| (at, Some(sign)));
        let ends = self.prompts.iter().map(|&(at, _)| at);
        let starts = [(0, None)].into_iter().chain(starts);
        (starts.zip(ends.chain([self.text.len()])))
            .map(|((start, sign), end)| (sign, &self.text[start..end]))
    }
}

impl<'a> Blanker<'a> {
    fn blank(&mut self, part: &'a str) {
        let start = offset_in(self.source, part);
        self.text += &self.source[self.copied..start];
        let blanks = part
            .chars()
            .map(|next| if is_line_break(next) { next } else { ' ' });
        self.text.extend(blanks);
        self.copied = start + part.len();
    }

    /// Blanks `part` of `line`, and returns the rest of the line.
    fn blank_start(&mut self, line: &'a str, part: &'a str) -> &'a str {
        self.blank(part);
        &line[offset_in(line, part) + part.len()..]
    }
}

/// Returns whether `command` does nothing but print `output`, the whole of a file or of a listing.
fn only_prints(command: &str, has_prompt: bool, output: &str) -> bool {
    let is_program = |word: &&str| !matches!(*word, "sudo" | "-E") && !word.contains('=');
    let precedes_json = || output.trim_start_matches(is_space).starts_with(['{', '[']);
    match words(command).find(is_program).map(program_name) {
        Some("cat" | "less" | "more") => has_prompt && !command.contains(['<', '>', '|', ';', '&']),
        Some("curl" | "fcli") => !command.contains(['{', '"', '\'']) && precedes_json(),
        Some("gobgp" | "docker") => {
            let asks_for_json = words(command).any(|word| matches!(word, "-j" | "--json"));
            asks_for_json && !gobgp::changes_rib(command) && precedes_json()
        }
        _ => false,
    }
}

/// Reports each command for a rule that follows `# `, which is a comment but also root's prompt.
pub(crate) fn report_commented_commands<'a>(source: &'a str, report: &mut ParseReport<'a>) {
    for (_, comment) in lines(source).filter_map(|line| line.split_once("# ")) {
        let mut names = words(comment).skip_while(|word| *word == "sudo");
        let is_command = match names.next().map(program_name) {
            Some("gobgp") => gobgp::changes_rib(comment),
            Some("exabgpcli" | "exabgp-cli") => names.any(|word| word == "flow"),
            Some("set") => {
                names.clone().any(|word| word == "route") && names.any(|word| word == "flow")
            }
            _ => false,
        };
        if is_command {
            report.leave_out(trim(comment).annotate(
                "this command is left out, as `#` starts a comment; if the `#` is a prompt, \
                 remove it, and otherwise remove the space after it",
            ));
        }
    }
}
