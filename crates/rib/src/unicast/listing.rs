//! Lists one neighbour's routes, a bounded amount of work at a time.

use std::ops::ControlFlow;

use floodwall_bgp::Destination;
use floodwall_flowspec::Prefix;

/// What is kept of a unicast route. Validation needs no next hop, and only the ends of the AS path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RouteFacts {
    /// The first AS of the AS path, if it has one.
    pub first_asn: Option<u32>,
    /// The last AS of the AS path: ours if the path is empty, and `None` if it ends in a set.
    pub origin_asn: Option<u32>,
    /// The length of the AS path, as the decision process counts it.
    pub as_path_length: u16,
    /// Whether graceful restart is keeping the route from a session that ended.
    pub is_stale: bool,
    /// Whether the route fails a check, and so has no part in validation.
    pub is_ignored: bool,
}

/// A listing, and how far [`UnicastRib::list`](super::UnicastRib::list) has taken it.
pub struct RouteListing {
    /// The routes so far, by family and then by address.
    pub routes: Vec<(Destination, RouteFacts)>,
    /// The listing resumes after this destination.
    pub(super) after: Option<Destination>,
    overlapping: Option<Prefix>,
    limit: usize,
    pub(super) steps_left: usize,
}

impl RouteListing {
    /// Begins a listing of up to `limit` routes past `after`, which may have to overlap a prefix.
    pub fn new(overlapping: Option<Prefix>, after: Option<Destination>, limit: usize) -> Self {
        Self {
            routes: Vec::new(),
            after,
            overlapping,
            limit,
            steps_left: 0,
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.routes.len() >= self.limit
    }

    /// Takes the next route if it is wanted, and breaks once the listing must pause or end.
    pub(super) fn visit(&mut self, to: Destination, facts: RouteFacts) -> ControlFlow<()> {
        let is_wanted = (self.overlapping).is_none_or(|wanted| wanted.overlaps(&to.prefix));
        self.routes.extend(is_wanted.then_some((to, facts)));
        (self.after, self.steps_left) = (Some(to), self.steps_left.saturating_sub(1));
        match self.steps_left == 0 || self.is_full() {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        }
    }
}
