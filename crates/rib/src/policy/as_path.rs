//! AS path patterns: regular expressions whose symbols are whole AS numbers.
//!
//! The numbers in a pattern divide all AS numbers into spans that it treats alike. Each span maps
//! to one character, so pattern and path become text for an ordinary linear-time regex matcher.

use std::ops::RangeInclusive;
use std::str::FromStr;

use floodwall_bgp::AsPath;
use regex_lite::Regex;

/// The character of the first span. From here up, all are valid and none is a regex operator.
const FIRST_LETTER: u32 = 0x1_0000;
/// The longest pattern, which keeps the spans' characters well within Unicode.
const MAX_LENGTH: usize = 100_000;

/// A pattern to match AS paths against, such as `^65001 .* [64512-65534]$`.
#[derive(Clone, Debug)]
pub struct AsPathPattern {
    /// The last AS number of each span, in order.
    span_ends: Vec<u32>,
    regex: Regex,
}

/// Why text is not an [`AsPathPattern`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AsPathPatternError {
    /// The pattern, or one side of a `|`, is empty and would match every path.
    #[error("an empty expression or alternative fits every path; the empty path is `^$`")]
    Empty,
    /// A character has no meaning where it stands.
    #[error("`{0}` has no meaning here; use AS numbers, ranges, and . [ ] ( ) | * + ? {{ }} ^ $ _")]
    Unexpected(char),
    /// A number or a range contains no valid AS.
    #[error("`{0}` is not an AS from 1 to 4294967295, or a rising range of them; any AS is `.`")]
    Number(String),
    /// The pattern seems meant to match the digits of a number.
    #[error("AS numbers are matched whole, not by digit: put a space after `{0}`, or use a range")]
    Digits(String),
    /// Brackets or repeats are malformed, or the pattern is too large.
    #[error("{0}")]
    Syntax(String),
}

enum Token {
    Span(RangeInclusive<u32>),
    /// The members of `[ ]`, and whether it is `[^ ]`.
    List(Vec<RangeInclusive<u32>>, bool),
    /// An operator that means the same in a regex.
    Operator(String),
}

impl AsPathPattern {
    pub(super) fn matches(&self, path: &AsPath) -> bool {
        let letters = path.asns().map(|asn| letter(&self.span_ends, asn));
        let text: String = letters.collect();
        self.regex.is_match(&text)
    }
}

impl FromStr for AsPathPattern {
    type Err = AsPathPatternError;

    fn from_str(text: &str) -> Result<Self, AsPathPatternError> {
        if text.len() > MAX_LENGTH {
            let message = format!("it is over {MAX_LENGTH} characters long");
            return Err(AsPathPatternError::Syntax(message));
        }
        let tokens = tokens(text)?;
        let spans = tokens.iter().flat_map(|token| match token {
            Token::Span(span) => std::slice::from_ref(span),
            Token::List(spans, _) => spans,
            Token::Operator(_) => &[],
        });
        let mut span_ends = Vec::from_iter(spans.flat_map(|span| [span.start() - 1, *span.end()]));
        span_ends.sort_unstable();
        span_ends.dedup();

        let letters = |span: &RangeInclusive<u32>| {
            let [first, last] = [span.start(), span.end()].map(|&asn| letter(&span_ends, asn));
            format!("{first}-{last}")
        };
        let expression = String::from_iter(tokens.into_iter().map(|token| match token {
            Token::Span(span) => format!("[{}]", letters(&span)),
            Token::List(spans, negated) => {
                let members = String::from_iter(spans.iter().map(letters));
                format!("[{}{members}]", if negated { "^" } else { "" })
            }
            Token::Operator(operator) => operator,
        }));
        let whole = format!("({expression})");
        let gaps = ["()", "(|", "||", "|)"];
        if gaps.iter().any(|gap| whole.contains(gap)) {
            return Err(AsPathPatternError::Empty);
        }
        // Spelled out, so that `(?` is a misplaced repeat and not the start of flags.
        let regex = Regex::new(&expression.replace('(', "(?:"))
            .map_err(|error| AsPathPatternError::Syntax(error.to_string()))?;
        Ok(Self { span_ends, regex })
    }
}

