//! A tokeniser for languages with braces. It yields words, strings and symbols, and skips comments.

use floodwall_syntax::parsing::{Diagnose, Parsed, is_line_break, is_space};

/// The most braces, brackets and parentheses that can be open at once.
const MAX_NESTING: usize = 64;
const MAX_TOKEN: usize = 1 << 20;

/// The differences between the languages. In all of them `#` comments out the rest of a line.
#[derive(Clone, Copy)]
pub(crate) struct Grammar {
    /// Punctuation that ends a word and is a token itself. Longer ones come before their prefixes.
    pub symbols: &'static [&'static str],
    /// Whether `/* */` is a comment.
    pub block_comments: bool,
    /// Whether `\n`, `\r` and `\t`, written with a backslash, are whitespace.
    pub escaped_blanks: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TokenKind {
    Word,
    /// A string. The token's text is what lies between the quotes, with backslashes kept.
    Quoted,
    Symbol,
    /// The end of the input, with empty text. It is returned for ever after.
    End,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Token<'a> {
    pub kind: TokenKind,
    pub text: &'a str,
    /// Whether this is the first token of its line.
    pub starts_line: bool,
}

impl Token<'_> {
    /// Returns whether the token is this symbol, or this unquoted word in any letter case.
    pub fn is(&self, text: &str) -> bool {
        self.kind != TokenKind::Quoted && self.text.eq_ignore_ascii_case(text)
    }

    pub fn is_end(&self) -> bool {
        self.kind == TokenKind::End
    }
}

/// A stream of tokens. A lexical error ends it early, and [`finish`](Self::finish) returns that.
#[derive(Clone)]
pub(crate) struct Tokens<'a> {
    grammar: Grammar,
    /// Bit N is set if a symbol starts with the ASCII character N.
    symbol_starts: u128,
    rest: &'a str,
    ahead: Token<'a>,
    depth: usize,
    /// Bit N is set if the bracket that is open at depth N is a brace.
    braces: u128,
    outermost: &'a str,
    error: Option<(&'a str, &'static str)>,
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
        let starts = grammar
            .symbols
            .iter()
            .map(|symbol| 1 << symbol.as_bytes()[0]);
        let mut tokens = Self {
            grammar,
            symbol_starts: starts.fold(0, |all, bit: u128| all | bit),
            rest: source,
            ahead: Token {
                kind: TokenKind::End,
                text: source,
                starts_line: true,
            },
            depth: 0,
            braces: 0,
            outermost: source,
            error: None,
        };
        tokens.ahead = tokens.scan(true);
        tokens
    }

    pub fn peek(&self) -> Token<'a> {
        self.ahead
    }

    pub fn take(&mut self) -> Token<'a> {
        let token = self.ahead;
        match (token.kind, token.text) {
            (TokenKind::Symbol, "{" | "[" | "(") => {
                if self.depth == 0 {
                    self.outermost = token.text;
                }
                self.braces |= u128::from(token.text == "{") << self.depth;
                self.depth += 1;
                if self.depth > MAX_NESTING {
                    self.fail(token.text, "nesting is deeper than the limit of 64");
                }
            }
            // Only a brace closes a brace, so that the nesting limit bounds a parser's recursion.
            (TokenKind::Symbol, "}") => {
                self.depth = self.braces.checked_ilog2().unwrap_or(0) as usize;
                self.braces &= !(1 << self.depth);
            }
            (TokenKind::Symbol, "]" | ")")
                if self.depth > 0 && self.braces >> (self.depth - 1) == 0 =>
            {
                self.depth -= 1;
            }
            _ => {}
        }
        self.ahead = self.scan(false);
        token
    }

    /// Takes the next token if it [`is`](Token::is) `text`.
    pub fn eat(&mut self, text: &str) -> bool {
        self.ahead.is(text) && !self.take().is_end()
    }

    pub fn expect(&mut self, text: &str) -> Parsed<'a, Token<'a>> {
        match self.ahead.is(text) {
            true => Ok(self.take()),
            false => Err(self
                .ahead
                .text
                .annotate(format!("`{text}` is missing here"))),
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
        match self.error {
            Some((at, message)) => Err(at.annotate(message)),
            None if self.depth > 0 && self.ahead.is_end() => {
                Err(self.outermost.diagnose("is never closed"))
            }
            None => Ok(()),
        }
    }

    fn fail(&mut self, at: &'a str, message: &'static str) {
        self.error.get_or_insert((at, message));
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
                    None => self.fail(&code[..2], "this comment is never closed"),
                }
            } else if let Some(rest) = self.after_escaped_blank(code) {
                self.rest = rest;
            } else {
                return has_break;
            }
        }
    }

    fn starts_block_comment(&self, text: &str) -> bool {
        self.grammar.block_comments && text.starts_with("/*")
    }

    /// The backslash is doubled in text that was copied from a program's source.
    fn after_escaped_blank<'t>(&self, text: &'t str) -> Option<&'t str> {
        let rest = text
            .strip_prefix('\\')
            .filter(|_| self.grammar.escaped_blanks)?;
        (rest.strip_prefix('\\').unwrap_or(rest)).strip_prefix(['n', 'r', 't'])
    }

    fn symbol_at(&self, text: &str, first: char) -> Option<usize> {
        if !first.is_ascii() || self.symbol_starts >> u32::from(first) & 1 == 0 {
            return None;
        }
        let mut symbols = self.grammar.symbols.iter();
        symbols.find_map(|symbol| text.starts_with(symbol).then_some(symbol.len()))
    }

    fn scan(&mut self, is_first: bool) -> Token<'a> {
        let starts_line = self.skip_blanks() || is_first;
        let all = self.rest;
        let (kind, (text, rest)) = match all.chars().next() {
            None => (TokenKind::End, (all, all)),
            Some(first) => match (self.symbol_at(all, first), closing_quotes(first)) {
                (Some(size), _) => (TokenKind::Symbol, all.split_at(size)),
                (None, Some(closing)) => {
                    let (quote, inside) = all.split_at(first.len_utf8());
                    let Some(parts) = split_string(inside, closing, true) else {
                        self.fail(quote, "this quote is never closed");
                        return self.scan(false);
                    };
                    (TokenKind::Quoted, parts)
                }
                (None, None) => (TokenKind::Word, all.split_at(self.word_size(all))),
            },
        };
        self.rest = rest;
        if text.len() > MAX_TOKEN {
            self.fail(text, "this word is longer than the limit of 1 MiB");
            return self.scan(false);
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
                    || self.symbol_at(&text[index..], next).is_some()
                    || self.after_escaped_blank(&text[index..]).is_some()
                    || self.starts_block_comment(&text[index..]))
                || index > MAX_TOKEN
        };
        let end = text.char_indices().skip(1).find(ends_word);
        end.map_or(text.len(), |(index, _)| index)
    }
}

/// Splits the text at its closing quote, into the string's contents and the remainder.
pub(crate) fn split_string<'a>(
    inside: &'a str,
    closing: &[char],
    escapes: bool,
) -> Option<(&'a str, &'a str)> {
    let mut characters = inside.char_indices();
    while let Some((index, next)) = characters.next() {
        if escapes && next == '\\' {
            characters.next();
        } else if closing.contains(&next) {
            return Some((&inside[..index], characters.as_str()));
        }
    }
    None
}

/// Splits text at whitespace.
pub(crate) fn words(text: &str) -> impl Iterator<Item = &str> + Clone {
    text.split(is_space).filter(|word| !word.is_empty())
}

/// Returns a program's name without its directory.
pub(crate) fn program_name(word: &str) -> &str {
    word.rsplit('/').next().unwrap_or(word)
}
