//! A tokeniser for languages with braces. It yields words, strings and symbols, and skips comments.

use floodwall_syntax::parsing::{Diagnose, Fault, Parsed, is_line_break, is_space};

/// The most braces, brackets and parentheses that can be open at once.
const MAX_NESTING: usize = 64;
const MAX_TOKEN: usize = 1 << 20;

/// The differences between the languages. In all of them `#` comments out the rest of a line.
#[derive(Clone, Copy)]
pub(crate) struct Grammar {
    /// Punctuation that ends a word and is a token itself. Longer ones come before their prefixes.
    pub marks: &'static [&'static str],
    /// Whether `/* */` is a comment.
    pub block_comments: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Word,
    /// A string. The token's text is what lies between the quotes, with backslashes kept.
    Quoted,
    Mark,
    /// The end of the input, with empty text. It is returned for ever after.
    End,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Token<'a> {
    pub kind: Kind,
    pub text: &'a str,
    /// Whether this is the first token of its line.
    pub starts_line: bool,
}

impl Token<'_> {
    /// Returns whether the token is this symbol, or this unquoted word in any letter case.
    pub fn is(&self, text: &str) -> bool {
        self.kind != Kind::Quoted && self.text.eq_ignore_ascii_case(text)
    }

    pub fn is_end(&self) -> bool {
        self.kind == Kind::End
    }
}

/// A stream of tokens. A lexical error ends it early, and [`finish`](Self::finish) returns that.
#[derive(Clone)]
pub(crate) struct Tokens<'a> {
    grammar: Grammar,
    /// Bit N is set if a symbol starts with the ASCII character N.
    mark_starts: u128,
    rest: &'a str,
    ahead: Token<'a>,
    depth: usize,
    /// Bit N is set if the bracket that is open at depth N is a brace.
    braces: u128,
    outermost: &'a str,
    broken: Option<(&'a str, &'static str)>,
}

/// Returns the quotes that can close a string that `opening` starts. Editors curl them either way.
pub(crate) fn closing_quotes(opening: char) -> Option<&'static [char]> {
    match opening {
        '"' => Some(&['"']),
        '\'' => Some(&['\'']),
        '“' | '”' | '„' => Some(&['”', '“', '"']),
        '‘' | '’' | '‚' => Some(&['’', '‘', '\'']),
        _ => None,
    }
}

impl<'a> Tokens<'a> {
    pub fn new(source: &'a str, grammar: Grammar) -> Self {
        let starts = grammar.marks.iter().map(|mark| 1 << mark.as_bytes()[0]);
        let mut tokens = Self {
            grammar,
            mark_starts: starts.fold(0, |all, bit: u128| all | bit),
            rest: source,
            ahead: Token {
                kind: Kind::End,
                text: source,
                starts_line: true,
            },
            depth: 0,
            braces: 0,
            outermost: source,
            broken: None,
        };
        tokens.ahead = tokens.cut(true);
        tokens
    }

