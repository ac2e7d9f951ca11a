//! floodwall's daemon, as a library.
//!
//! Each module imports only from those before it in the architecture page's table. `service` holds
//! every operation, `api` translates HTTP to it, and `run` starts and stops all the parts.

mod api;
mod attacks;
mod collector;
mod config;
mod enforcer;
mod engine;
mod fleet;
mod flow_collector;
mod local_rules;
mod log_queue;
mod mitigation;
mod model;
mod notify;
mod run;
mod service;
mod sflow_agent;
#[cfg(test)]
mod simulation;
mod speaker;
mod store;
mod traffic;

pub use config::{Config, DEFAULT_SOCKET};
pub use enforcer::{Detached, detach};
pub use log_queue::LogQueue;
pub use mitigation::BASELINES_FILE;
pub use model::text;
pub use run::{ConfigSource, run, run_embedded};
