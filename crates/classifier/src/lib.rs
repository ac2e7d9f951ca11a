//! A flat index of Flowspec rules that a packet walks in the order of RFC 8955 5.1.
//!
//! A [`Classifier`] turns rule changes into single-word [`IndexWrite`]s. A copy of the index that
//! applies them in order can be walked at any moment, by [`walk`] or by the BPF program, and shows
//! each rule in its old form or its new one.
//!
//! The walk goes down a trie of destinations, longest match first; under each, down a trie of
//! sources; and under each pair, through a bucket of the rules that have just those two prefixes.

mod actions;
mod bucket;
mod bucket_key;
mod classifier;
mod cost_limit;
mod large_bucket;
mod layout;
mod memory;
mod pattern;
mod prefilter;
mod sets;
mod slabs;
mod steps;
mod tree;
mod trie;
mod unenforced;
mod walk;

pub use actions::{ActionSlotUpdate, Placement};
pub use classifier::{Classifier, Commit};
pub use cost_limit::MAX_STEPS;
pub use layout::{MAX_DECLARED, MEMBERS, NO_MEMBER, VrfScope};
pub use memory::{CounterTransfer, IndexWrite, Retired};
pub use unenforced::Unenforced;
pub use walk::{Verdict, walk, walk_in};
