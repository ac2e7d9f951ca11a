//! The sets of values that one range cannot express. Rules with the same sets share one copy.

use floodwall_flowspec::{FlagSet, Ranges};
use foldhash::HashMap;

use crate::layout::{
    FIRST_DECLARED, KeyField, Link, MEMBER_FIELD, SETS_OF_DETECTOR, SetHeader, ValueRange,
};
use crate::memory::Memory;
use crate::steps;

/// The words of one rule's value sets. [`SetHeader`] describes their layout.
#[derive(Default)]
pub struct ValueSets(Vec<u32>);

impl ValueSets {
    pub fn push_ranges(&mut self, field: KeyField, ranges: &Ranges) {
        self.push(field as u16, pairs(ranges));
    }

    pub fn push_members(&mut self, members: &Ranges) {
        self.push(MEMBER_FIELD, pairs(members));
    }

    pub fn push_declared(&mut self, number: usize, ranges: &Ranges) {
        self.push(FIRST_DECLARED + number as u16, pairs(ranges));
    }

    pub fn push_flags(&mut self, flags: &FlagSet) {
        let pairs = flags.words().iter().copied().map(bytemuck::cast);
        self.push(KeyField::TcpFlags as u16, pairs);
    }

    /// Returns the words. The detector's rule has at least the first, which marks it.
    pub fn into_words(mut self, is_detectors: bool) -> Vec<u32> {
        if is_detectors {
            self.0.resize(self.0.len().max(1), 1);
            self.0[0] |= SETS_OF_DETECTOR;
        }
        self.0
    }

    fn push(&mut self, field: u16, pairs: impl ExactSizeIterator<Item = [u32; 2]>) {
        if self.0.is_empty() {
            self.0.push(0);
        }
        // A term takes two octets or more, so an NLRI has room for some 2,000 ranges.
        let word_count = 2 * pairs.len() as u16;
        self.0.push(bytemuck::cast(SetHeader { field, word_count }));
        self.0.extend(pairs.flatten());
        self.0[0] = self.0.len() as u32;
    }
}

fn pairs(ranges: &Ranges) -> impl ExactSizeIterator<Item = [u32; 2]> {
    let ranges = ranges.as_slice().iter();
    ranges.map(|&(low, high)| bytemuck::cast(ValueRange { low, high }))
}

/// The value sets and action records in the index, each with its link and its reference count.
#[derive(Default)]
pub struct BlockPool(HashMap<Vec<u32>, (Link, usize)>);

impl BlockPool {
    /// Returns the link to a block of `words`, which start with their count, or `END` if empty.
    pub fn acquire(&mut self, memory: &mut Memory, words: Vec<u32>) -> Link {
        if words.is_empty() {
            return Link::END;
        }
        let (link, users) = self.0.entry(words).or_insert_with_key(|words| {
            let link = memory.allocate(words.len() as u32);
            memory.store_all(link.word(0), words.iter().copied());
            (link, 0)
        });
        *users += 1;
        *link
    }

    pub fn release(&mut self, memory: &mut Memory, link: Link) {
        let words = block(memory, link);
        let Some((_, users)) = self.0.get_mut(words) else {
            return;
        };
        *users -= 1;
        if *users == 0 {
            self.0.remove(words);
            memory.retire(link, words.len() as u32);
        }
    }
}

pub fn block(memory: &Memory, link: Link) -> &[u32] {
    let size = match link {
        Link::END => 0,
        _ => memory.load(link.word(0)) & !SETS_OF_DETECTOR,
    };
    &memory.words()[link.word(0) as usize..][..size as usize]
}

/// Returns whether the sets at `link` are those of the detector's rule.
pub fn is_detectors(memory: &Memory, link: Link) -> bool {
    (block(memory, link).first()).is_some_and(|size| size & SETS_OF_DETECTOR != 0)
}

/// Returns the steps to test the sets at `link`.
pub fn cost(memory: &Memory, link: Link) -> u32 {
    let steps = |(field, words): (u16, &[u32])| match field == KeyField::TcpFlags as u16 {
        true => steps::FLAGS,
        false => steps::ranges(words.len() as u32),
    };
    let deadline = steps::DEADLINE * u32::from(is_detectors(memory, link));
    deadline + each_set(memory, link).map(steps).sum::<u32>()
}

/// Returns the ranges that the sets at `link` have for `field`.
pub fn ranges(memory: &Memory, link: Link, field: KeyField) -> Option<&[ValueRange]> {
    let (_, words) = each_set(memory, link).find(|&(other, _)| other == field as u16)?;
    Some(bytemuck::cast_slice(words))
}

/// Returns whether the sets at `link` have just these member numbers, or with `None`, test none.
pub fn has_members(memory: &Memory, link: Link, members: Option<&Ranges>) -> bool {
    let found = each_set(memory, link).find(|&(field, _)| field == MEMBER_FIELD);
    match (found, members) {
        (Some((_, words)), Some(members)) => pairs(members).flatten().eq(words.iter().copied()),
        (found, members) => found.is_none() && members.is_none(),
    }
}

/// Returns the field and the words of each set at `link`.
fn each_set(memory: &Memory, link: Link) -> impl Iterator<Item = (u16, &[u32])> {
    let mut rest = block(memory, link).get(1..).unwrap_or_default();
    std::iter::from_fn(move || {
        let header: SetHeader = bytemuck::cast(*rest.first()?);
        let words;
        (words, rest) = rest[1..].split_at(header.word_count.into());
        Some((header.field, words))
    })
}
