//! The cost of each part of a lookup, in steps. A step is about one test of a rule. A walk may
//! search a decision tree twice, so the parts that can be in a tree count double.

pub const TEST: u32 = 2;
pub const CUT: u32 = 2;
/// Counting a rule that continues, and selecting its actions.
pub const CONTINUE: u32 = 12;
/// Looking in a set of TCP flags.
pub const FLAGS: u32 = 4;
/// Testing whether the detector's rule has lapsed.
pub const DEADLINE: u32 = 2;
pub const ENTRY: u32 = 3;
pub const NODE: u32 = 2;

/// Returns the cost of a binary search in ranges of this many words.
pub fn ranges(words: u32) -> u32 {
    2 + 2 * words.max(1).ilog2()
}
