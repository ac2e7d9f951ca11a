//! Interprets the `gobgp` commands of a shell script in order, and reports what it cannot follow.

use floodwall_flowspec::Family;
use floodwall_syntax::parsing::{Diagnose, Diagnostic, Parsed, lines, look_up};

use super::client::{Arguments, Effect, RibChange, abbreviates};
use super::shell::{ShellCommand, ShellParser};
use super::{FAMILIES, rough_words, route};
use crate::ParseReport;
use crate::gobgp_exabgp::{RuleTable, Word};

pub(super) fn read<'a>(source: &'a str, report: &mut ParseReport<'a>) {
    let mut script = Script::default();
    for command in ShellParser::new(source) {
        let done = command.and_then(|command| script.run(command, report));
        report.check(done);
        if report.is_full() {
            break;
        }
    }
    script.table.finish(report);
}

/// The state of a script while its commands are interpreted in order.
#[derive(Default)]
struct Script<'a> {
    table: RuleTable<'a>,
    /// How many conditions, loops and functions are open.
    depth: usize,
    /// Whether the previous command added or deleted a rule.
    follows_rule: bool,
    /// The last daemon that a command named.
    host: Option<Word<'a>>,
    /// An `exit` that always runs, until a rule after it is reported.
    exit: Option<&'a str>,
}

impl<'a> Script<'a> {
    fn run(
        &mut self,
        mut command: ShellCommand<'a>,
        report: &mut ParseReport<'a>,
    ) -> Parsed<'a, ()> {
        if let Some(line) = find_flow_line(command.document) {
            report.error(quoted_rule_error(line));
        }
        if let Some(line) = command.listing {
            self.follows_rule = false;
            report.leave_out(line.annotate(
                "this listed rule is left out; to read a table, give what `gobgp global rib -a \
                 FAMILY -j` prints, on its own",
            ));
        }
        let shell_error = command.shell_error.take();
        let Some(first) = command.words.first() else {
            return Ok(());
        };
        let follows_rule = std::mem::take(&mut self.follows_rule);
        if follows_rule && self.depth == 0 && route::is_continuation(&command.words) {
            return Err(first.diagnose("belongs to the rule above, whose line must end in `\\`"));
        }
        let is_shell_keyword = |word: &&Word<'_>| matches!(word.at, "then" | "else" | "do" | "!");
        let program = &command.words[command.words.iter().take_while(is_shell_keyword).count()..];
        self.track_depth(program);
        if let Some(name) = program
            .first()
            .filter(|name| name.is_any(&["echo", "printf"]))
        {
            if program
                .iter()
                .any(|word| has_rule(&rough_words(&word.text)))
                || has_rule(program)
            {
                report.warn(name.diagnose("only prints its rule, which is left out"));
            }
            return Ok(());
        }
        let arguments = Arguments::parse(&command.words);
        let Some(change) = arguments.rib_change() else {
            if has_rule(&command.words) || lacks_rib_command(&command.words) {
                let message =
                    "this looks like a rule, but lacks `global rib add` or `global rib del`";
                return Err(shell_error.unwrap_or(first.at.annotate(message)));
            }
            return self.run_other(&command, program, arguments.effect()?, report);
        };
        let is_flow = |word: &Word<'_>| word.text.to_ascii_lowercase().contains("flow");
        if !arguments.family.as_ref().is_some_and(is_flow)
            && !change.route.iter().any(|word| word.is("match"))
            && shell_error.is_none()
        {
            let complaint = "is not for a flow rule, and is left out";
            report.warn(change.verb.diagnose(complaint));
            return Ok(());
        }
        if let Some(shell_error) = shell_error {
            return Err(shell_error);
        }
        self.follows_rule = true;
        self.check_always_runs(&command)?;
        if let Some(sign) = command.condition.filter(|_| !follows_rule) {
            report.warn(sign.diagnose("is taken to follow a command that succeeds"));
        }
        if let Some(exit) = self.exit.take() {
            report.warn(exit.diagnose("ends the script, but the rules after it are read too"));
        }
        if let Some(host) = &arguments.host
            && (self.host.replace(host.clone())).is_some_and(|last| last.text != host.text)
        {
            report.warn(host.diagnose("is another daemon, but all commands are read as for one"));
        }
        self.apply(&change, arguments.family.as_ref(), &command, report)
    }

    /// Interprets a command that neither adds nor deletes a route.
    fn run_other(
        &mut self,
        command: &ShellCommand<'a>,
        program: &[Word<'a>],
        effect: Effect<'_, 'a>,
        report: &mut ParseReport<'a>,
    ) -> Parsed<'a, ()> {
        if let Some(word) = (command.words.iter()).find(|word| find_flow_line(&word.text).is_some())
        {
            return Err(quoted_rule_error(word.at));
        }
        let runs_script = |name: &Word<'_>| {
            name.is_any(&[".", "source", "eval", "sh", "bash", "xargs"])
                || name.text.ends_with(".sh")
        };
        match (effect, program.first()) {
            (Effect::RemovesAll, _) => {
                self.check_always_runs(command)?;
                Family::ALL
                    .into_iter()
                    .for_each(|family| self.table.clear(family));
            }
            (Effect::Unknown(word), _) => {
                report.warn(
                    word.diagnose("is not applied, though it can add, change or hold back rules"),
                );
            }
            (_, Some(name)) if runs_script(name) => {
                report
                    .warn(name.diagnose("runs commands that are not read, nor any rules in them"));
            }
            (_, Some(name))
                if name.is("exit") && self.depth == 0 && command.condition.is_none() =>
            {
                self.exit = Some(name.at);
            }
            _ => {}
        }
        Ok(())
    }

    fn check_always_runs(&self, command: &ShellCommand<'a>) -> Parsed<'a, ()> {
        if self.depth > 0 || command.condition == Some("||") {
            let message = "this is in a condition, loop or function, so may never run; \
                           put the command on a line of its own";
            return Err(command.words[0].at.annotate(message));
        }
        Ok(())
    }

    fn track_depth(&mut self, words: &[Word<'_>]) {
        let mut words = words.iter().map(|word| word.at);
        match words.next() {
            Some("if" | "for" | "while" | "until" | "select" | "case" | "{") => self.depth += 1,
            Some("function") if words.any(|word| word == "{") => self.depth += 1,
            Some("fi" | "done" | "esac" | "}") => self.depth = self.depth.saturating_sub(1),
            _ => {}
        }
    }

    fn apply(
        &mut self,
        change: &RibChange<'_, 'a>,
        family: Option<&Word<'a>>,
        command: &ShellCommand<'a>,
        report: &mut ParseReport<'a>,
    ) -> Parsed<'a, ()> {
        if let Some(vrf) = change.vrf {
            return Err(vrf.diagnose(
                "takes its distinguisher and targets from elsewhere; \
                 write `global rib -a ipv4-l3vpn-flowspec add rd RD match ... rt RT`",
            ));
        }
        let Some(name) = family else {
            return Err((change.verb).diagnose("needs a family, such as `-a ipv4-flowspec`"));
        };
        let family = name.read(|text| look_up(text, "a family of IP flow rules", FAMILIES))?;
        let (at, adds) = (command.words[0].at, abbreviates(change.verb, "add"));
        if !adds && matches!(change.route, [word] if abbreviates(word, "all")) {
            self.table.clear(family);
            return Ok(());
        }
        let rule = route::parse(family, change.verb, change.route)?.finish(at, report)?;
        match adds {
            true => self.table.add(at, command.comment, rule, report),
            false => self.table.remove(at, &rule.nlri, report),
        }
        Ok(())
    }
}

