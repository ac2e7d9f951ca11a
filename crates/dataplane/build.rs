//! Generates `layout.h`, and compiles the BPF program with clang, once for XDP and once for tc.

use std::process::{Command, ExitCode};
use std::{env, fs};

fn main() -> ExitCode {
    println!("cargo::rerun-if-changed=bpf");
    println!("cargo::rerun-if-env-changed=CLANG");
    let built = build().inspect_err(|message| eprintln!("{message}"));
    built.map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn build() -> Result<(), String> {
    let variable = |name: &str| env::var(name).map_err(|error| format!("{name}: {error}"));
    let (source, out) = (variable("CARGO_MANIFEST_DIR")?, variable("OUT_DIR")?);
    fs::write(format!("{out}/layout.h"), floodwall_layout::c_header())
        .map_err(|error| format!("cannot write {out}/layout.h: {error}"))?;
    let clang = variable("CLANG").unwrap_or_else(|_| "clang".into());
    // Debian keeps <asm/types.h> under the host's triple, where a BPF build does not look.
    let host = variable("HOST")?;
    let architecture = host.split('-').next().unwrap_or_default();
    let host_headers = format!("/usr/include/{architecture}-linux-gnu");
    for (hook, definition) in [("xdp", None), ("tc", Some("-DIN_TC=1"))] {
        let status = Command::new(&clang)
            .args(["-target", "bpfel", "-mcpu=v3", "-O2", "-g"])
            .args(["-Wall", "-Wextra", "-Werror"])
            .args(["-fno-strict-aliasing", "-fno-stack-protector"])
            .args([&source, &out].map(|folder| format!("-fdebug-prefix-map={folder}=.")))
            .args(["-iquote", &out, "-idirafter", &host_headers])
            .args(["-isystem", &variable("DEP_BPF_INCLUDE")?])
            .args(definition)
            .args(["-c", "bpf/filter.bpf.c"])
            .args(["-o", &format!("{out}/{hook}.bpf.o")])
            .status();
        let status = status.map_err(|error| {
            format!("cannot run {clang} ({error}): install clang 14 or later, or name it in CLANG")
        })?;
        if !status.success() {
            return Err(format!("{clang} could not compile bpf/filter.bpf.c"));
        }
    }
    Ok(())
}
