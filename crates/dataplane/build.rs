//! Compiles the BPF programs with clang.

use std::env;
use std::path::Path;
use std::process::{Command, ExitCode};

fn main() -> ExitCode {
    println!("cargo::rerun-if-changed=bpf");
    println!("cargo::rerun-if-env-changed=CLANG");
    let objects = [("xdp", None), ("tc", Some("-DIN_TC=1"))];
    match objects
        .into_iter()
        .try_for_each(|(object, definition)| compile(object, definition))
    {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            eprintln!("{message}");
            ExitCode::FAILURE
        }
    }
}

fn compile(object: &str, definition: Option<&str>) -> Result<(), String> {
    let variable = |name: &str| env::var(name).map_err(|error| format!("{name}: {error}"));
    let clang = variable("CLANG").unwrap_or_else(|_| "clang".into());
    // Debian keeps <asm/types.h> under the host's triple, where a BPF build does not look.
    let host = variable("HOST")?;
    let architecture = host.split('-').next().unwrap_or_default();
    let status = Command::new(&clang)
        .args([
            "-target",
            "bpfel",
            "-mcpu=v3",
            "-O2",
            "-g",
            "-Wall",
            "-Wextra",
            "-Werror",
            "-fno-strict-aliasing",
            "-fno-stack-protector",
        ])
        .arg(format!(
            "-fdebug-prefix-map={}=.",
            variable("CARGO_MANIFEST_DIR")?
        ))
        .args(["-isystem", &variable("DEP_BPF_INCLUDE")?])
        .args([
            "-idirafter",
            &format!("/usr/include/{architecture}-linux-gnu"),
        ])
        .args(definition)
        .args(["-c", "bpf/filter.bpf.c", "-o"])
        .arg(Path::new(&variable("OUT_DIR")?).join(format!("{object}.bpf.o")))
        .status()
        .map_err(|error| {
            format!("cannot run {clang} ({error}): install clang 14 or later, or name it in CLANG")
        })?;
    status
        .success()
        .then_some(())
        .ok_or(format!("{clang} could not compile bpf/filter.bpf.c"))
}
