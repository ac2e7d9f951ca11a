//! The items that a decision tree holds.

use crate::layout::MatchResult;
use crate::memory::Memory;
use crate::pattern::MatchPattern;

/// One pattern of a rule, on its way down a tree or in a leaf.
#[derive(Clone, Copy, Debug)]
pub struct TreeItem {
    pub pattern: MatchPattern,
    pub result: MatchResult,
    pub rank: u32,
    /// Which of the rule's patterns it is.
    pub variant: u8,
    /// Into how many copies the cuts above have split the item.
    pub copies: u8,
}

pub fn total_cost(items: &[TreeItem], memory: &Memory) -> u32 {
    let cost = |item: &TreeItem| item.pattern.cost(item.result, memory);
    items.iter().map(cost).sum()
}
