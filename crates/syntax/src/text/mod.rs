//! Parses and prints our rule text: `COMPONENTS then ACTIONS`.

mod packet;
mod parse_actions;
mod parse_match;
mod parse_terms;
mod print_actions;
mod print_match;
mod rate;

mod words;

use floodwall_flowspec::{Nlri, Prefix, RouteDistinguisher, RouteTarget, Rule, RuleAttributes};

use crate::parsing::{Diagnose, Parsed, is_line_break, is_space, trim, values};
use crate::{Error, Vocabulary};

pub use packet::{DescribedPacket, print_packet};

use words::Words;

/// The longest line in bytes: enough for any printed rule with a whole BGP message of communities.
const MAX_LINE: usize = 1 << 20;
const MAX_NAME: usize = 40;

/// Reads one rule, which may end in a `#` comment.
///
/// Actions written as keywords are checked not to interfere. Actions written only as
/// `extended-community HEX` are not, so [`RuleAttributes::actions`] can still fail.
pub fn parse_rule(text: &str) -> Result<Rule, Error> {
    Vocabulary::default().parse_rule(text)
}

/// Reads the part of a rule before `then`. Any actions that follow are checked and discarded.
pub fn parse_match(text: &str) -> Result<Nlri, Error> {
    Vocabulary::default().parse_match(text)
}

/// Reads the part of a rule after `then`: actions and communities.
pub fn parse_actions(text: &str) -> Result<RuleAttributes, Error> {
    parse_located(text, |text| parse_actions::parse(&mut words_of(text)?))
}

/// Reads one community: `65000:80`, `no-export`, `1:2:3`, an extended one in hex, or any kind after
/// its keyword, as in `route-target 65000:1`.
pub fn parse_tag(text: &str) -> Result<RuleAttributes, Error> {
    parse_located(text, parse_actions::parse_single_tag)
}

/// Reads `ADDRESS`, `ADDRESS/LENGTH` or `ADDRESS/OFFSET-LENGTH`, with no host bits set.
pub fn parse_prefix(text: &str) -> Result<Prefix, Error> {
    parse_located(text, values::parse_prefix)
}

/// Reads `AS:N`, `IPV4:N` or `[IPV6]:N`.
pub fn parse_route_target(text: &str) -> Result<RouteTarget, Error> {
    parse_located(text, values::parse_route_target)
}

/// Reads `AS:N`, `IPV4:N` or eight octets in hex.
pub fn parse_route_distinguisher(text: &str) -> Result<RouteDistinguisher, Error> {
    parse_located(text, values::parse_distinguisher)
}

/// Runs `parse` on the trimmed `text`, and gives any error its line and column.
fn parse_located<'a, T>(
    text: &'a str,
    parse: impl FnOnce(&'a str) -> Parsed<'a, T>,
) -> Result<T, Error> {
    parse(trim(text)).map_err(|error| Error::new(text, error))
}

fn words_of(text: &str) -> Parsed<'_, Words<'_>> {
    let line = text.trim_matches(is_space);
    if line.len() > MAX_LINE {
        return Err(line.annotate("the line is longer than the limit of 1 MiB"));
    }
    if let Some((_, more)) = line.split_once(is_line_break) {
        let more = more.trim_start_matches(is_space);
        return Err(more.annotate("one rule is expected, on one line"));
    }
    Ok(Words::new(line))
}

/// Prints a rule as text that [`parse_rule`] reads as having the same match and actions.
///
/// An unusual encoding is lost, which can change the rule's precedence: see [`print_exact_rule`].
/// An opaque rule is printed in hex, with its known components in a comment.
pub fn print_rule(nlri: &Nlri, attributes: &RuleAttributes) -> String {
    Vocabulary::default().print_rule(nlri, attributes)
}

/// Prints the part of a rule before `then`.
pub fn print_match(nlri: &Nlri) -> String {
    Vocabulary::default().print_match(nlri)
}

