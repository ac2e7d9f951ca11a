//! Sends marked packets through a router built of network namespaces.

mod coexistence;
mod router;
mod targets;
mod watcher;
