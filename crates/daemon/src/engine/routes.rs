//! Lists a neighbour's unicast routes, in jobs short enough not to delay rule changes.

use std::net::IpAddr;

use floodwall_rib::RouteListing;

use super::EngineHandle;

/// How many routes one job looks at.
const STRIDE: usize = 8192;

impl EngineHandle {
    /// Takes a listing of the neighbour's routes to its end.
    pub async fn routes(
        &self,
        neighbor: IpAddr,
        mut listing: RouteListing,
    ) -> Option<RouteListing> {
        let mut has_ended = false;
        while !has_ended {
            let job = self.call(move |engine| {
                let has_ended = engine.rib.unicast().list(neighbor, &mut listing, STRIDE);
                (has_ended, listing)
            });
            (has_ended, listing) = job.await?;
        }
        Some(listing)
    }
}