    pub fn peek(&self) -> Token<'a> {
        self.ahead
    }

    pub fn take(&mut self) -> Token<'a> {
        let token = self.ahead;
        match (token.kind, token.text) {
            (Kind::Mark, "{" | "[" | "(") => {
                if self.depth == 0 {
                    self.outermost = token.text;
                }
                self.braces |= u128::from(token.text == "{") << self.depth;
                self.depth += 1;
                if self.depth > MAX_NESTING {
                    self.give_up(token.text, "nesting is deeper than the limit of 64");
                }
            }
            // Only a brace closes a brace, so that the nesting limit bounds a parser's recursion.
            (Kind::Mark, "}") => {
                self.depth = self.braces.checked_ilog2().unwrap_or(0) as usize;
                self.braces &= !(1 << self.depth);
            }
            (Kind::Mark, "]" | ")") if self.depth > 0 && self.braces >> (self.depth - 1) == 0 => {
                self.depth -= 1;
            }
            _ => {}
        }
        self.ahead = self.cut(false);
        token
    }

    /// Takes the next token if it [`is`](Token::is) `text`.
    pub fn eat(&mut self, text: &str) -> bool {
        self.ahead.is(text) && !self.take().is_end()
    }

    pub fn expect(&mut self, text: &str) -> Parsed<'a, Token<'a>> {
        match self.ahead.is(text) {
            true => Ok(self.take()),
            false => Err(Fault::new(
                self.ahead.text,
                format!("`{text}` is missing here"),
            )),
        }
    }

    /// Returns how many of the braces, brackets and parentheses taken so far are open.
    pub fn depth(&self) -> usize {
        self.depth
    }

    /// Takes tokens until at most `depth` brackets are open, as when abandoning a block.
    pub fn skip_to_depth(&mut self, depth: usize) {
        while self.depth > depth && !self.take().is_end() {}
    }

    /// Returns any lexical error or unclosed bracket. Every parser must call this at the end.
    pub fn finish(&self) -> Parsed<'a, ()> {
        match self.broken {
            Some((at, message)) => Err(Fault::new(at, message)),
            None if self.depth > 0 && self.ahead.is_end() => {
                Err(self.outermost.diagnose("is never closed"))
            }
            None => Ok(()),
        }
    }

    fn give_up(&mut self, at: &'a str, message: &'static str) {
        self.broken.get_or_insert((at, message));
        self.rest = &self.rest[self.rest.len()..];
    }

    /// Skips whitespace and comments. Returns whether they held a line break.
    fn skip_blanks(&mut self) -> bool {
        let mut has_break = false;
        loop {
            let code = self.rest.trim_start_matches(is_space);
            has_break |= self.rest[..self.rest.len() - code.len()].contains(is_line_break);
            self.rest = code;
            if code.starts_with('#') {
                self.rest = &code[code.find(is_line_break).unwrap_or(code.len())..];
            } else if self.starts_block_comment(code) {
                match code[2..].split_once("*/") {
                    Some((comment, rest)) => {
                        has_break |= comment.contains(is_line_break);
                        self.rest = rest;
                    }
                    None => self.give_up(&code[..2], "this comment is never closed"),
                }
            } else {
                return has_break;
            }
        }
    }

    fn starts_block_comment(&self, text: &str) -> bool {
        self.grammar.block_comments && text.starts_with("/*")
    }

    fn mark_at(&self, text: &str, first: char) -> Option<usize> {
        if !first.is_ascii() || self.mark_starts >> u32::from(first) & 1 == 0 {
            return None;
        }
        let mut marks = self.grammar.marks.iter();
        marks.find_map(|mark| text.starts_with(mark).then_some(mark.len()))
    }

    fn cut(&mut self, is_first: bool) -> Token<'a> {
        let starts_line = self.skip_blanks() || is_first;
        let all = self.rest;
        let (kind, (text, rest)) = match all.chars().next() {
            None => (Kind::End, (all, all)),
            Some(first) => match (self.mark_at(all, first), closing_quotes(first)) {
                (Some(size), _) => (Kind::Mark, all.split_at(size)),
                (None, Some(closing)) => {
                    let (quote, inside) = all.split_at(first.len_utf8());
                    let Some(parts) = split_string(inside, closing) else {
                        self.give_up(quote, "this quote is never closed");
                        return self.cut(false);
                    };
                    (Kind::Quoted, parts)
                }
                (None, None) => (Kind::Word, all.split_at(self.word_size(all))),
            },
        };
        self.rest = rest;
        if text.len() > MAX_TOKEN {
            self.give_up(text, "this word is longer than the limit of 1 MiB");
            return self.cut(false);
        }
        Token {
            kind,
            text,
            starts_line,
        }
    }

    fn word_size(&self, text: &str) -> usize {
        let ends_word = |&(index, next): &(usize, char)| {
            !next.is_ascii_alphanumeric()
                && (is_space(next)
                    || matches!(next, '#' | '"')
                    || self.mark_at(&text[index..], next).is_some()
                    || self.starts_block_comment(&text[index..]))
                || index > MAX_TOKEN
        };
        let end = text.char_indices().skip(1).find(ends_word);
        end.map_or(text.len(), |(index, _)| index)
    }
}

/// Splits the text at its closing quote, into the string's contents and the remainder.
fn split_string<'a>(inside: &'a str, closing: &[char]) -> Option<(&'a str, &'a str)> {
    let mut characters = inside.char_indices();
    while let Some((index, next)) = characters.next() {
        if next == '\\' {
            characters.next();
        } else if closing.contains(&next) {
            return Some((&inside[..index], characters.as_str()));
        }
    }
    None
}
