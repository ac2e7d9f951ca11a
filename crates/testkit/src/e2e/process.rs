//! Finds the `floodwall` binary, and runs child processes that cannot outlast a test.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::mpsc;

use rustix::process::{Pid, Signal, kill_process};

use super::wait::{TIMEOUT, eventually};

/// Returns the path of the binary under test.
pub fn binary() -> PathBuf {
    if let Some(path) = env::var_os("CARGO_BIN_EXE_floodwall") {
        return path.into();
    }
    // sudo drops Cargo's variables. The running test or benchmark is in the folder `deps`, which
    // is beside the binary.
    let path = env::current_exe().unwrap().with_file_name("../floodwall");
    path.canonicalize().expect("Cargo has built floodwall")
}

/// Returns a command that runs the binary with this control socket.
pub fn floodwall(socket: &Path) -> Command {
    let mut command = Command::new(binary());
    command.env("FLOODWALL_SOCKET", socket).stdin(Stdio::null());
    command.env_remove("FLOODWALL_URL");
    command
}

/// As [`Command::output`], but a command that does not end is killed and fails the test.
#[track_caller]
pub fn output_of(command: &mut Command) -> Output {
    let piped = command.stdout(Stdio::piped()).stderr(Stdio::piped());
    finish(piped.spawn().unwrap())
}

/// As [`Child::wait_with_output`], but a child that does not end is killed and fails the test.
#[track_caller]
pub fn finish(child: Child) -> Output {
    let (id, (sender, receiver)) = (Pid::from_child(&child), mpsc::channel());
    std::thread::spawn(move || sender.send(child.wait_with_output().unwrap()));
    match receiver.recv_timeout(2 * TIMEOUT) {
        Ok(output) => output,
        Err(_) => {
            kill_process(id, Signal::KILL).unwrap();
            panic!("it did not end: {:?}", receiver.recv_timeout(TIMEOUT))
        }
    }
}

/// A child process, which is killed when this is dropped.
pub struct ChildGuard(pub Child);

impl ChildGuard {
    /// Starts `command`.
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Self {
        match command.spawn() {
            Ok(child) => Self(child),
            Err(error) => panic!("{command:?}: {error}; scripts/test installs what tests need"),
        }
    }

    /// Returns the process id.
    pub fn id(&self) -> u32 {
        self.0.id()
    }

    /// Sends the process a signal.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    /// Returns whether the process has yet to exit.
    pub fn is_running(&mut self) -> bool {
        self.0.try_wait().unwrap().is_none()
    }

    /// Waits for the process to exit.
    #[track_caller]
    pub fn exit_status(&mut self) -> ExitStatus {
        eventually(|| (self.0.try_wait().unwrap()).ok_or("it is still running".into()))
    }

    /// Kills the process, if it is still running, and waits for it.
    pub fn kill(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Drop for ChildGuard {
    fn drop(&mut self) {
        self.kill();
    }
}