/// Prints the part of a rule after `then`.
pub fn print_actions(attributes: &RuleAttributes) -> String {
    let mut text = String::new();
    print_actions::write_readable(&mut text, attributes);
    text.trim_start().trim_start_matches("then ").to_owned()
}

/// Prints a rule as text that [`parse_rule`] reads as exactly the same NLRI and communities.
///
/// Anything that keywords cannot reproduce is in hex, with the readable form in a comment.
pub fn print_exact_rule(nlri: &Nlri, attributes: &RuleAttributes) -> String {
    Vocabulary::default().print_exact_rule(nlri, attributes)
}

impl Vocabulary {
    /// Checks that a declared component can be called `name`. The error is a sentence for the user.
    pub fn check_name(name: &str) -> Result<(), &'static str> {
        let is_allowed = |next: char| matches!(next, 'a'..='z' | '0'..='9' | '-' | '_');
        if !name.starts_with(|first: char| first.is_ascii_lowercase())
            || !name.chars().all(is_allowed)
        {
            Err("a name is a lower-case letter, and then such letters, digits, `-` and `_`")
        } else if name.len() > MAX_NAME {
            Err("a name has at most 40 characters")
        } else if parse_match::is_keyword(name) || parse_actions::keywords().any(|it| it == name) {
            Err("this name already has a meaning in rule text")
        } else {
            Ok(())
        }
    }

    /// Like [`parse_rule`], with this vocabulary's component names.
    pub fn parse_rule(&self, text: &str) -> Result<Rule, Error> {
        parse_located(text, |text| self.parse_line(text))
    }

    /// Reads one rule that is part of a larger input, so the caller must locate any error.
    pub fn parse_line<'a>(&self, text: &'a str) -> Parsed<'a, Rule> {
        let mut words = words_of(text)?;
        let (nlri, _) = parse_match::parse(&mut words, self, true)?;
        let attributes = parse_actions::parse(&mut words)?;
        Ok(Rule { nlri, attributes })
    }

    /// Like [`parse_match()`], with this vocabulary's component names.
    pub fn parse_match(&self, text: &str) -> Result<Nlri, Error> {
        parse_located(text, |text| {
            let mut words = words_of(text)?;
            let (nlri, has_then) = parse_match::parse(&mut words, self, false)?;
            if has_then {
                parse_actions::parse(&mut words)?;
            }
            Ok(nlri)
        })
    }

    /// Like [`print_rule`], with this vocabulary's component names.
    pub fn print_rule(&self, nlri: &Nlri, attributes: &RuleAttributes) -> String {
        let mut text = self.print_match(nlri);
        print_actions::write_readable(&mut text, attributes);
        print_match::write_opaque_comment(&mut text, nlri, self);
        text
    }

    /// Like [`print_match()`], with this vocabulary's component names.
    pub fn print_match(&self, nlri: &Nlri) -> String {
        let mut text = String::with_capacity(96);
        print_match::write_readable(&mut text, nlri, self);
        text
    }

    /// Prints a match to stand on its own line, followed by the comment if the rule is opaque.
    pub(crate) fn print_explained_match(&self, nlri: &Nlri) -> String {
        let mut text = self.print_match(nlri);
        print_match::write_opaque_comment(&mut text, nlri, self);
        text
    }

    /// Like [`print_exact_rule`], with this vocabulary's component names.
    pub fn print_exact_rule(&self, nlri: &Nlri, attributes: &RuleAttributes) -> String {
        let mut readable = self.print_match(nlri);
        print_actions::write_readable(&mut readable, attributes);
        let mut text = String::with_capacity(readable.len());
        print_match::write_exact(&mut text, nlri, self);
        print_actions::write_exact(&mut text, attributes);
        if text != readable {
            text.extend([" # ", &readable]);
        }
        print_match::write_opaque_comment(&mut text, nlri, self);
        text
    }
}
