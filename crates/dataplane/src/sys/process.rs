//! Forks, starts programs, exits and blocks signals.

use std::ffi::c_int;
use std::os::unix::process::CommandExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::Command;
use std::{fs, io};

use nix::sys::signal::{SigSet, SigmaskHow};
use rustix::process::Pid;

/// Runs `work` in a forked child; this process must have one thread. The child drops `ours` first,
/// and keeps every signal blocked.
pub fn fork<T>(ours: T, work: impl FnOnce()) -> io::Result<(T, Pid)> {
    if fs::read_dir("/proc/self/task")?.count() != 1 {
        return Err(io::Error::other("this process has threads already"));
    }
    // SAFETY: no other thread can hold a lock, or be halfway through a change.
    with_signals_blocked(|| match unsafe { libc::fork() } {
        ..0 => Err(io::Error::last_os_error()),
        child => match Pid::from_raw(child) {
            Some(child) => Ok((ours, child)),
            None => {
                drop(ours);
                exit_at_once(catch_unwind(AssertUnwindSafe(work)).is_err().into())
            }
        },
    })
}

/// Makes `command` start in a session of its own, with no signal blocked and no descriptor but the
/// standard three, whatever this process has inherited.
pub fn detach_on_start(command: &mut Command) -> &mut Command {
    let detach = || {
        rustix::process::setsid()?;
        SigSet::empty().thread_set_mask()?;
        let (first, last, flags) = (3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC);
        // SAFETY: it touches no memory, and closes nothing before the exec.
        match unsafe { libc::syscall(libc::SYS_close_range, first, last, flags) } {
            ..0 => Err(io::Error::last_os_error()),
            _ => Ok(()),
        }
    };
    // SAFETY: `detach` makes only system calls, which is safe between a fork and an exec.
    unsafe { command.pre_exec(detach) }
}

/// Exits with `_exit`, skipping the exit handlers and buffers that belong to the parent.
pub fn exit_at_once(status: c_int) -> ! {
    // SAFETY: it touches no memory.
    unsafe { libc::_exit(status) }
}

/// Runs `work` with this thread's signals blocked. Any signal makes the verifier give up, and
/// libbpf tries only five times.
pub fn with_signals_blocked<T>(work: impl FnOnce() -> T) -> T {
    let before = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK);
    let result = work();
    // Either call fails only for an invalid `SigmaskHow`.
    let _ = before.and_then(|before| before.thread_set_mask());
    result
}
