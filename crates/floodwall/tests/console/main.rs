//! Tests the console in Chromium, against the real binary with real packets.
//!
//! Every test also fails on a script error or a violation of the content security policy.

mod adding;
mod browser;
mod every_page;
mod finding;
mod page;
mod session;
mod site;
#[path = "../support/mod.rs"]
pub mod support;
mod wire;
