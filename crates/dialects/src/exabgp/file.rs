//! Finds the flow routes in an ExaBGP configuration, or in a file of API commands.

use std::cell::OnceCell;
use std::collections::HashSet;

use floodwall_flowspec::IpVersion;
use floodwall_syntax::parsing::{Diagnose, Parsed};

use super::command::{self, Command, version_of};
use super::scopes::Scopes;
use super::statement::{WordCursor, take_statement};
use super::{GRAMMAR, route};
use crate::ParseReport;
use crate::gobgp_exabgp::{RuleDraft, RuleTable, Word};
use crate::tokens::Tokens;

/// Commands that change no flow route. Any other is an error: it may be the rest of a broken rule.
const IGNORED_COMMANDS: &[&str] = &[
    "announce eor",
    "announce route-refresh",
    "announce operational",
    "announce watchdog",
    "withdraw watchdog",
    "announce vpls",
    "withdraw vpls",
    "show",
    "flush",
    "version",
    "help",
    "teardown",
    "reload",
    "restart",
    "shutdown",
];

/// The kind of block that is being read.
#[derive(Clone, Copy, PartialEq)]
enum Block {
    Top,
    Template,
    Flow,
    /// `static { }` or `l2vpn { }`, whose routes are no flow rules.
    OtherRoutes,
    /// `ipv4 { }` in `announce { }`.
    Version(IpVersion),
    Other,
}

pub(crate) fn read<'a>(source: &'a str, report: &mut ParseReport<'a>) {
    let mut parser = ConfigParser {
        source,
        tokens: Tokens::new(source, GRAMMAR),
        table: RuleTable::default(),
        inherited: OnceCell::new(),
        scopes: Scopes::default(),
        report,
    };
    parser.parse_block(Block::Top);
    let ConfigParser {
        tokens,
        table,
        scopes,
        ..
    } = parser;
    scopes.finish(report);
    report.check(tokens.finish());
    table.finish(report);
}

struct ConfigParser<'a, 'r> {
    source: &'a str,
    tokens: Tokens<'a>,
    table: RuleTable<'a>,
    /// The template names that appear after `inherit`, collected on first use.
    inherited: OnceCell<HashSet<&'a str>>,
    scopes: Scopes<'a>,
    report: &'r mut ParseReport<'a>,
}

