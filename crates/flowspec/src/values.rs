//! Sets of numbers and of flag combinations: the values that a list of terms matches.

use smallvec::{SmallVec, smallvec};

use crate::Term;

/// A set of numbers, as sorted inclusive ranges with gaps between them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Ranges(SmallVec<[(u32, u32); 2]>);

impl Ranges {
    /// Returns the numbers from `low` to `high`, inclusive.
    pub fn between(low: u32, high: u32) -> Self {
        Self(if low <= high {
            smallvec![(low, high)]
        } else {
            smallvec![]
        })
    }

    /// Returns the numbers that are in any of the inclusive ranges.
    pub fn from_ranges(ranges: impl IntoIterator<Item = (u32, u32)>) -> Self {
        Self::merged(ranges.into_iter().filter(|it| it.0 <= it.1).collect())
    }

    /// Returns the numbers up to `max` that numeric `terms` match.
    pub(crate) fn from_terms(terms: impl Iterator<Item = Term>, max: u32) -> Self {
        let (mut all, mut run) = (SmallVec::new(), Self::default());
        for term in terms {
            let values = Self::from_term(term, max);
            if term.and {
                run = run.intersection(&values);
            } else {
                all.extend(std::mem::replace(&mut run, values).0);
            }
        }
        all.extend(run.0);
        Self::merged(all)
    }

    /// Returns a lower and an upper bound on the numbers that `terms` match, without allocating.
    pub(crate) fn bounds_of(terms: impl Iterator<Item = Term>) -> (u32, u32) {
        let (mut all, mut run) = ((u32::MAX, 0), (u32::MAX, 0));
        for term in terms {
            let value = u32::try_from(term.value).unwrap_or(u32::MAX);
            let low = if term.operator & Term::LESS != 0 {
                0
            } else {
                value
            };
            let high = if term.operator & Term::GREATER != 0 {
                u32::MAX
            } else {
                value
            };
            if term.and {
                run = (run.0.max(low), run.1.min(high));
            } else {
                all = (all.0.min(run.0), all.1.max(run.1));
                run = (low, high);
            }
        }
        let (low, high) = (all.0.min(run.0), all.1.max(run.1));
        (low.min(high), high)
    }

    fn from_term(term: Term, max: u32) -> Self {
        let value = term.value.min(u64::from(max) + 1) as i64;
        let parts = [
            (Term::LESS, 0, value - 1),
            (Term::EQUAL, value, value),
            (Term::GREATER, value + 1, i64::MAX),
        ];
        let mut ranges = Self::default();
        for (operator, low, high) in parts {
            let high = high.min(max.into());
            if term.operator & operator != 0 && low <= high {
                ranges.push(low as u32, high as u32);
            }
        }
        ranges
    }

    fn merged(mut ranges: SmallVec<[(u32, u32); 2]>) -> Self {
        ranges.sort_unstable();
        let mut merged = Self::default();
        for (low, high) in ranges {
            merged.push(low, high);
        }
        merged
    }

    /// Appends a range, which must not start below any range already in the set.
    fn push(&mut self, low: u32, high: u32) {
        match self.0.last_mut() {
            Some((_, end)) if low <= end.saturating_add(1) => *end = high.max(*end),
            _ => self.0.push((low, high)),
        }
    }

    /// Returns the ranges, each as its lowest and highest number.
    pub fn as_slice(&self) -> &[(u32, u32)] {
        &self.0
    }

    /// Returns whether the set is empty.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns how many numbers are in the set.
    pub fn count(&self) -> u64 {
        self.0
            .iter()
            .map(|(low, high)| u64::from(high - low) + 1)
            .sum()
    }

    /// Returns the lowest and the highest number.
    pub fn bounds(&self) -> Option<(u32, u32)> {
        Some((self.0.first()?.0, self.0.last()?.1))
    }

    /// Returns whether `value` is in the set.
    pub fn contains(&self, value: u32) -> bool {
        let at = self.0.partition_point(|&(_, high)| high < value);
        self.0.get(at).is_some_and(|&(low, _)| low <= value)
    }

    /// Returns the numbers that are in both sets.
    pub fn intersection(&self, other: &Self) -> Self {
        let (mut a, mut b, mut both) = (self.as_slice(), other.as_slice(), Self::default());
        while let (Some(x), Some(y)) = (a.first(), b.first()) {
            let (low, high) = (x.0.max(y.0), x.1.min(y.1));
            if low <= high {
                both.push(low, high);
            }
            if x.1 < y.1 { a = &a[1..] } else { b = &b[1..] }
        }
        both
    }

