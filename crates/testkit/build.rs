//! Compiles the stopwatch's BPF programs with clang, if that feature is on.

use std::env::consts::ARCH;
use std::env::{VarError, var};
use std::process::Command;

fn main() -> Result<(), VarError> {
    println!("cargo::rerun-if-changed=bpf");
    if cfg!(feature = "stopwatch") {
        let status = Command::new(var("CLANG").unwrap_or("clang".into()))
            .args("-target bpfel -mcpu=v3 -O2 -g -Wall -Wextra -Werror".split(' '))
            .args(["-fno-stack-protector", "-isystem", &var("DEP_BPF_INCLUDE")?])
            .args(["-idirafter", &format!("/usr/include/{ARCH}-linux-gnu")])
            .args(["-c", "bpf/stopwatch.bpf.c", "-o"])
            .arg(var("OUT_DIR")? + "/stopwatch.bpf.o")
            .status();
        assert!(status.expect("clang is installed").success());
    }
    Ok(())
}
