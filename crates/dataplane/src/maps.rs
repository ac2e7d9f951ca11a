//! The BPF program and its maps: loading them, and the layout of each map.

pub mod action_slots;
pub mod control;
pub mod counters;
pub mod create;
pub mod grace;
pub mod program;
pub mod samples;
pub mod settings;
pub mod traffic;
