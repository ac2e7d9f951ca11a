//! Parses the components inside BIRD's `flow4 { }` or `flow6 { }`.

use floodwall_flowspec::{Component, Flow, IpVersion, Prefix, Term};
use floodwall_syntax::parsing::{Diagnose, Parsed, look_up};

use super::values::Constants;
use super::{FRAGMENTS, KEYWORDS, OPERATORS, fragment_term, skip_statement};
use crate::ParseReport;
use crate::tokens::Tokens;

struct FlowParser<'a, 'r> {
    tokens: &'r mut Tokens<'a>,
    constants: &'r Constants<'a>,
    report: &'r mut ParseReport<'a>,
    flow: Flow,
    /// The component of the previous statement.
    last: Option<Component>,
}

/// Reads from `flow4` or `flow6` to the closing brace. Returns `None` after reporting errors.
pub(super) fn read<'a>(
    tokens: &mut Tokens<'a>,
    constants: &Constants<'a>,
    report: &mut ParseReport<'a>,
) -> Option<Flow> {
    let flow = Flow::new(match tokens.take().is("flow4") {
        true => IpVersion::V4,
        false => IpVersion::V6,
    });
    report.check(tokens.expect("{"))?;
    let (depth, mut is_valid) = (tokens.depth(), true);
    let mut parser = FlowParser {
        tokens,
        constants,
        report,
        flow,
        last: None,
    };
    while !parser.tokens.eat("}") {
        if parser.tokens.peek().is_end() || parser.tokens.depth() < depth || parser.report.is_full()
        {
            return None;
        }
        if let Err(error) = parser.parse_statement() {
            parser.report.error(error);
            skip_statement(parser.tokens, depth);
            is_valid = false;
        }
    }
    is_valid.then_some(parser.flow)
}

