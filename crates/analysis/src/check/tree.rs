//! A tree of bounding boxes, for finding the rule boxes that may overlap a region (a packet set).

use std::ops::ControlFlow;

use super::region::{AddressPattern, DECLARED, Region, RuleBox};
use super::values::ValueSet;

/// Four 32-bit words for each address, and then the fields other than declared components.
const AXES: usize = 8 + DECLARED;
const LEAF_SIZE: usize = 8;
/// How many pairs of boxes are compared to choose the axis that splits a node.
const SAMPLED_PAIRS: usize = 24;

#[derive(Clone, Copy)]
struct BoundingBox {
    low: [u32; AXES],
    high: [u32; AXES],
}

impl BoundingBox {
    fn new<'a>(
        addresses: [AddressPattern; 2],
        fields: impl Iterator<Item = (usize, &'a ValueSet)>,
    ) -> Self {
        let (mut low, mut high) = ([0; AXES], [u32::MAX; AXES]);
        for axis in 0..8 {
            let (AddressPattern { bits, mask }, shift) = (addresses[axis / 4], 96 - axis % 4 * 32);
            (low[axis], high[axis]) = ((bits >> shift) as u32, ((bits | !mask) >> shift) as u32);
        }
        let clamp = |value| u32::try_from(value).unwrap_or(u32::MAX);
        for (field, values) in fields.filter(|(field, _)| *field < DECLARED) {
            let (lowest, highest) = values.bounds();
            (low[8 + field], high[8 + field]) = (clamp(lowest), clamp(highest));
        }
        Self { low, high }
    }

    fn is_apart_on(&self, other: &Self, axis: usize) -> bool {
        self.low[axis] > other.high[axis] || other.low[axis] > self.high[axis]
    }

    fn overlaps(&self, other: &Self) -> bool {
        !(0..AXES).any(|axis| self.is_apart_on(other, axis))
    }

    fn hull(self, other: Self) -> Self {
        Self {
            low: std::array::from_fn(|axis| self.low[axis].min(other.low[axis])),
            high: std::array::from_fn(|axis| self.high[axis].max(other.high[axis])),
        }
    }
}

/// Node N bounds a run of the entries, and nodes 2N+1 and 2N+2 bound the halves of that run.
pub struct BoxTree {
    entries: Vec<(BoundingBox, usize)>,
    nodes: Vec<Option<BoundingBox>>,
}

impl BoxTree {
    /// Builds the tree from boxes, each with the number that `visit` reports for it.
    pub fn new<'a>(boxes: impl Iterator<Item = (usize, &'a RuleBox)>) -> Self {
        let mut entries = Vec::from_iter(boxes.map(|(number, rule_box)| {
            let tests = (rule_box.tests.iter()).map(|(field, values)| (*field, values));
            (BoundingBox::new(rule_box.addresses, tests), number)
        }));
        let mut nodes = vec![None; entries.len().div_ceil(LEAF_SIZE).next_power_of_two() * 2];
        build(&mut entries, 0, &mut nodes);
        Self { entries, nodes }
    }

    /// Visits every box that overlaps `region`, and some that do not.
    pub fn visit<T>(
        &self,
        region: &Region,
        mut visit: impl FnMut(usize) -> ControlFlow<T>,
    ) -> ControlFlow<T> {
        let wanted = BoundingBox::new(region.addresses, region.fields.iter().enumerate());
        let mut runs = vec![(0, self.entries.as_slice())];
        while let Some((node, run)) = runs.pop() {
            if !self.nodes[node].is_some_and(|bounds| bounds.overlaps(&wanted)) {
                continue;
            }
            if run.len() <= LEAF_SIZE {
                let mut near = run.iter().filter(|(bounds, _)| bounds.overlaps(&wanted));
                near.try_for_each(|(_, number)| visit(*number))?;
            } else {
                let (left, right) = run.split_at(run.len() / 2);
                runs.extend([(2 * node + 2, right), (2 * node + 1, left)]);
            }
        }
        ControlFlow::Continue(())
    }
}

fn build(run: &mut [(BoundingBox, usize)], node: usize, nodes: &mut [Option<BoundingBox>]) {
    let (count, half) = (run.len(), run.len() / 2);
    if count <= LEAF_SIZE {
        nodes[node] = run.iter().map(|entry| entry.0).reduce(BoundingBox::hull);
        return;
    }
    let pairs = (0..half).step_by(half.div_ceil(SAMPLED_PAIRS));
    let separated_by = |&axis: &usize| {
        let is_separated = |&at: &usize| run[at].0.is_apart_on(&run[at + half].0, axis);
        pairs.clone().filter(is_separated).count()
    };
    let axis = (0..AXES).rev().max_by_key(separated_by).unwrap_or_default();
    run.select_nth_unstable_by_key(half, |(bounds, _)| (bounds.low[axis], !bounds.high[axis]));
    let (left, right) = run.split_at_mut(half);
    build(left, 2 * node + 1, nodes);
    build(right, 2 * node + 2, nodes);
    let halves = [nodes[2 * node + 1], nodes[2 * node + 2]];
    nodes[node] = halves.into_iter().flatten().reduce(BoundingBox::hull);
}
