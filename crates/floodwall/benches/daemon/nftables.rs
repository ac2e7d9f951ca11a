//! Loads the same rules into nftables, on its earliest hook. Each has a counter, as floodwall's do.

use std::process::Command;
use std::time::{Duration, Instant};

use tempfile::NamedTempFile;

use crate::rules::{Flood, LENGTHS};
use crate::veth::FILTERED;

const SHORTEST: u16 = LENGTHS.0;
const LONGEST: u16 = LENGTHS.1;

/// Loads one rule that drops everything.
pub fn bare_drop() -> Duration {
    load("", "drop")
}

/// Loads a chain with a rule for each flood.
pub fn chain(floods: &[Flood]) -> Duration {
    let rule = |Flood { victim, service }: &Flood| {
        format!(
            "ip daddr {victim} udp sport {service} ip length {SHORTEST}-{LONGEST} counter drop\n"
        )
    };
    load("", &floods.iter().map(rule).collect::<String>())
}

/// Loads a set whose elements may each have their own prefixes and ranges, as Flowspec rules do.
pub fn interval_set(floods: &[Flood]) -> Duration {
    let key = "ip daddr . udp sport . ip length";
    let elements = elements(floods, &format!(" . {SHORTEST}-{LONGEST}"));
    load(
        &format!("set floods {{ typeof {key}; flags interval; counter; {elements} }}"),
        &format!("{key} @floods drop"),
    )
}

/// Loads a hash set, which works only because these rules differ in nothing but exact values.
pub fn exact_set(floods: &[Flood]) -> Duration {
    let key = "ip daddr . udp sport";
    let (size, elements) = (floods.len(), elements(floods, ""));
    load(
        &format!("set floods {{ typeof {key}; size {size}; counter; {elements} }}"),
        &format!("ip length {SHORTEST}-{LONGEST} {key} @floods drop"),
    )
}

fn elements(floods: &[Flood], ending: &str) -> String {
    let element = |Flood { victim, service }: &Flood| format!("{victim} . {service}{ending},\n");
    let elements: String = floods.iter().map(element).collect();
    format!("elements = {{ {elements} }};")
}

/// Loads a table, and returns how long `nft` took.
fn load(sets: &str, rules: &str) -> Duration {
    let hook = format!("type filter hook ingress device {FILTERED} priority 0;");
    let text =
        format!("table netdev bench {{\n{sets}\nchain ingress {{\n{hook}\n{rules}\n}}\n}}\n");
    let file = NamedTempFile::new().expect("there is a place for temporary files");
    std::fs::write(&file, text).expect("the file can be written");
    let start = Instant::now();
    let status = Command::new("nft").arg("-f").arg(file.path()).status();
    assert!(status.expect("nft is installed").success());
    start.elapsed()
}
