//! Keeps the [`journal`] up to date, through the privileged helper, which creates and pins it.

#[cfg(test)]
mod tests;

use std::time::Instant;

use floodwall_flowspec::{Nlri, RuleAttributes};

use crate::error::Error;
use crate::privsep::{PrivilegedHelper, Request};
use crate::restart::journal::{self, push, record};
use crate::restart::{Clock, Words};

pub struct Journal {
    helper: PrivilegedHelper,
    words: Option<Words>,
    is_pinned: bool,
    /// Nobody will read it, or it has missed a change.
    closed: bool,
    buffer: Vec<u8>,
}

impl Journal {
    pub fn new(helper: PrivilegedHelper) -> Self {
        Self {
            helper,
            words: None,
            is_pinned: false,
            closed: false,
            buffer: Vec::new(),
        }
    }

    pub fn record(&mut self, nlri: &Nlri, attributes: &RuleAttributes, until: Option<Instant>) {
        let until = until.map_or(u64::MAX, |until| Clock::now().stamp(until));
        self.append(nlri, attributes, until);
    }

    /// A rule that has gone is one whose time ran out long ago.
    pub fn forget(&mut self, nlri: &Nlri) {
        self.append(nlri, &RuleAttributes::default(), 0);
    }

    /// Takes the place of an earlier daemon's journal. Where nothing is pinned, it is kept no longer.
    pub fn publish(&mut self, is_pinned: bool) {
        self.is_pinned = is_pinned;
        if self.closed || !is_pinned {
            return self.close();
        }
        let words = self.words.take().map_or_else(|| self.compact(0), Ok);
        if let Err(error) = words.and_then(|words| self.adopt(words)) {
            self.fail(&error);
        }
    }

    fn append(&mut self, nlri: &Nlri, attributes: &RuleAttributes, until: u64) {
        if self.closed {
            return;
        }
        record::write(&mut self.buffer, nlri, attributes, until);
        if (self.words.as_ref()).is_some_and(|words| push(words, &self.buffer)) {
            return;
        }
        let renewed = self.compact(self.buffer.len()).and_then(|words| {
            push(&words, &self.buffer);
            self.adopt(words)
        });
        if let Err(error) = renewed {
            self.fail(&error);
        }
    }

    fn compact(&self, spare: usize) -> Result<Words, Error> {
        journal::compact(self.words.as_ref(), spare, |size| {
            (self.helper.request_maps(Request::MakeJournal(size))).map(|[array]| array)
        })
    }

    fn adopt(&mut self, words: Words) -> Result<(), Error> {
        if self.is_pinned {
            self.helper.order(Request::PinJournal)?;
        }
        self.words = Some(words);
        Ok(())
    }

    fn fail(&mut self, error: &Error) {
        tracing::error!("the next daemon will not inherit the rules: {error}");
        self.close();
    }

    /// A successor that finds no journal leaves the filter standing, which beats the wrong rules.
    fn close(&mut self) {
        (self.closed, self.words) = (true, None);
        if std::mem::take(&mut self.is_pinned)
            && let Err(error) = self.helper.order(Request::UnpinJournal)
        {
            tracing::error!("cannot remove a journal that is out of date: {error}");
        }
    }
}
