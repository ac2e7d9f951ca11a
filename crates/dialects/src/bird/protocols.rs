//! Finds the flow routes in a BIRD configuration, and applies their templates and import filters.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use floodwall_flowspec::Rule;
use floodwall_syntax::parsing::{Diagnose, Parsed};

use super::filter::{self, FilterEffect};
use super::values::Constants;
use super::{GRAMMAR, KEYWORDS, flow, is_flow, skip_statement};
use crate::ParseReport;
use crate::assembly::{add_communities, assemble};
use crate::tokens::{Token, TokenKind, Tokens};

/// What a static protocol's channel can hold. A mistyped `import filter` would lose its actions.
const CHANNEL_OPTIONS: [&str; 8] = [
    "debug",
    "export",
    "igp",
    "import",
    "preference",
    "receive",
    "rpki",
    "table",
];
const IMPORTS: [&str; 7] = ["all", "filter", "keep", "limit", "none", "table", "where"];

/// A parsed filter, or its error. An error is reported only if flow routes use the filter.
type Filter<'a> = Rc<Parsed<'a, FilterEffect<'a>>>;

/// The options of a static protocol that affect its routes.
#[derive(Clone, Default)]
struct ProtocolOptions<'a> {
    import: Option<Filter<'a>>,
    imports_none: Option<&'a str>,
    disabled: Option<&'a str>,
}

struct ConfigParser<'a, 'r> {
    tokens: Tokens<'a>,
    report: &'r mut ParseReport<'a>,
    constants: Constants<'a>,
    filters: HashMap<&'a str, Filter<'a>>,
    protocols: HashMap<&'a str, ProtocolOptions<'a>>,
    flow_tables: HashSet<&'a str>,
}

pub(crate) fn read<'a>(source: &'a str, report: &mut ParseReport<'a>) {
    let mut parser = ConfigParser {
        tokens: Tokens::new(source, GRAMMAR),
        report,
        constants: Constants::default(),
        filters: HashMap::new(),
        protocols: HashMap::new(),
        flow_tables: HashSet::new(),
    };
    while !parser.tokens.peek().is_end() && !parser.report.is_full() {
        parser.parse_statement();
    }
    parser.report.check(parser.tokens.finish());
}

