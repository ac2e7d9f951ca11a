//! Tests the real binary with real packets and neighbours, each test in its own network namespace.

mod bird;
mod demo;
mod demo_console;
mod field;
mod field_sessions;
mod hooks;
#[path = "../api/http.rs"]
#[expect(dead_code, reason = "only the API's own tests use all of it")]
mod http;
mod local_rules;
mod packets;
pub mod script;
#[path = "../support/mod.rs"]
pub mod support;
mod unprivileged;
mod wire;
mod with_bird;
