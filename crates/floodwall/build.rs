//! Packs the program's relocations where the C library can load them.
//!
//! Unpacked, they take almost a megabyte, all of which every daemon reads into memory at its start.

use std::env;
use std::process::Command;

/// The first glibc that reads packed relocations (`DT_RELR`).
const FIRST_GLIBC: [u32; 2] = [2, 36];

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let is_native_gnu = env::var("HOST") == env::var("TARGET")
        && env::var("CARGO_CFG_TARGET_ENV").is_ok_and(|it| it == "gnu");
    if is_native_gnu && glibc_version().is_some_and(|it| it[..] >= FIRST_GLIBC[..]) {
        println!("cargo::rustc-link-arg-bins=-Wl,-z,pack-relative-relocs");
    }
}

fn glibc_version() -> Option<Vec<u32>> {
    let output = Command::new("getconf").arg("GNU_LIBC_VERSION").output();
    let text = String::from_utf8(output.ok()?.stdout).ok()?;
    let numbers = text.trim().strip_prefix("glibc ")?.split('.');
    numbers.map(|number| number.parse().ok()).collect()
}
