//! Collects the words of an ExaBGP statement, and takes values from them.

use floodwall_syntax::parsing::{Diagnose, Parsed};

use crate::gobgp_exabgp::{MAX_COMMAND, Word};
use crate::tokens::Tokens;

/// Takes the words up to the next `;` or brace. With `one_line`, also stops at the end of the line.
///
/// Brackets count as words. Commas and backslashes are left out.
pub(super) fn take_statement<'a>(
    tokens: &mut Tokens<'a>,
    one_line: bool,
) -> Parsed<'a, Vec<Word<'a>>> {
    let (start, mut words, mut is_continued) = (tokens.peek().text, Vec::new(), true);
    loop {
        let token = tokens.peek();
        let is_past = one_line && token.starts_line && !is_continued;
        if is_past || token.is_end() || token.is(";") || token.is("{") || token.is("}") {
            return Ok(words);
        }
        if token.text.as_ptr().addr() - start.as_ptr().addr() > MAX_COMMAND {
            return Err(start.annotate("the statement is longer than the limit of 1 MiB"));
        }
        is_continued = tokens.take().is("\\");
        if !is_continued && !token.is(",") {
            words.push(Word::unquoted(token.text));
        }
    }
}

/// The words of a statement that have not been read.
pub(super) struct WordCursor<'w, 'a>(pub &'w [Word<'a>]);

impl<'w, 'a> WordCursor<'w, 'a> {
    pub fn take(&mut self) -> Option<&'w Word<'a>> {
        self.0.split_off_first()
    }

    pub fn take_if(&mut self, wanted: impl FnOnce(&Word<'a>) -> bool) -> Option<&'w Word<'a>> {
        self.0.first().filter(|word| wanted(word))?;
        self.take()
    }

    pub fn eat(&mut self, text: &str) -> bool {
        self.take_if(|word| word.is(text)).is_some()
    }

    pub fn value_of(&mut self, keyword: &Word<'a>) -> Parsed<'a, &'w Word<'a>> {
        self.take().ok_or_else(|| keyword.diagnose("needs a value"))
    }

    /// Takes one value, or a list of values in brackets.
    pub fn values_of(&mut self, keyword: &Word<'a>) -> Parsed<'a, &'w [Word<'a>]> {
        let first = self.value_of(keyword)?;
        if !first.is("[") {
            return Ok(std::slice::from_ref(first));
        }
        let end = self.0.iter().position(|word| word.is("]"));
        let (values, rest) = self
            .0
            .split_at(end.ok_or_else(|| first.diagnose("is never closed"))?);
        self.0 = &rest[1..];
        match values {
            // ExaBGP would omit the component, and so match more packets.
            [] => Err(keyword.diagnose("has an empty list")),
            _ => Ok(values),
        }
    }
}
