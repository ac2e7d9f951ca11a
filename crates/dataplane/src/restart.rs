//! The state that outlives the daemon, and the lock that says which daemon owns it.
//!
//! Each network namespace has a directory `/sys/fs/bpf/floodwall/COOKIE`, with:
//!
//! | Pin | What it is |
//! |---|---|
//! | `xdp-ID` | The link on one interface's XDP hook |
//! | `tcx-ID` | The link on one interface's tcx hook |
//! | `deadline` | Two 64-bit words: when the filter expires, and when the detector's rules do, in nanoseconds of `CLOCK_MONOTONIC`. Release 0.1.0 has and reads only the first |
//! | `journal` | The rules, in a layout that its first word names: see [`journal`] |
//!
//! Only the journal's layout may ever change, so that any version can take over from any other.

mod clock;
pub mod journal;
mod lease;
mod namespace_lock;
mod netlink_lock;
mod pin_dir;
pub mod word_array;

pub use clock::MonotonicClock;
#[cfg(any(test, feature = "testing"))]
pub use lease::Deadlines;
pub use lease::Lease;
pub use namespace_lock::{InheritedState, NamespaceLock, PinnedState};
pub use pin_dir::{PinDir, remove_pins, unpin};
pub use word_array::{WordArray, create_array};
