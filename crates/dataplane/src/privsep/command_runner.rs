//! Runs configured commands for a process that may run no program itself.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::unix::net::UnixStream;
use std::process::{ChildStderr, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::net::{RecvFlags, recv};
use rustix::process::{Pid, Signal, kill_process_group};
use rustix::thread::CapabilitySet;
use serde::{Deserialize, Serialize};

use super::{privilege, wire};
use crate::sys;

/// The only variables that a caller may set. Others, such as `LD_PRELOAD`, could run any code.
const VARIABLE_PREFIX: &str = "FLOODWALL_";
const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
const MAX_RUNNING: usize = 64;
const MAX_TIMEOUT: Duration = Duration::from_secs(60);
/// How much of the end of a command's standard error is kept.
const KEPT_ERROR_BYTES: usize = 300;
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// A handle to a child process that has no capabilities, and starts commands. Clones share it.
#[derive(Clone)]
pub struct CommandRunner(Arc<Mutex<UnixStream>>);

/// One run of a command.
#[derive(Serialize, Deserialize)]
pub struct CommandRequest {
    /// The program's path, and its arguments.
    pub words: Vec<String>,
    /// Its environment, besides `PATH`. Each name must begin with `FLOODWALL_`.
    pub variables: Vec<(String, String)>,
    /// Its standard input.
    pub input: String,
    /// When it is killed, together with its process group.
    pub timeout: Duration,
}

/// Why a command did not succeed.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CommandFailure {
    /// The exit status, if the command exited by itself.
    pub status: Option<i32>,
    /// What happened, with the last line of the command's standard error.
    pub cause: String,
}

impl CommandFailure {
    fn new(cause: impl Into<String>) -> Self {
        let (status, cause) = (None, cause.into());
        Self { status, cause }
    }
}

impl CommandRunner {
    /// Starts the child, which first calls `change_user`. Call it before any thread is started.
    ///
    /// The child runs only the commands that `is_allowed` accepts. It exits once this process has
    /// exited and the running commands have ended.
    pub fn fork(
        change_user: impl FnOnce() -> io::Result<()>,
        is_allowed: impl Fn(&[String]) -> bool + Sync,
    ) -> io::Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        let (socket, _) = sys::fork(ours, move || {
            let confined = (rustix::thread::set_name(c"command-runner").map_err(io::Error::from))
                .and_then(|()| change_user())
                .and_then(|()| privilege::keep_only(CapabilitySet::empty()));
            match confined {
                Ok(()) => serve(&theirs, &is_allowed),
                Err(error) => tracing::error!("the command runner cannot start: {error}"),
            }
        })?;
        Ok(Self(Arc::new(Mutex::new(socket))))
    }

    /// Runs a command, and blocks until it has ended. Several threads may call this at once.
    pub fn run(&self, request: &CommandRequest) -> Result<(), CommandFailure> {
        self.exchange(request).unwrap_or_else(|error| {
            let cause = format!("the command runner does not answer ({error})");
            Err(CommandFailure::new(cause))
        })
    }

    /// Whether the child has exited. This never blocks.
    pub fn is_gone(&self) -> bool {
        // The child never writes to this socket, so all that can be read is its end.
        self.0.try_lock().is_ok_and(|socket| {
            let read = recv(&*socket, &mut [0], RecvFlags::DONTWAIT);
            matches!(read, Ok((0, _)) | Err(rustix::io::Errno::CONNRESET))
        })
    }

    /// Each request has a socket of its own, so that a slow command delays no other.
    fn exchange(&self, request: &CommandRequest) -> io::Result<Result<(), CommandFailure>> {
        let (ours, theirs) = UnixStream::pair()?;
        let shared = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        wire::send(&shared, &(), &[theirs.into()])?;
        drop(shared);
        wire::send(&ours, request, &[])?;
        Ok(serde_json::from_slice(&wire::receive_reply(&ours)?.0)?)
    }
}

/// Answers each socket that the parent passes on a thread of its own, until the parent has exited.
fn serve(parent: &UnixStream, is_allowed: &(impl Fn(&[String]) -> bool + Sync)) {
    let running = &AtomicUsize::new(0);
    thread::scope(|scope| {
        while let Ok((_, sockets)) = wire::receive_with_descriptors(parent, 16) {
            let Some(socket) = sockets.and_then(|mut sockets| sockets.pop()) else {
                continue;
            };
            if running.load(Ordering::Relaxed) == MAX_RUNNING {
                continue;
            }
            running.fetch_add(1, Ordering::Relaxed);
            let finish = || running.fetch_sub(1, Ordering::Relaxed);
            let work = move || {
                // The parent learns of an error here when the socket closes.
                _ = answer(&socket.into(), is_allowed);
                finish();
            };
            if thread::Builder::new().spawn_scoped(scope, work).is_err() {
                finish();
            }
        }
    });
}