impl<'a> FlowParser<'a, '_> {
    fn parse_statement(&mut self) -> Parsed<'a, ()> {
        let keyword = self.tokens.take();
        if keyword.is("dst") || keyword.is("src") {
            let prefix = self.prefix()?;
            let slot = match keyword.is("dst") {
                true => &mut self.flow.destination,
                false => &mut self.flow.source,
            };
            if slot.replace(prefix).is_some() {
                let complaint = "is given twice, and BIRD drops the second; write a route for each";
                return Err(keyword.text.diagnose(complaint));
            }
            self.last = None;
            return self.tokens.expect(";").map(drop);
        }
        let is_named = |name: &str| match name.split_once(' ') {
            Some((first, second)) => keyword.is(first) && self.tokens.eat(second),
            None => keyword.is(name),
        };
        let Some(index) = KEYWORDS.iter().map(|&(name, _)| name).position(is_named) else {
            let known = KEYWORDS.iter().map(|&(name, _)| name).chain(["dst", "src"]);
            return Err(keyword.text.unknown("a flow component", known));
        };
        let component = KEYWORDS[index].1;
        let is_adjacent = self.last.replace(component) == Some(component);
        if self.flow.components.contains_key(&component) && !is_adjacent {
            let complaint = "is given twice, and BIRD drops the second; join them with `||`";
            return Err(keyword.text.diagnose(complaint));
        }
        let terms = match component {
            Component::TcpFlags => self.parse_masks(Self::parse_flags)?,
            Component::Fragment => self.parse_masks(Self::parse_fragment)?,
            _ => self.parse_numbers(component)?,
        };
        (self.flow.components.entry(component).or_default()).extend(terms);
        self.tokens.expect(";").map(drop)
    }

    fn prefix(&mut self) -> Parsed<'a, Prefix> {
        let prefix = self.constants.prefix(self.tokens)?;
        if !self.tokens.eat("offset") {
            return Ok(prefix);
        }
        let at = self.tokens.peek().text;
        let offset = self.constants.number(self.tokens, "an offset", 128)? as u8;
        if !offset.is_multiple_of(8) {
            let message = "BIRD 2.0.12 sends other bits than these for an offset that is not a \
                           multiple of 8; it is read as it is written";
            self.report.warn(at.annotate(message));
        }
        Prefix::new(prefix.address(), offset, prefix.length()).map_err(|error| at.annotate(error))
    }

    fn parse_numbers(&mut self, component: Component) -> Parsed<'a, Vec<Term>> {
        let (mut terms, mut and) = (Vec::new(), false);
        loop {
            let next = self.tokens.peek();
            if let Some(operator) = OPERATORS.iter().position(|symbol| self.tokens.eat(symbol)) {
                let (operator, value) = (operator as u8, self.number(component)?);
                terms.push(Term::new(and, operator, value));
            } else if and {
                return Err(next.text.annotate("an operator must follow `&&`"));
            } else {
                self.parse_value_list(component, &mut terms)?;
            }
            and = self.tokens.eat("&&");
            if !and && !self.tokens.eat("||") {
                return Ok(terms);
            }
        }
    }

    /// Parses values and ranges separated by commas.
    fn parse_value_list(&mut self, component: Component, terms: &mut Vec<Term>) -> Parsed<'a, ()> {
        loop {
            let low = self.number(component)?;
            if self.tokens.eat("..") {
                terms.push(Term::or(Term::AT_LEAST, low));
                terms.push(Term::and(Term::AT_MOST, self.number(component)?));
            } else {
                terms.push(Term::or(Term::EQUAL, low));
            }
            if !self.tokens.eat(",") {
                return Ok(());
            }
        }
    }

    fn number(&mut self, component: Component) -> Parsed<'a, u64> {
        let (at, max) = (self.tokens.peek().text, component.max_value(IpVersion::V4));
        let value = self.constants.number(self.tokens, component, max)?;
        if value > 0xffff {
            let message = "BIRD 2.0.12 cuts a label to 16 bits; it is read whole";
            self.report.warn(at.annotate(message));
        }
        Ok(value.into())
    }

    /// Parses bitmask tests, between which a comma means "and".
    fn parse_masks(
        &mut self,
        test: fn(&mut Self, bool, bool) -> Parsed<'a, Vec<Term>>,
    ) -> Parsed<'a, Vec<Term>> {
        let (mut terms, mut and) = (Vec::new(), false);
        loop {
            let negated = self.tokens.eat("!");
            terms.extend(test(self, and, negated)?);
            and = self.tokens.eat("&&") || self.tokens.eat(",");
            if !and && !self.tokens.eat("||") {
                return Ok(terms);
            }
        }
    }

    /// Parses `VALUE/MASK`: the value's bits must be set, and the mask's other bits clear.
    fn parse_flags(&mut self, and: bool, negated: bool) -> Parsed<'a, Vec<Term>> {
        let at = self.tokens.peek().text;
        let set = self.number(Component::TcpFlags)?;
        self.tokens.expect("/")?;
        let mask = self.number(Component::TcpFlags)?;
        let message = match () {
            () if mask == 0 => "a mask of 0 tests nothing, and BIRD leaves it out",
            () if set & !mask != 0 => "the value has bits outside its mask",
            () if negated && set != 0 && set != mask => "after `!` the value must be 0 or the mask",
            () => {
                let flip = if negated { Term::NOT } else { 0 };
                let parts = [
                    (and, Term::ALL, set),
                    (and || set != 0, Term::NOT, mask & !set),
                ];
                let terms =
                    parts.map(|(and, operator, value)| Term::new(and, operator ^ flip, value));
                return Ok(terms.into_iter().filter(|term| term.value != 0).collect());
            }
        };
        Err(at.annotate(message))
    }

    fn parse_fragment(&mut self, and: bool, negated: bool) -> Parsed<'a, Vec<Term>> {
        let word = self.tokens.peek().text;
        let bit = look_up(word, "a kind of fragment", FRAGMENTS)?;
        self.tokens.take();
        if bit & Component::Fragment.value_mask(self.flow.version) == 0 {
            return Err(word.diagnose("is for IPv4 only"));
        }
        Ok(vec![fragment_term(and, negated, bit)])
    }
}