    /// Returns the numbers that are not in `other`.
    pub fn without(&self, other: &Self) -> Self {
        let (mut gaps, mut next) = (Self::default(), Some(0));
        for &(low, high) in other.as_slice() {
            if let Some(start) = next.filter(|&start| start < low) {
                gaps.push(start, low - 1);
            }
            next = high.checked_add(1);
        }
        if let Some(start) = next {
            gaps.push(start, u32::MAX);
        }
        self.intersection(&gaps)
    }
}

impl FromIterator<u32> for Ranges {
    fn from_iter<I: IntoIterator<Item = u32>>(numbers: I) -> Self {
        let mut sorted = Vec::from_iter(numbers);
        sorted.sort_unstable();
        let mut ranges = Self::default();
        (sorted.into_iter()).for_each(|number| ranges.push(number, number));
        ranges
    }
}

const WORDS: usize = 1 << (FlagSet::BITS - 6);

/// A set of twelve-bit values, such as the flags of TCP.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FlagSet(Box<[u64; WORDS]>);

impl FlagSet {
    /// The number of bits in a value.
    pub const BITS: u32 = 12;

    /// Returns the values that bitmask `terms` match.
    pub(crate) fn from_terms(terms: impl Iterator<Item = Term>) -> Self {
        let (mut all, mut run) = ([0; WORDS], [0; WORDS]);
        for term in terms {
            for (index, (all, run)) in all.iter_mut().zip(&mut run).enumerate() {
                if !term.and {
                    *all |= std::mem::replace(run, u64::MAX);
                }
                *run &= Self::word_of(term, index);
            }
        }
        Self(Box::new(std::array::from_fn(|index| {
            all[index] | run[index]
        })))
    }

    /// Returns word `index` of the bitmap of the values that `term` matches.
    fn word_of(term: Term, index: usize) -> u64 {
        let mut rest = term.value;
        let with_each_bit = std::iter::from_fn(|| {
            let bit = rest.trailing_zeros();
            (rest != 0).then(|| {
                rest &= rest - 1;
                Self::word_with_bit(bit, index)
            })
        });
        let found = match term.operator & Term::ALL {
            0 => with_each_bit.fold(0, |any, with| any | with),
            _ => with_each_bit.fold(u64::MAX, |all, with| all & with),
        };
        if term.operator & Term::NOT != 0 {
            !found
        } else {
            found
        }
    }

    /// Returns word `index` of the bitmap of the values that have `bit` set.
    fn word_with_bit(bit: u32, index: usize) -> u64 {
        const LOW_BITS: [u64; 6] = [
            0xaaaa_aaaa_aaaa_aaaa,
            0xcccc_cccc_cccc_cccc,
            0xf0f0_f0f0_f0f0_f0f0,
            0xff00_ff00_ff00_ff00,
            0xffff_0000_ffff_0000,
            0xffff_ffff_0000_0000,
        ];
        match LOW_BITS.get(bit as usize) {
            Some(&word) => word,
            None if (index as u64) >> (bit - 6) & 1 != 0 => u64::MAX,
            None => 0,
        }
    }

    /// Returns the set as a bitmap with one bit for each value, lowest first.
    pub fn words(&self) -> &[u64] {
        self.0.as_slice()
    }

    /// Returns the values that are in both sets.
    pub(crate) fn intersection(&self, other: &Self) -> Self {
        Self(Box::new(std::array::from_fn(|index| {
            self.0[index] & other.0[index]
        })))
    }

    /// Returns how many values are in the set.
    pub fn count(&self) -> u32 {
        self.0.iter().map(|word| word.count_ones()).sum()
    }

    /// Returns whether `value` is in the set.
    pub fn contains(&self, value: u16) -> bool {
        self.0
            .get(usize::from(value >> 6))
            .is_some_and(|word| word >> (value & 63) & 1 != 0)
    }

    /// Returns the bits that are set in every value, and the bits that are set in none.
    pub fn fixed_bits(&self) -> (u16, u16) {
        let (mut always, mut never) = (0, 0);
        for bit in 0..Self::BITS {
            let (mut with, mut without) = (0, 0);
            for (index, word) in self.0.iter().enumerate() {
                with |= word & Self::word_with_bit(bit, index);
                without |= word & !Self::word_with_bit(bit, index);
            }
            always |= u16::from(without == 0) << bit;
            never |= u16::from(with == 0) << bit;
        }
        (always, never)
    }
}