fn answer(socket: &UnixStream, is_allowed: impl Fn(&[String]) -> bool) -> io::Result<()> {
    let request: CommandRequest = serde_json::from_slice(&wire::receive_request(socket)?)?;
    let is_ours = |(name, _): &(String, String)| name.starts_with(VARIABLE_PREFIX);
    let outcome = match request.words.split_first() {
        Some((program, arguments))
            if request.variables.iter().all(is_ours) && is_allowed(&request.words) =>
        {
            execute(program, arguments, &request).unwrap_or_else(|error| {
                Err(CommandFailure::new(format!(
                    "cannot run {program}: {error}"
                )))
            })
        }
        _ => Err(CommandFailure::new(
            "the command runner does not find this command in the configuration file",
        )),
    };
    wire::send(socket, &outcome, &[])
}

fn execute(
    program: &str,
    arguments: &[String],
    request: &CommandRequest,
) -> io::Result<Result<(), CommandFailure>> {
    // Unlike a pipe, a file takes the whole input even if the command reads none of it.
    let mut input = File::from(memfd_create(c"input", MemfdFlags::CLOEXEC)?);
    input.write_all(request.input.as_bytes())?;
    input.rewind()?;
    let mut command = Command::new(program);
    command.args(arguments).current_dir("/");
    command.env_clear().env("PATH", PATH);
    command.envs(request.variables.iter().cloned());
    (command.stdin(input).stdout(Stdio::null())).stderr(Stdio::piped());
    let mut child = sys::detach_on_start(&mut command).spawn()?;

    let timeout = request.timeout.min(MAX_TIMEOUT);
    let (deadline, mut errors) = (Instant::now() + timeout, Vec::new());
    let (status, cause) = loop {
        let exit = child.try_wait()?;
        if let Some(pipe) = &mut child.stderr {
            read_tail(pipe, &mut errors);
        }
        match exit.map(|exit| (exit, exit.code())) {
            Some((_, Some(0))) => return Ok(Ok(())),
            Some((_, Some(code))) => break (Some(code), format!("exited with status {code}")),
            Some((exit, None)) => break (None, format!("was ended by {exit}")),
            None if Instant::now() < deadline => thread::sleep(POLL_INTERVAL),
            None => {
                kill_process_group(Pid::from_child(&child), Signal::KILL)?;
                child.wait()?;
                break (None, format!("was killed after {timeout:?}"));
            }
        }
    };
    let cause = match String::from_utf8_lossy(&errors).trim().lines().last() {
        Some(line) => format!("{program} {cause}: {line}"),
        None => format!("{program} {cause}"),
    };
    Ok(Err(CommandFailure { status, cause }))
}

/// Reads what the pipe holds now, and keeps the end of all that was read in `tail`.
fn read_tail(pipe: &mut ChildStderr, tail: &mut Vec<u8>) {
    let held = rustix::io::ioctl_fionread(&pipe).unwrap_or(0);
    // What cannot be read is only missing from a message.
    _ = pipe.take(held).read_to_end(tail);
    tail.drain(..tail.len().saturating_sub(KEPT_ERROR_BYTES));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_allowed_command_is_run_and_only_with_our_variables() {
        let (ours, theirs) = UnixStream::pair().unwrap();
        let allowed = ["/bin/sh", "-c", "echo $FLOODWALL_A $(cat) >&2; exit 3"];
        thread::spawn(move || serve(&theirs, &|words: &[String]| words == allowed));
        let runner = CommandRunner(Arc::new(Mutex::new(ours)));
        let run = |words: &[&str], variable: &str| {
            let request = CommandRequest {
                words: words.iter().map(|&word| word.into()).collect(),
                variables: vec![(variable.into(), "a".into())],
                input: "b".into(),
                timeout: MAX_TIMEOUT,
            };
            runner.run(&request).unwrap_err().cause
        };
        let ran = run(&allowed, "FLOODWALL_A");
        assert_eq!(ran, "/bin/sh exited with status 3: a b");
        for refused in [
            run(&allowed, "LD_PRELOAD"),
            run(&["/bin/sh", "-c", "exit 3"], "FLOODWALL_A"),
            run(&[], "FLOODWALL_A"),
        ] {
            assert!(refused.contains("does not find this command"), "{refused}");
        }
    }
}
