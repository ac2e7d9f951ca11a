//! What outlives the daemon, and who is in charge of it.
//!
//! Each network namespace has a folder `/sys/fs/bpf/floodwall/COOKIE`, with:
//!
//! | Pin | What it is |
//! |---|---|
//! | `xdp-ID` | The link on one interface's XDP hook |
//! | `deadline` | An array of one 64-bit word: when the filter lapses, in nanoseconds of `CLOCK_MONOTONIC` |
//! | `journal` | The rules, in a layout that its first word names: see [`journal`] |
//!
//! Only the journal's layout may ever change, so that any version can take over from any other.

mod clock;
pub mod journal;
mod lease;
mod namespace_lock;
mod netlink_lock;
mod pin_dir;
mod word_array;

pub use clock::Clock;
pub use lease::Lease;
pub use namespace_lock::{Bequest, Claim, Inheritance};
pub use pin_dir::{Folder, unpin};
pub use word_array::Words;
