//! `floodwall demo`: a flood, the rule that the detector writes against it, and the numbers that show it.
//!
//! The test hosts, the daemon and the filter are threads and file descriptors of this process, so
//! nothing is left behind however the process ends.

pub mod console;
mod daemon;
mod endpoints;
mod hosts;
mod kernel;
mod printer;
mod report;
mod router;
mod scenario;
mod userspace;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use printer::Printer;
use report::Mode;

/// How long any one step may take.
const STEP_TIMEOUT: Duration = Duration::from_secs(20);

/// Runs the scenario in the kernel, or else in userspace. Fails if any count is wrong.
pub fn run(json: bool) -> anyhow::Result<()> {
    // The daemon's own signal handlers would stop only its thread, and not the demo.
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_default(signal, Arc::new(AtomicBool::new(true)))?;
    }
    let (testbed, mode) = kernel_or_userspace(kernel::set_up, userspace::set_up)?;
    let printer = Printer::new(json);
    let report = scenario::run(testbed, mode, &printer)?;
    printer.summary(&report)?;
    ensure!(
        report.failures.is_empty(),
        "the demo did not go as it should: {}",
        report.failures.join("; ")
    );
    Ok(())
}

/// Tries `in_kernel`, which also returns its hook, and falls back on `in_userspace`.
fn kernel_or_userspace<T>(
    in_kernel: impl FnOnce() -> anyhow::Result<(T, String)>,
    in_userspace: impl FnOnce() -> anyhow::Result<T>,
) -> anyhow::Result<(T, Mode)> {
    let missing_capabilities = kernel::missing_capabilities();
    let reason = if missing_capabilities.is_empty() {
        match in_kernel() {
            Ok((testbed, hook)) => return Ok((testbed, Mode::Kernel { hook })),
            Err(error) => format!("{error:#}"),
        }
    } else {
        format!("this process lacks {}", missing_capabilities.join(", "))
    };
    let mode = Mode::Userspace {
        reason,
        missing_capabilities,
    };
    Ok((in_userspace()?, mode))
}

/// Polls until `attempt` returns a value. `what` names the awaited event in the timeout's error.
fn wait_for<T>(
    what: &str,
    mut attempt: impl FnMut() -> anyhow::Result<Option<T>>,
) -> anyhow::Result<T> {
    let deadline = Instant::now() + STEP_TIMEOUT;
    while Instant::now() < deadline {
        if let Some(value) = attempt()? {
            return Ok(value);
        }
        std::thread::sleep(Duration::from_micros(200));
    }
    bail!("waited {STEP_TIMEOUT:?} in vain for {what}")
}
