//! Follows a session of Junos's command line: its edit level, and what each `show` prints.

use floodwall_syntax::parsing::{Diagnose, Parsed, lines, offset_in, trim};

use super::is_one_of;
use crate::ParseReport;
use crate::tokens::words;

/// The most words in the path of a block. They are read again for each statement in it.
pub(super) const MAX_PATH: usize = 128;

/// The sections that flow routes depend on.
const SECTIONS: [&str; 3] = ["policy-options", "routing-instances", "routing-options"];

/// Where in the configuration the statements that follow belong.
#[derive(Default)]
pub(super) struct Session<'a> {
    /// The path that `edit` commands have led to.
    edited: Vec<&'a str>,
    /// Where each of those commands starts in the path.
    levels: Vec<usize>,
    /// The path whose contents the last command printed.
    shown: Option<Vec<&'a str>>,
    /// Whether that command had `display set relative`.
    is_relative: bool,
}

pub(super) fn check_length<'a>(path: &[&'a str]) -> Parsed<'a, ()> {
    match path.get(MAX_PATH) {
        Some(word) => Err(word.annotate(format!(
            "the path is longer than the limit of {MAX_PATH} words"
        ))),
        None => Ok(()),
    }
}

/// Returns whether `word` is `keyword`, or at least its first two letters.
pub(super) fn abbreviates(word: &str, keyword: &str) -> bool {
    word.len() > 1
        && keyword
            .get(..word.len())
            .is_some_and(|start| start.eq_ignore_ascii_case(word))
}

/// Removes a command that prints something other than configuration from `part`, with its output.
pub(super) fn skip_operational<'a>(
    sign: char,
    part: &'a str,
    report: &mut ParseReport<'a>,
) -> &'a str {
    const OTHERS: [&str; 6] = ["clear", "file", "monitor", "ping", "request", "traceroute"];
    let command = lines(part).next().unwrap_or(part);
    let mut words = words(command).peekable();
    let runs = words.next_if(|word| is_one_of(word, &["run"])).is_some();
    let (verb, object) = (words.next().unwrap_or(""), words.next().unwrap_or(""));
    let is_operational = match abbreviates(verb, "show") {
        true => {
            (runs || sign == '>')
                && !abbreviates(object, "configuration")
                && !is_one_of(object, &SECTIONS)
        }
        false => runs || sign == '>' && (is_one_of(verb, &OTHERS) || object == "cli"),
    };
    if !is_operational {
        return part;
    }
    // The output ends at the next banner, or at a command that was copied without its prompt.
    let resumes = |line: &&str| {
        ["[edit", "set ", "delete ", "deactivate "]
            .iter()
            .any(|start| trim(line).starts_with(start))
    };
    let end = (lines(part).skip(1).find(resumes)).map_or(part.len(), |line| offset_in(part, line));
    if !trim(&part[command.len()..end]).is_empty() {
        report.leave_out(trim(command).annotate(
            "what this command prints is left out, with any rules in it; \
             floodwall reads what `show configuration` prints",
        ));
    }
    &part[end..]
}

impl<'a> Session<'a> {
    /// Returns the path that a statement is under. `first` is its first word, after any command.
    pub fn parent_of(&self, first: &str, is_command: bool) -> &[&'a str] {
        let shown = self
            .shown
            .as_ref()
            .filter(|_| !is_command || self.is_relative);
        let path = shown.unwrap_or(&self.edited);
        // `display set` prints whole paths at any edit level, and manuals repeat a block's name.
        let is_keyword = is_one_of(first, &SECTIONS) || is_one_of(first, &["flow", "route"]);
        let repeated = path
            .iter()
            .position(|word| is_keyword && word.eq_ignore_ascii_case(first));
        &path[..repeated.unwrap_or(path.len())]
    }

    /// Returns whether the edit level is inside a flow route.
    pub fn is_in_route(&self) -> bool {
        (self.edited.windows(2))
            .any(|pair| is_one_of(pair[0], &["flow"]) && is_one_of(pair[1], &["route"]))
    }

    /// Notes that the output of the last `show` has ended.
    pub fn end_output(&mut self) {
        (self.shown, self.is_relative) = (None, false);
    }

    /// Moves to `path`, from which `exit` returns.
    pub fn edit(&mut self, path: &[&'a str]) -> Parsed<'a, ()> {
        check_length(path)?;
        self.end_output();
        self.levels.push(self.edited.len());
        self.edited = path.into();
        Ok(())
    }

    /// Moves to the level that an `[edit PATH]` line states.
    pub fn banner(&mut self, path: &[&'a str]) -> Parsed<'a, ()> {
        self.end_output();
        if path != self.edited {
            self.top();
            self.edit(path)?;
        }
        Ok(())
    }

    pub fn top(&mut self) {
        *self = Self::default();
    }

    pub fn exit(&mut self) {
        self.end_output();
        self.edited.truncate(self.levels.pop().unwrap_or(0));
    }

    /// Reads what follows `show` on its line.
    pub fn show(&mut self, arguments: &'a str, report: &mut ParseReport<'a>) -> Parsed<'a, ()> {
        self.end_output();
        let mut stages = arguments
            .split('|')
            .map(|stage| words(stage).map(|word| word.trim_matches('"')));
        let named = Vec::from_iter(stages.next().into_iter().flatten());
        let path = match named[..] {
            [first, ref rest @ ..] if abbreviates(first, "configuration") => rest.into(),
            [first, ..] => [self.parent_of(first, true), &named].concat(),
            [] => self.edited.clone(),
        };
        check_length(&path)?;
        self.shown = Some(path);
        for stage in stages.map(Vec::from_iter) {
            match stage[..] {
                [display, .., last] if abbreviates(display, "display") => {
                    self.is_relative |= abbreviates(last, "relative");
                }
                // Every `set` line of a flow route has these words.
                [verb, "flow" | "route" | "routing-options"]
                    if abbreviates(verb, "match") || verb == "grep" => {}
                [verb, ..] if !abbreviates(verb, "no-more") && !abbreviates(verb, "compare") => {
                    report.warn(verb.diagnose(
                        "may have left out lines of a route, which would then match more",
                    ));
                }
                _ => {}
            }
        }
        Ok(())
    }
}
