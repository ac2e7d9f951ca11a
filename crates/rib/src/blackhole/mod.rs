//! Blackholes (RFC 7999): prefixes whose traffic is dropped here and by the neighbours we tell.

mod holder;

pub use holder::{BlackholeHolder, BlackholeParty, BlackholeSource};
