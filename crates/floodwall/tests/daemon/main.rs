//! Tests the real binary on loopback with scripted neighbours. Only tests with a filter need root.

mod apply;
mod audit;
mod backup;
mod blackhole_warnings;
mod blackholes;
mod check;
mod clock;
mod commands;
mod completions;
mod damage;
mod exabgp;
mod exabgp_routes;
mod expiry;
mod fastnetmon;
mod fleet;
mod flows;
mod groups;
mod guard;
mod lifecycle;
mod lists;
mod local_rules;
mod log_filters;
mod loopback;
mod memory;
mod multi_daemon;
mod neighbor_control;
mod neighbors;
mod network_control;
mod notify;
mod pressure;
mod redirects_and_vrfs;
mod reload;
mod reload_report;
mod reload_warnings;
mod rules;
mod samples;
mod selecting;
mod source_rules;
mod storage;
mod systemd;
mod takeover;
mod takeover_customers;
mod takeover_expiry;
mod top;
mod upstreams;

use std::process::Output;

/// Enables both experimental drafts, and declares one component.
const DRAFTS: &str = "[experimental]\ncapability-bits = 239\nredirect-attribute = 255\n\
    [[experimental.component]]\ntype = 200\nname = 'dns-flags'\nat = 'payload+2'\nsize = 2\n";

/// Checks that a command succeeded, and warned of `words` on standard error.
#[track_caller]
fn expect_warning(output: Output, words: &str) {
    let errors = String::from_utf8_lossy(&output.stderr);
    let is_match = |line: &str| line.starts_with("warning: ") && line.contains(words);
    assert!(
        output.status.success() && errors.lines().any(is_match),
        "{output:?}"
    );
}

/// Checks that `text` has each of `lines`, ignoring the width of spaces.
#[track_caller]
fn expect_lines(text: &str, lines: &[&str]) {
    for line in lines {
        let is_match = |found: &str| found.split_whitespace().eq(line.split(' '));
        assert!(text.lines().any(is_match), "no {line:?} in\n{text}");
    }
}

/// Checks that a command exited with `status`, with `words` on standard error and no other output.
#[track_caller]
fn expect_failure(output: Output, status: i32, words: &str) {
    assert_eq!(output.status.code(), Some(status), "{output:?}");
    assert!(
        String::from_utf8_lossy(&output.stderr).contains(words),
        "{output:?}"
    );
    assert!(output.stdout.is_empty(), "{output:?}");
}
