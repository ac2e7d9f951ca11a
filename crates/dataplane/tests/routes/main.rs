//! Sends marked packets through a router built of network namespaces.

mod housekeeping;
mod router;
mod watcher;
mod ways;