impl<'a> ConfigParser<'a, '_> {
    /// Reads statements, up to and including the block's closing brace.
    fn parse_block(&mut self, block: Block) {
        while !self.report.is_full() && !self.tokens.peek().is_end() {
            if self.tokens.peek().is("}") {
                let brace = self.tokens.take();
                if block != Block::Top {
                    return;
                }
                self.report.error(brace.text.diagnose("closes nothing"));
            } else if let Err(error) = self.parse_statement(block) {
                self.report.error(error);
            }
        }
    }

    /// Reads one statement. After an error, skips the rest of it.
    fn parse_statement(&mut self, block: Block) -> Parsed<'a, ()> {
        let is_top = block == Block::Top;
        let mut words =
            take_statement(&mut self.tokens, is_top).inspect_err(|_| self.skip_line())?;
        if is_top {
            command::expand_abbreviations(&mut words);
        }
        let open = self.tokens.depth();
        let done = self.interpret(block, &words);
        if done.is_err() {
            if self.tokens.depth() == open {
                self.tokens.eat("{");
            }
            self.tokens.skip_to_depth(open);
        }
        self.tokens.eat(";");
        done
    }

    fn skip_line(&mut self) {
        while !self.tokens.take().is_end() && !self.tokens.peek().starts_line {}
    }

    fn interpret(&mut self, block: Block, words: &[Word<'a>]) -> Parsed<'a, ()> {
        let next = self.tokens.peek();
        let opens = next.is("{");
        let is_verb = |word: &Word<'_>| word.is_any(&["announce", "withdraw"]);
        let is_command = !opens || words.len() > 2 && words.iter().any(is_verb);
        match (block, words) {
            (_, []) if opens => Err(next.text.diagnose("needs a name")),
            (_, []) => Ok(()),
            // This is ExaBGP's answer to the command above.
            (Block::Top, [answer]) if answer.is("done") && !opens => Ok(()),
            (Block::Top, [flow, route, rest @ ..]) if flow.is("flow") && route.is("route") => {
                self.parse_route(route, rest)
            }
            (Block::Top | Block::Flow, [route, rest @ ..]) if route.is("route") => {
                self.parse_route(route, rest)
            }
            (Block::Top, [first, ..]) if is_command => self.run_command(first, words),
            (Block::Flow, [first, ..]) => Err(first.unknown("a statement of `flow`", ["route"])),
            (Block::Version(version), [flow, rest @ ..]) if flow.is_any(&["flow", "flow-vpn"]) => {
                let draft = route::parse_flat(WordCursor(rest), Some(version))?;
                self.tokens.expect(";")?;
                self.add(flow, None, draft)
            }
            (_, [first, ..]) if route::is_flat(words) => Err(first
                .diagnose("starts a flow route in the wrong block; write `flow { route ...; }`")),
            (_, [.., last]) if opens => self.enter_block(block, words, last),
            (_, [first, rest @ ..]) => {
                self.note_setting(block, first, rest);
                Ok(())
            }
        }
    }

    /// Reads a statement that is no flow route, and warns if it gives other routes.
    fn note_setting(&mut self, block: Block, first: &Word<'a>, rest: &[Word<'a>]) {
        let is_route =
            block == Block::OtherRoutes && first.is_any(&["route", "attributes", "vpls"]);
        if is_route || matches!(block, Block::Version(_)) {
            self.warn_no_flow(first);
        } else if first.is("inherit") {
            let names = rest.iter().filter(|word| !word.is_any(&["[", "]"]));
            names.for_each(|name| self.scopes.inherit(name.at));
        } else if first.is("processes") {
            self.warn_process(first);
        }
    }

    fn warn_no_flow(&mut self, at: &Word<'a>) {
        (self.report).warn(at.at.annotate("this is no flow rule, and is left out"));
    }

    fn warn_process(&mut self, at: &Word<'a>) {
        let message = "the rules that a process announces are not in this file, and are left \
                       out; `floodwall exabgp` can run it";
        self.report.warn(at.at.annotate(message));
    }

    fn enter_block(&mut self, outer: Block, words: &[Word<'a>], last: &Word<'a>) -> Parsed<'a, ()> {
        let inner = match words {
            [word] if word.is_any(&["match", "then", "scope"]) => {
                return Err(word.diagnose("is not in a `route` of `flow { }`"));
            }
            [word] if word.is("template") => Block::Template,
            [_, name] if outer == Block::Template && !self.is_inherited(name.at) => {
                self.report
                    .warn(name.diagnose("is a template that nothing inherits, and is left out"));
                let depth = self.tokens.depth();
                self.tokens.take();
                self.tokens.skip_to_depth(depth);
                return Ok(());
            }
            [kind, name] if kind.is("neighbor") => {
                self.scopes.enter(name.at, outer == Block::Template);
                self.tokens.take();
                self.parse_block(Block::Other);
                self.scopes.leave();
                return Ok(());
            }
            [kind, _] if kind.is("process") => {
                // ExaBGP 3 defines a process in the neighbour or group that uses it.
                if outer != Block::Top {
                    self.warn_process(kind);
                }
                Block::Other
            }
            [kind, ..] if outer == Block::OtherRoutes => {
                self.warn_no_flow(kind);
                Block::Other
            }
            _ if last.is_any(&["static", "l2vpn"]) => Block::OtherRoutes,
            _ if last.is("flow") => Block::Flow,
            _ => version_of(last).map_or(Block::Other, Block::Version),
        };
        self.tokens.take();
        self.parse_block(inner);
        Ok(())
    }

    fn is_inherited(&self, name: &str) -> bool {
        let names = self.inherited.get_or_init(|| {
            let (mut tokens, mut names) = (Tokens::new(self.source, GRAMMAR), HashSet::new());
            while !tokens.peek().is_end() {
                if tokens.take().is("inherit") {
                    let words = take_statement(&mut tokens, false);
                    names.extend(words.iter().flatten().map(|word| word.at));
                }
            }
            names
        });
        names.contains(name)
    }

    fn parse_route(&mut self, keyword: &Word<'a>, rest: &[Word<'a>]) -> Parsed<'a, ()> {
        if self.tokens.peek().is("{") {
            if let Some(extra) = rest.get(1) {
                return Err(extra.diagnose("is one word too many for the name of a route"));
            }
            let draft = route::parse_braces(&mut self.tokens)?;
            return self.add(keyword, rest.first().map(|name| name.at), draft);
        }
        self.add(keyword, None, route::parse_flat(WordCursor(rest), None)?)
    }

    fn add(
        &mut self,
        keyword: &Word<'a>,
        name: Option<&'a str>,
        draft: RuleDraft<'a>,
    ) -> Parsed<'a, ()> {
        let rule = draft.finish(keyword.at, self.report)?;
        // Junos has the same words for a named route, but no neighbour around it.
        let has_rate =
            (rule.attributes.actions()).is_ok_and(|it| !it.drop && it.byte_rate.is_some());
        if has_rate && name.is_some() && !self.scopes.is_in_neighbor() {
            let message = "the rate is read as ExaBGP's, in bytes a second; if this is for Junos, \
                           whose rates are in bits, give `--from junos`";
            self.report.warn(keyword.at.annotate(message));
        }
        self.scopes.add(&rule.nlri, keyword.at);
        self.table.add(keyword.at, name, rule, self.report);
        Ok(())
    }

    fn run_command(&mut self, first: &Word<'a>, words: &[Word<'a>]) -> Parsed<'a, ()> {
        let neighbors = match command::parse(words, &mut self.tokens, self.report)? {
            Command::Announce {
                rule, neighbors, ..
            } => {
                self.table.add(first.at, None, rule, self.report);
                neighbors
            }
            Command::Withdraw {
                nlri, neighbors, ..
            } => {
                self.table.remove(first.at, &nlri, self.report);
                neighbors
            }
            Command::Other(name) if !IGNORED_COMMANDS.contains(&name.as_str()) => {
                let message = format!("`{name}` is not a command that a file of rules can hold");
                return Err(first.at.annotate(message));
            }
            _ => {
                self.warn_no_flow(first);
                return Ok(());
            }
        };
        if !neighbors.is_empty() {
            self.report
                .warn(first.diagnose("is left out: the rules of a file are for every neighbour"));
        }
        Ok(())
    }
}