impl PartialEq for AsPathPattern {
    fn eq(&self, other: &Self) -> bool {
        self.span_ends == other.span_ends && self.regex.as_str() == other.regex.as_str()
    }
}

impl Eq for AsPathPattern {}

fn letter(span_ends: &[u32], asn: u32) -> char {
    let span = span_ends.partition_point(|&end| end < asn);
    char::from_u32(FIRST_LETTER + span as u32).unwrap_or(char::MAX)
}

fn is_separator(character: char) -> bool {
    character.is_whitespace() || character == '_'
}

fn tokens(mut text: &str) -> Result<Vec<Token>, AsPathPatternError> {
    let mut tokens = Vec::new();
    loop {
        let is_after_separator = text.starts_with(is_separator);
        text = text.trim_start_matches(is_separator);
        let Some(first) = text.chars().next() else {
            return Ok(tokens);
        };
        let (token, rest) = match first {
            '0'..='9' => number(text)?,
            '[' => list(text)?,
            // In `65001_?` the repeat is the separator's, and must not pass to the number.
            '*' | '+' | '?' | '{' if is_after_separator => {
                let message = format!("`{first}` must come straight after what it repeats");
                return Err(AsPathPatternError::Syntax(message));
            }
            '{' => {
                let (counts, rest) = enclosed(text, '}')?;
                if let Some(stray) = counts.chars().find(|c| !matches!(c, '0'..='9' | ',')) {
                    return Err(AsPathPatternError::Unexpected(stray));
                }
                (Token::Operator(format!("{{{counts}}}")), rest)
            }
            '.' | '(' | ')' | '|' | '*' | '+' | '?' | '^' | '$' => {
                (Token::Operator(first.into()), &text[1..])
            }
            stray => return Err(AsPathPatternError::Unexpected(stray)),
        };
        tokens.push(token);
        text = rest;
    }
}

fn number(text: &str) -> Result<(Token, &str), AsPathPatternError> {
    let rest = text.trim_start_matches(|c| matches!(c, '0'..='9' | '-'));
    let word = &text[..text.len() - rest.len()];
    if (rest.trim_start_matches('(')).starts_with(|c| matches!(c, '0'..='9' | '.' | '[')) {
        return Err(AsPathPatternError::Digits(word.into()));
    }
    Ok((Token::Span(span(word)?), rest))
}

fn list(text: &str) -> Result<(Token, &str), AsPathPatternError> {
    let (inside, rest) = enclosed(text, ']')?;
    let members = inside.strip_prefix('^');
    let words = (members.unwrap_or(inside)).split(|c| is_separator(c) || c == ',');
    let spans = words.filter(|word| !word.is_empty()).map(span);
    let spans = spans.collect::<Result<Vec<_>, _>>()?;
    if spans.is_empty() {
        return Err(AsPathPatternError::Syntax(
            "`[ ]` needs an AS number".into(),
        ));
    }
    Ok((Token::List(spans, members.is_some()), rest))
}

/// Returns the text between the opening bracket of `text` and `closer`, and the rest.
fn enclosed(text: &str, closer: char) -> Result<(&str, &str), AsPathPatternError> {
    (text[1..].split_once(closer))
        .ok_or_else(|| AsPathPatternError::Syntax(format!("`{closer}` is missing")))
}

/// Parses an AS or a range. No path has AS 0 (RFC 7607); refusing it catches the mistake `[0-9]+`.
fn span(word: &str) -> Result<RangeInclusive<u32>, AsPathPatternError> {
    let (first, last) = word.split_once('-').unwrap_or((word, word));
    match (first.parse(), last.parse()) {
        (Ok(first @ 1..), Ok(last)) if first <= last => Ok(first..=last),
        _ => Err(AsPathPatternError::Number(word.into())),
    }
}
