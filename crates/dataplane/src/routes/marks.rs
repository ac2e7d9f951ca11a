//! Allocates packet marks.

use std::collections::HashSet;

/// The marks that a mask allows, and which of them are taken.
pub struct MarkAllocator {
    mask: u32,
    taken: HashSet<u32>,
}

/// Returns the mask's highest bit, which all our marks have.
pub fn top_bit(mask: u32) -> u32 {
    mask.checked_ilog2().map_or(0, |bit| 1 << bit)
}

impl MarkAllocator {
    pub fn new(mask: u32) -> Self {
        let taken = HashSet::new();
        Self { mask, taken }
    }

    /// Takes the highest free mark that is `usable`, as other programs tend to count from zero.
    pub fn take(&mut self, usable: impl Fn(u32) -> bool) -> Option<u32> {
        let mark = std::iter::successors(Some(self.mask), |mark| {
            Some(mark.checked_sub(1)? & self.mask)
        })
        .take_while(|mark| mark & top_bit(self.mask) != 0)
        .find(|&mark| !self.taken.contains(&mark) && usable(mark))?;
        self.taken.insert(mark);
        Some(mark)
    }

    pub fn free(&mut self, mark: u32) {
        self.taken.remove(&mark);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn all(mask: u32) -> Vec<u32> {
        let mut marks = MarkAllocator::new(mask);
        std::iter::from_fn(|| marks.take(|_| true)).collect()
    }

    #[test]
    fn marks_lie_in_the_mask_and_have_its_highest_bit() {
        assert!(all(0).is_empty());
        assert_eq!(all(1), [1]);
        assert_eq!(
            all(0x8000_0011),
            [0x8000_0011, 0x8000_0010, 0x8000_0001, 0x8000_0000]
        );
        assert_eq!(all(crate::RouteSettings::default().mark_mask).len(), 512);
    }
}
