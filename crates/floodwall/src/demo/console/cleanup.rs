//! Removes the demo's folder even after SIGKILL, which takes a second process.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

/// Waits for its input to close, and removes the folder. `command -p` finds `rm` with any PATH.
const SCRIPT: &str = r#"read -r _; command -p rm -rf -- "$1""#;

/// A shell that removes a folder if this process ends without dropping this value.
pub struct FolderCleanup(Child);

impl FolderCleanup {
    /// Returns `None` on a host with no shell, where the demo runs without this cleanup.
    pub fn start(folder: &Path) -> Option<Self> {
        let shell = Command::new("/bin/sh")
            .args(["-c", SCRIPT, "floodwall-demo"])
            .arg(folder)
            // The kernel closes the pipe, however this process ends.
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            // A signal to the demo's process group must not reach the shell.
            .process_group(0)
            .spawn();
        shell.ok().map(Self)
    }
}

impl Drop for FolderCleanup {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