fn quoted_rule_error(at: &str) -> Diagnostic<'_> {
    let message = "this rule is text for another command; put it on a line of its own";
    at.annotate(message)
}

/// Returns whether `words` have a part of a rule, in this dialect or another, or a `del all`.
fn has_rule(words: &[Word<'_>]) -> bool {
    const ACTIONS: &[&str] = &[
        "accept",
        "discard",
        "drop",
        "limit",
        "rate-limit",
        "redirect",
    ];
    let is_global = |word: &Word<'_>| abbreviates(word, "global");
    let is_for_others = (words.windows(2))
        .any(|pair| is_global(&pair[0]) && abbreviates(&pair[1], "del"))
        || words
            .iter()
            .any(|word| word.is_any(&["policy", "neighbor"]));
    words.windows(2).any(|pair| {
        pair[0].is("match") && route::is_component(&pair[1])
            || pair[0].is("then") && pair[1].is_any(ACTIONS)
            || pair[0].is("flow") && pair[1].is("route")
            || pair[0].is("route") && pair[1].is_any(&["flow4", "flow6"])
            || pair[0].is("del") && pair[1].is("all") && !is_for_others
    })
}

fn lacks_rib_command(words: &[Word<'_>]) -> bool {
    let has = |text| words.iter().any(|word| word.is(text));
    has("match") && (has("rib") || has("add"))
}

/// Returns the first line of `text` that adds or deletes flow rules outside a comment.
fn find_flow_line(text: &str) -> Option<&str> {
    lines(text).find(|line| {
        let words = rough_words(line);
        let has = |text| words.iter().any(|word| word.is(text));
        let arguments = Arguments::parse(&words);
        let is_flow = (arguments.family.iter()).any(|name| name.text.contains("flow"));
        has("match") && has("rib") || arguments.rib_change().is_some() && (is_flow || has("match"))
    })
}
