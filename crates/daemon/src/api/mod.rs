//! Translates the protocols that the daemon serves to calls of `service`.

pub mod http;
mod metrics;
