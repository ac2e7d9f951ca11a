//! Picks the rules that an explanation names, so that the daemon need not copy the others.

use floodwall_flowspec::Nlri;
use floodwall_syntax::DescribedPacket;

use crate::explain::{MAX_NEAR_MISSES, MatchResult, may_match, try_match};

/// Returns the matches that an explanation of `packet` needs, and how many further near misses
/// there are. Each of the `candidates` comes with its number of visible paths, which count separately.
pub fn shortlist(
    packet: &DescribedPacket,
    candidates: impl IntoIterator<Item = (Nlri, usize)>,
) -> (Vec<Nlri>, usize) {
    let (mut needed, mut near) = (Vec::new(), Vec::new());
    for (nlri, paths) in candidates {
        match try_match(nlri.to_flow(), packet) {
            MatchResult::Match => needed.push(nlri),
            _ if paths == 0 => {}
            // The answer may depend on a field that this rule tests and the packet leaves out.
            _ if may_match(nlri.to_flow(), packet) => needed.push(nlri),
            MatchResult::Miss => {}
            failure => near.push((matches!(failure, MatchResult::AddressFails(_)), nlri, paths)),
        }
    }
    let mut further = 0;
    if near.len() > MAX_NEAR_MISSES {
        near.select_nth_unstable(MAX_NEAR_MISSES);
        further = near.drain(MAX_NEAR_MISSES..).map(|(.., paths)| paths).sum();
    }
    needed.extend(near.into_iter().map(|(_, nlri, _)| nlri));
    (needed, further)
}
