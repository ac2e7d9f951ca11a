//! Runs the binary without privileges, whoever runs the tests.

use std::fs::{self, File, Permissions};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::LazyLock;

use floodwall_testkit::e2e::binary;
use tempfile::TempDir;

const NOBODY: u32 = 65534;

/// Returns a command that runs the binary as a user other than root.
pub fn floodwall() -> Command {
    // The binary is run through a descriptor, as that user may lack access to its folder.
    static BINARY: LazyLock<File> = LazyLock::new(|| File::open(binary()).unwrap());
    let mut command = Command::new(format!("/proc/self/fd/{}", BINARY.as_raw_fd()));
    if rustix::process::geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command.env_remove("FLOODWALL_SOCKET");
    command
}

/// Creates an empty folder that any user may write in.
pub fn folder() -> TempDir {
    let folder = TempDir::new().unwrap();
    fs::set_permissions(&folder, Permissions::from_mode(0o1777)).unwrap();
    folder
}
