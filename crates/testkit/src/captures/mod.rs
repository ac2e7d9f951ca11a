//! Builds input for the readers of captures and MRT dumps.

pub mod files;
pub mod messages;
