//! The costs of nested prefixes, and the costliest chain of them that matches one address.

use floodwall_flowspec::Prefix;

/// A binary, path-compressed trie.
#[derive(Default)]
pub struct NestedCosts(Option<Box<CostNode>>);

struct CostNode {
    bits: u128,
    length: u8,
    cost: u32,
    /// The highest cost of a chain that starts here.
    max_cost: u32,
    children: [NestedCosts; 2],
}

impl NestedCosts {
    /// Sets a prefix's cost, and returns that of the costliest chain through the prefix.
    pub fn set(&mut self, prefix: Prefix, cost: u32) -> u32 {
        let mut node = self.take_top(prefix);
        let through = if node.length == prefix.length() {
            node.cost = cost;
            node.below()
        } else {
            node.child_for(prefix.bits()).set(prefix, cost)
        } + node.cost;
        node.max_cost = node.cost + node.below();
        self.0 = match (node.cost, &mut node.children) {
            (0, [Self(None), only] | [only, Self(None)]) => only.0.take(),
            _ => Some(node),
        };
        through
    }

    /// Takes out the top node, after putting a new one there unless it is `prefix` or contains it.
    fn take_top(&mut self, prefix: Prefix) -> Box<CostNode> {
        let Some(top) = self.0.take() else {
            return CostNode::new(prefix.bits(), prefix.length());
        };
        let agreed = ((top.bits ^ prefix.bits()).leading_zeros() as u8).min(prefix.length());
        if agreed >= top.length {
            return top;
        }
        let mut fork = CostNode::new(top.bits & Prefix::mask_of(0, agreed), agreed);
        let child = fork.child_for(top.bits);
        child.0 = Some(top);
        fork
    }
}

impl CostNode {
    fn new(bits: u128, length: u8) -> Box<Self> {
        Box::new(Self {
            bits,
            length,
            cost: 0,
            max_cost: 0,
            children: Default::default(),
        })
    }

    fn child_for(&mut self, bits: u128) -> &mut NestedCosts {
        &mut self.children[(bits << self.length >> 127) as usize]
    }

    fn below(&self) -> u32 {
        let children = self.children.iter().flat_map(|child| &child.0);
        children.map(|node| node.max_cost).max().unwrap_or(0)
    }
}
