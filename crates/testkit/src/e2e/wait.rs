//! Waits for things that happen in other processes.

use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

/// How long anything may take before a test gives up on it.
pub const TIMEOUT: Duration = Duration::from_secs(30);

/// Polls until `attempt` succeeds, and fails with its last error if it never does.
#[track_caller]
pub fn eventually<T>(mut attempt: impl FnMut() -> Result<T, String>) -> T {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(error) if Instant::now() > deadline => panic!("gave up waiting: {error}"),
            Err(_) => std::thread::sleep(Duration::from_millis(10)),
        }
    }
}

/// Turns a condition into an attempt for [`eventually`].
pub fn ensure(holds: bool, error: impl ToString) -> Result<(), String> {
    holds.then_some(()).ok_or_else(|| error.to_string())
}

/// Retries `read` after a signal, such as the SIGCHLD of another test's child. The kernel does not
/// restart a read that has a timeout.
pub fn uninterrupted<T>(mut read: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match read() {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}
