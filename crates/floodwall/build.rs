//! Links the program so that less of it is resident, where the linker and the C library allow.

use std::env;
use std::fs;
use std::process::{Command, Stdio};

/// The first glibc that reads packed relocations (`DT_RELR`).
const FIRST_GLIBC: [u32; 2] = [2, 36];
const LINKER_SCRIPT: &str = "optional-code.ld";

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rerun-if-changed={LINKER_SCRIPT}");
    let is_native_gnu = env::var("HOST") == env::var("TARGET")
        && env::var("CARGO_CFG_TARGET_ENV").is_ok_and(|it| it == "gnu");
    // Unpacked, the relocations take almost a megabyte, which every daemon reads at its start.
    if is_native_gnu && glibc_version().is_some_and(|it| it[..] >= FIRST_GLIBC[..]) {
        add_if_accepted("-Wl,-z,pack-relative-relocs");
    }
    let script = format!(
        "-T{}/{LINKER_SCRIPT}",
        env::var("CARGO_MANIFEST_DIR").unwrap()
    );
    // An unoptimised program has so many functions that matching them would slow each link.
    if env::var("OPT_LEVEL").is_ok_and(|level| level != "0") {
        add_if_accepted(&script);
    }
}

/// Gives the linker an argument, unless it refuses it. Only GNU ld and LLD take both of ours.
fn add_if_accepted(argument: &str) {
    if links_with(argument) == Some(true) {
        println!("cargo::rustc-link-arg-bins={argument}");
    }
}

/// Whether an empty program links with this argument.
fn links_with(argument: &str) -> Option<bool> {
    let folder = env::var("OUT_DIR").ok()?;
    let source = format!("{folder}/empty.rs");
    fs::write(&source, "fn main() {}").ok()?;
    let flags = env::var("CARGO_ENCODED_RUSTFLAGS").ok()?;
    let status = Command::new(env::var_os("RUSTC")?)
        .args([&source, "--out-dir", &folder])
        .args(["--target", &env::var("TARGET").ok()?])
        .args(flags.split_terminator('\x1f'))
        .args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")))
        .arg(format!("-Clink-arg={argument}"))
        .stderr(Stdio::null())
        .status();
    Some(status.ok()?.success())
}

fn glibc_version() -> Option<Vec<u32>> {
    let output = Command::new("getconf").arg("GNU_LIBC_VERSION").output();
    let text = String::from_utf8(output.ok()?.stdout).ok()?;
    let numbers = text.trim().strip_prefix("glibc ")?.split('.');
    numbers.map(|number| number.parse().ok()).collect()
}
