//! Chooses a cut for a decision tree: the field and the cells that best separate the rules.

use smallvec::SmallVec;

use super::item::TreeItem;
use crate::layout::{KeyField, ValueRange};
use crate::memory::Memory;
use crate::sets;

/// The fields that are ranges of numbers.
const CANDIDATES: [KeyField; 6] = [
    KeyField::SourcePort,
    KeyField::DestinationPort,
    KeyField::Length,
    KeyField::Protocol,
    KeyField::Dscp,
    KeyField::FlowLabel,
];

/// A rule that overlaps more cells than this goes to the cut's `rest` subtree.
const MAX_CELLS: usize = 4;
/// The most copies of a rule over all the cuts that it goes through. This bounds a tree's size.
const MAX_COPIES: usize = 8;
const CELLS_PER_RULE: usize = 8;
/// Going through a cut costs about as much as testing this many rules.
const MIN_GAIN: usize = 4;

/// A division of part of one field's values into equal cells.
#[derive(Clone, Copy, Debug)]
pub struct CutPlan {
    pub field: KeyField,
    pub base: u32,
    pub shift: u8,
    pub cells: u32,
}

/// The cells that one rule overlaps.
pub type Cells = SmallVec<[u32; MAX_CELLS]>;

/// The values of one field that a rule can match.
enum FieldValues<'a> {
    One(ValueRange),
    Many(&'a [ValueRange]),
}

impl<'a> FieldValues<'a> {
    /// Returns `None` if the rule matches any value of the field.
    fn of(item: &TreeItem, field: KeyField, memory: &'a Memory) -> Option<Self> {
        sets::ranges(memory, item.pattern.sets, field)
            .map(Self::Many)
            .or_else(|| item.pattern.lane(field).map(Self::One))
    }

    fn ranges(&self) -> &[ValueRange] {
        match self {
            Self::One(range) => std::slice::from_ref(range),
            Self::Many(ranges) => ranges,
        }
    }
}

impl CutPlan {
    /// Returns the plan that spares a packet the most tests, if any is worth its cost.
    pub fn choose(items: &[TreeItem], memory: &Memory) -> Option<Self> {
        // Requiring a gain in proportion to the rules keeps the depth logarithmic.
        let mut best = (MIN_GAIN.max(items.len() / 16) - 1, None);
        for field in CANDIDATES {
            let rules: Vec<_> = items
                .iter()
                .filter_map(|item| Some((FieldValues::of(item, field, memory)?, item.copies)))
                .collect();
            for (low, high) in spans(&rules) {
                if rules.len() <= best.0 + 1 {
                    break;
                }
                for shift in 0..=(high - low).max(1).ilog2() as u8 {
                    let needed = ((high - low) >> shift) + 1;
                    if needed as usize > CELLS_PER_RULE * rules.len() {
                        continue;
                    }
                    // The block is a power of two anyway, and later rules may use the spare cells.
                    let plan = Self {
                        field,
                        base: low,
                        shift,
                        cells: needed.next_power_of_two(),
                    };
                    let (placed, size) = plan.evaluate(&rules);
                    if placed - size > best.0 {
                        best = (placed - size, Some(plan));
                    }
                    // Wider cells would only hold more rules each.
                    if rules.len() - size <= best.0 {
                        break;
                    }
                }
            }
        }
        best.1
    }

    /// Returns the cells for a rule, or `None` if it goes to the `rest` subtree.
    pub fn cells_for(&self, item: &TreeItem, memory: &Memory) -> Option<Cells> {
        self.cells_of(&FieldValues::of(item, self.field, memory)?, item.copies)
    }

    fn cells_of(&self, values: &FieldValues<'_>, copies: u8) -> Option<Cells> {
        let most = MAX_CELLS.min(MAX_COPIES / usize::from(copies));
        let mut cells = Cells::new();
        for &ValueRange { low, high } in values.ranges() {
            let first = low.checked_sub(self.base)? >> self.shift;
            let last = (high - self.base) >> self.shift;
            let first = first.max(cells.last().map_or(0, |previous| previous + 1));
            if last >= self.cells || cells.len() + (last + 1 - first) as usize > most {
                return None;
            }
            cells.extend(first..last + 1);
        }
        Some(cells)
    }

    /// Returns how many rules go into cells, and the mean size of the cell that a rule lands in.
    fn evaluate(&self, rules: &[(FieldValues<'_>, u8)]) -> (usize, usize) {
        let mut sizes = vec![0_usize; self.cells as usize];
        let (mut placed, mut copies, mut squares) = (0, 0, 0);
        let cells_of = |(values, copies): &(_, u8)| self.cells_of(values, *copies);
        for cells in rules.iter().filter_map(cells_of) {
            placed += 1;
            for cell in cells {
                let size = &mut sizes[cell as usize];
                squares += 2 * *size + 1;
                *size += 1;
                copies += 1;
            }
        }
        (placed, squares.checked_div(copies).unwrap_or(0))
    }
}

/// Returns the span of all the rules' values, and that of most of them if it is much narrower. A
/// few outliers would otherwise leave the other rules in one wide cell.
fn spans(rules: &[(FieldValues<'_>, u8)]) -> SmallVec<[(u32, u32); 2]> {
    let ranges = rules.iter().map(|(values, _)| values.ranges());
    let bounds = ranges.filter_map(|ranges| Some((ranges.first()?.low, ranges.last()?.high)));
    let (mut lows, mut highs): (Vec<_>, Vec<_>) = bounds.unzip();
    let Some(last) = lows.len().checked_sub(1) else {
        return SmallVec::new();
    };
    let mut without = |outliers: usize| {
        let low = *lows.select_nth_unstable(outliers).1;
        (low, *highs.select_nth_unstable(last - outliers).1)
    };
    let (all, most) = (without(0), without(rules.len() / 6));
    let narrower = (most.1 - most.0) < (all.1 - all.0) / 2;
    std::iter::once(all)
        .chain(narrower.then_some(most))
        .collect()
}
