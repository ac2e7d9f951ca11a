//! Adds, deletes and expires the blackholes that are stored here.

mod index;

pub(super) use index::BlackholeIndex;
