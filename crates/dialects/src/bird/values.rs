//! Evaluates BIRD's constant expressions: numbers with arithmetic, prefixes and communities.

use std::collections::HashMap;
use std::fmt;
use std::net::IpAddr;

use floodwall_flowspec::{ExtendedCommunity, FlowCommunity, Prefix, RouteTarget};
use floodwall_syntax::parsing::{Diagnose, Parsed, parse_address, parse_number, starts_with_digit};

use super::is_flow;
use crate::assembly::route_origin;
use crate::tokens::{TokenKind, Tokens};

#[derive(Clone, Copy)]
pub(super) enum Constant {
    Number(u32),
    Address(IpAddr),
    Prefix(Prefix),
    Pair(u32),
    Extended(ExtendedCommunity),
    Large([u32; 3]),
}

/// The constants that `define` statements have named so far.
#[derive(Default)]
pub(super) struct Constants<'a>(HashMap<&'a str, Constant>);

type Operation = (&'static str, fn(u32, u32) -> Option<u32>);

/// The operators by precedence, lowest first.
const ARITHMETIC: [[Operation; 2]; 2] = [
    [("+", u32::checked_add), ("-", u32::checked_sub)],
    [("*", u32::checked_mul), ("/", u32::checked_div)],
];

impl<'a> Constants<'a> {
    /// Reads what follows `define`. An unsupported value is an error only where it is used.
    pub fn define(&mut self, tokens: &mut Tokens<'a>) -> Parsed<'a, ()> {
        let name = tokens.take().text;
        tokens.expect("=")?;
        // A route that used this name would be mistaken for a unicast route and skipped.
        if is_flow(tokens.peek()) {
            let complaint = "is a flow, which is read only where it follows `route`";
            return Err(name.diagnose(complaint));
        }
        if let Ok(value) = self.expression(tokens)
            && tokens.peek().is(";")
        {
            self.0.insert(name, value);
        }
        Ok(())
    }

    /// Reads a number up to `max`: a literal, a constant, or arithmetic in parentheses.
    pub fn number(
        &self,
        tokens: &mut Tokens<'a>,
        what: impl fmt::Display,
        max: u32,
    ) -> Parsed<'a, u32> {
        let at = tokens.peek().text;
        check_range(at, self.operand(tokens)?, what, max)
    }

    pub fn prefix(&self, tokens: &mut Tokens<'a>) -> Parsed<'a, Prefix> {
        let at = tokens.peek().text;
        match self.operand(tokens)? {
            Constant::Prefix(prefix) => Ok(prefix),
            Constant::Address(_) => Err(at.diagnose("needs a prefix length")),
            _ => Err(at.diagnose("is not a prefix")),
        }
    }

    pub fn expression(&self, tokens: &mut Tokens<'a>) -> Parsed<'a, Constant> {
        self.arithmetic(tokens, &ARITHMETIC)
    }

    fn arithmetic(
        &self,
        tokens: &mut Tokens<'a>,
        levels: &[[Operation; 2]],
    ) -> Parsed<'a, Constant> {
        let Some((operations, tighter)) = levels.split_first() else {
            return self.operand(tokens);
        };
        let mut value = self.arithmetic(tokens, tighter)?;
        while let Some((_, apply)) =
            (operations.iter()).find(|(symbol, _)| tokens.peek().is(symbol))
        {
            let at = tokens.take().text;
            let result = match (value, self.arithmetic(tokens, tighter)?) {
                (Constant::Number(left), Constant::Number(right)) => apply(left, right),
                _ => None,
            };
            let result = result.ok_or_else(|| at.diagnose("gives no 32-bit number here"));
            value = Constant::Number(result?);
        }
        Ok(value)
    }

    fn operand(&self, tokens: &mut Tokens<'a>) -> Parsed<'a, Constant> {
        let token = tokens.peek();
        let word = token.text;
        if token.kind == TokenKind::Symbol && !token.is("(") {
            return Err(word.annotate("a value is missing here"));
        }
        tokens.take();
        let value = match token.kind {
            TokenKind::Symbol => self.parenthesised(tokens, word)?,
            TokenKind::Word if word.contains(['.', ':']) => Constant::Address(parse_address(word)?),
            TokenKind::Word if starts_with_digit(word) => {
                Constant::Number(parse_number(word, "a number", u32::MAX)?)
            }
            _ => *self.0.get(word).ok_or_else(|| {
                let wanted = "a number, or a constant that is defined above as a plain value";
                word.unknown(wanted, [])
            })?,
        };
        match value {
            Constant::Address(address) if tokens.eat("/") => {
                parse_network(word, address, tokens.take().text)
            }
            value => Ok(value),
        }
    }

    fn parenthesised(&self, tokens: &mut Tokens<'a>, at: &'a str) -> Parsed<'a, Constant> {
        let kind = ["generic", "rt", "ro", "unknown"]
            .into_iter()
            .find(|kind| tokens.eat(kind));
        let code = match kind {
            Some("unknown") => self.number(tokens, "a community's type", 0xffff)?,
            _ => 0,
        };
        let mut parts = Vec::new();
        while parts.is_empty() && kind.is_none() || parts.len() < 3 && tokens.eat(",") {
            parts.push((tokens.peek().text, self.expression(tokens)?));
        }
        tokens.expect(")")?;
        let part =
            |index: usize, max| check_range(parts[index].0, parts[index].1, "this part", max);
        let (long, short) = (|index| part(index, u32::MAX), |index| part(index, 0xffff));
        Ok(match (kind, parts.len()) {
            (None, 1) => parts[0].1,
            (None, 2) => Constant::Pair(short(0)? << 16 | short(1)?),
            (None, 3) => Constant::Large([long(0)?, long(1)?, long(2)?]),
            (Some("generic"), 2) => {
                let octets = (u64::from(long(0)?) << 32 | u64::from(long(1)?)).to_be_bytes();
                Constant::Extended(ExtendedCommunity::Short(octets))
            }
            (Some(kind), 2) => {
                let target = match parts[0].1 {
                    Constant::Address(IpAddr::V4(owner)) => {
                        RouteTarget::Ipv4(owner, short(1)? as u16)
                    }
                    Constant::Number(asn @ ..=0xffff) => RouteTarget::As2(asn as u16, long(1)?),
                    _ => RouteTarget::As4(long(0)?, short(1)? as u16),
                };
                Constant::Extended(match kind {
                    "ro" => route_origin(target),
                    "unknown" => with_type(code as u16, target),
                    _ => FlowCommunity::RouteTarget(target).into(),
                })
            }
            _ => return Err(at.annotate("an extended community has three parts")),
        })
    }
}

/// Builds `(unknown CODE, ...)`. BIRD adds the bit for an address or a 4-octet AS to the type.
fn with_type(code: u16, target: RouteTarget) -> ExtendedCommunity {
    let mut community = FlowCommunity::RouteTarget(target).into();
    if let ExtendedCommunity::Short([kind, subtype, ..]) = &mut community {
        let [high, low] = code.to_be_bytes();
        (*kind, *subtype) = (*kind | high, low);
    }
    community
}

fn check_range(at: &str, value: Constant, what: impl fmt::Display, max: u32) -> Parsed<'_, u32> {
    match value {
        Constant::Number(number) if number <= max => Ok(number),
        Constant::Number(number) => {
            let message = format!("{number} is out of range: {what} goes up to {max}");
            Err(at.annotate(message))
        }
        _ => Err(at.diagnose("is not a number")),
    }
}

fn parse_network<'a>(at: &'a str, address: IpAddr, length: &'a str) -> Parsed<'a, Constant> {
    let length = parse_number(length, "a prefix length", 128)? as u8;
    let prefix = Prefix::new(address, 0, length).map_err(|error| at.annotate(error))?;
    if prefix.address() != address {
        let complaint = format!("has host bits set: the network is `{prefix}`");
        return Err(at.diagnose(complaint));
    }
    Ok(Constant::Prefix(prefix))
}