impl<'a> ConfigParser<'a, '_> {
    fn parse_statement(&mut self) {
        let word = self.tokens.take();
        if word.is("protocol") || word.is("template") {
            self.parse_protocol(word.is("template"));
        } else if word.is("filter") {
            let name = self.tokens.take().text;
            let filter = filter::read(&mut self.tokens, &self.constants);
            self.filters.insert(name, filter.into());
        } else if word.is("route") {
            if let Some(rule) = self.parse_route(word.text) {
                self.report.add_rule(word.text, None, rule);
            }
        } else if word.is("define") {
            self.report.check(self.constants.define(&mut self.tokens));
            skip_statement(&mut self.tokens, 0);
        } else if is_flow(word) && self.tokens.eat("table") {
            let name = self.tokens.take();
            self.flow_tables.insert(name.text);
            self.skip_unknown(name, 0);
        } else if word.is("}") {
            (self.report).error(word.text.diagnose("closes nothing"));
        } else {
            self.skip_unknown(word, 0);
        }
    }

    /// Skips the statement that `word` began at `depth`. A flow route inside it is an error.
    fn skip_unknown(&mut self, mut word: Token<'a>, depth: usize) {
        let first = word.text;
        loop {
            let next = self.tokens.peek();
            if word.is("include") && next.kind == TokenKind::Quoted {
                let message = "included files are not read, nor any flow routes in them";
                self.report.warn(word.text.annotate(message));
            } else if word.is("route") && is_flow(next)
                || word.is("flow") && next.is("route")
                || is_flow(word) && self.opens_components()
            {
                let complaint = match is_flow(word) || first == "show" {
                    true => {
                        "leads to a flow without `route`; floodwall reads BIRD's configuration, \
                             and not what `show route` prints"
                    }
                    false => "is not understood, and a flow route follows; is a `;` missing?",
                };
                self.report.error(first.diagnose(complaint));
                return skip_statement(&mut self.tokens, depth);
            }
            let is_last = word.is(";") || word.is("}") || next.is("}");
            if next.is_end() || self.tokens.depth() <= depth && is_last {
                return;
            }
            word = self.tokens.take();
        }
    }

    fn opens_components(&self) -> bool {
        let mut ahead = self.tokens.clone();
        ahead.eat("{") && starts_component(ahead)
    }

    fn parse_protocol(&mut self, is_template: bool) {
        let kind = self.tokens.take();
        let is_static = kind.is("static");
        let (mut name, mut options) = (None, ProtocolOptions::default());
        while matches!(self.tokens.peek().kind, TokenKind::Word | TokenKind::Quoted) {
            if self.tokens.eat("from") {
                let template = self.tokens.take().text;
                options = self.protocols.get(template).cloned().unwrap_or_else(|| {
                    let error = template.diagnose("is not defined above");
                    ProtocolOptions {
                        import: Some(Err(error).into()),
                        ..ProtocolOptions::default()
                    }
                });
            } else {
                name = Some(self.tokens.take().text);
            }
        }
        if self.report.check(self.tokens.expect("{")).is_none() {
            return;
        }
        let mut routes = Vec::new();
        self.for_each_statement(|parser, word| {
            if word.is("route") && is_static {
                routes.extend(parser.parse_route(word.text).map(|rule| (word.text, rule)));
            } else if is_flow(word) && !parser.opens_components() && parser.tokens.eat("{") {
                parser.for_each_statement(|parser, word| {
                    parser.parse_channel_option(word, is_static, &mut options)
                });
            } else {
                let table = parser.tokens.peek().text;
                if kind.is("pipe") && word.is("table") && parser.flow_tables.contains(table) {
                    let complaint = "is not applied: every static flow route is read, without \
                                     any action that its filters add";
                    parser.report.warn(kind.text.diagnose(complaint));
                } else if word.is("disabled") {
                    let is_off = ["no", "off", "0"]
                        .iter()
                        .any(|no| parser.tokens.peek().is(no));
                    options.disabled = (!is_off).then_some(word.text);
                }
                parser.skip_unknown(word, 1);
            }
        });
        match routes.first() {
            None => {}
            Some(&(at, _)) if is_template => {
                let complaint = "is in a template, and holds only for the protocols made \
                                 from it; move it into one";
                self.report.error(at.diagnose(complaint));
            }
            Some(_) => self.import_routes(routes, &options),
        }
        self.protocols.extend(name.map(|name| (name, options)));
    }

    /// Calls `statement` with the first word of each statement, up to the block's closing brace.
    fn for_each_statement(&mut self, mut statement: impl FnMut(&mut Self, Token<'a>)) {
        let depth = self.tokens.depth();
        while self.tokens.depth() >= depth && !self.report.is_full() {
            match self.tokens.take() {
                word if word.is_end() || word.is("}") => return,
                word => statement(self, word),
            }
        }
    }

    fn parse_channel_option(
        &mut self,
        word: Token<'a>,
        is_static: bool,
        options: &mut ProtocolOptions<'a>,
    ) {
        let how = self.tokens.peek();
        let is_filtered = how.is("filter") || how.is("where");
        if word.is("export") && is_filtered && !is_static {
            let message = "export filters are not applied: every static flow route is read, \
                           without any action that this adds";
            self.report.warn(word.text.annotate(message));
        } else if is_static && !word.is(";") && !CHANNEL_OPTIONS.iter().any(|name| word.is(name)) {
            (self.report).error(word.text.unknown("an option of a channel", CHANNEL_OPTIONS));
        } else if word.is("import") && is_static {
            if !IMPORTS.iter().any(|name| how.is(name)) {
                self.report
                    .error(how.text.unknown("a kind of import", IMPORTS));
            }
            if how.is("none") || how.is("all") || is_filtered {
                options.import = None;
                options.imports_none = how.is("none").then_some(how.text);
            }
            if how.is("where") {
                let error = how
                    .text
                    .diagnose("is not supported: it picks among the routes");
                options.import = Some(Err(error).into());
            } else if self.tokens.eat("filter") {
                options.import = Some(self.parse_filter());
                return;
            }
        }
        self.skip_unknown(word, 2);
    }

    /// Reads a block of commands, or the name of a filter defined earlier.
    fn parse_filter(&mut self) -> Filter<'a> {
        if self.tokens.peek().is("{") {
            return filter::read(&mut self.tokens, &self.constants).into();
        }
        let name = self.tokens.take().text;
        let missing = || Err(name.diagnose("is not a filter that is defined above")).into();
        self.filters.get(name).cloned().unwrap_or_else(missing)
    }

    /// Reads what follows the keyword `route`. Returns `None` for a non-flow route or an error.
    fn parse_route(&mut self, at: &'a str) -> Option<Rule> {
        let depth = self.tokens.depth();
        if !is_flow(self.tokens.peek()) {
            let word = self.tokens.take();
            if self.opens_components() {
                let known = ["flow4", "flow6"];
                (self.report).error(word.text.unknown("a kind of flow route", known));
            }
            self.skip_unknown(word, depth);
            return None;
        }
        let flow = flow::read(&mut self.tokens, &self.constants, self.report);
        let effect = match self.tokens.peek().is("{") {
            true => filter::read(&mut self.tokens, &self.constants),
            false => Ok(FilterEffect::default()),
        };
        let effect = self.report.check(effect);
        if !self.tokens.peek().is_end() && self.report.check(self.tokens.expect(";")).is_none() {
            skip_statement(&mut self.tokens, depth);
        }
        let next = self.tokens.peek();
        if next.is("{")
            || filter::community_list(next.text).is_some()
            || starts_component(self.tokens.clone())
        {
            let complaint = "is outside the route above, which a `;` has ended";
            self.report.error(next.text.diagnose(complaint));
        }
        let (flow, effect) = flow.zip(effect)?;
        self.warn_skipped(&effect);
        let rule = assemble(at, &flow, effect.added, self.report);
        self.report.check(rule)
    }

    /// Applies one protocol's import filter to its routes, and adds them to the report.
    fn import_routes(&mut self, routes: Vec<(&'a str, Rule)>, options: &ProtocolOptions<'a>) {
        if let Some(at) = options.disabled.or(options.imports_none) {
            let message = "BIRD announces no route of this protocol, so they are left out";
            return self.report.warn(at.annotate(message));
        }
        let effect = match options.import.as_deref() {
            None => None,
            Some(Ok(effect)) if effect.accepts => Some(effect),
            Some(Ok(_)) => {
                let message = "the import filter has no `accept`, so BIRD rejects this route";
                return self.report.error(routes[0].0.annotate(message));
            }
            Some(Err(error)) => {
                return self.report.error(error.at.annotate(&error.message));
            }
        };
        effect.inspect(|effect| self.warn_skipped(effect));
        for (at, mut rule) in routes {
            let imported = match effect {
                None => Ok(rule),
                Some(effect) => {
                    add_communities(&mut rule.attributes, &effect.added, at).and_then(|()| {
                        assemble(at, &rule.nlri.to_flow(), rule.attributes, self.report)
                    })
                }
            };
            if let Some(rule) = self.report.check(imported) {
                self.report.add_rule(at, None, rule);
            }
        }
    }

    fn warn_skipped(&mut self, effect: &FilterEffect<'a>) {
        if let Some(word) = effect.skipped {
            (self.report).warn(word.diagnose("is no part of a rule, and is left out"));
        }
    }
}

/// Returns whether the next words are the keyword of a flow component.
fn starts_component(mut tokens: Tokens<'_>) -> bool {
    let (first, second) = (tokens.take(), tokens.peek());
    let mut names = KEYWORDS.iter().map(|&(name, _)| name).chain(["dst", "src"]);
    names.any(|name| match name.split_once(' ') {
        Some((one, two)) => first.is(one) && second.is(two),
        None => first.is(name),
    })
}
