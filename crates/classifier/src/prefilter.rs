//! The port prefilters: two tables that spare most packets the guard's (protected traffic) rules.

use crate::layout::{PREFILTER_CELLS, PREFILTERS, ValueRange};
use crate::memory::Memory;
use crate::pattern::MatchPattern;

/// Writes prefilters that let through at least the packets that these patterns match.
pub fn write<'a>(memory: &mut Memory, patterns: impl Iterator<Item = &'a MatchPattern>) {
    let mut filters = [[0_u8; PREFILTER_CELLS]; 2];
    for pattern in patterns {
        let cells = PREFILTERS.map(|(field, _)| match pattern.lane(field) {
            Some(ValueRange { low, high }) => low as usize..high as usize + 1,
            None => 0..PREFILTER_CELLS,
        });
        let cells = cells.map(|cells| cells.take(PREFILTER_CELLS));
        // A packet need pass only one prefilter, so use the one in which fewer cells are set.
        let chosen = usize::from(cells[1].len() < cells[0].len());
        for cell in cells[chosen].clone() {
            filters[chosen][cell % PREFILTER_CELLS] |= pattern.transports();
        }
    }
    for ((_, first), filter) in PREFILTERS.into_iter().zip(filters) {
        let words = filter.as_chunks().0.iter().copied();
        memory.store_all(first, words.map(u32::from_le_bytes));
    }
}
