//! A host for a page's examples: namespaces with an `eth0` on the page's bridge and a private
//! `/run`.

use std::io::{Read, Seek};
use std::net::Ipv4Addr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use floodwall_testkit::e2e::binary;
use floodwall_testkit::host::ip;

pub const BRIDGE: &str = "bridge0";

/// A script that keeps the namespaces alive. When its input closes, even because the test was
/// killed, it kills every process that was started in them.
const HOLDER: &str = "mount -t tmpfs tmpfs /run && mkdir /run/bird && echo && cat; kill -KILL 0";

pub struct Host {
    holder: Child,
    folder: PathBuf,
}

impl Host {
    /// Creates a host whose commands run in `folder`.
    pub fn new(address: Ipv4Addr, folder: &Path) -> Self {
        let mut holder = Command::new("unshare")
            .args(["--net", "--mount", "sh", "-c", HOLDER])
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let ready = holder.stdout.as_mut().unwrap().read_exact(&mut [0]);
        ready.expect("the host has its namespaces");
        let id = holder.id();
        ip(&format!(
            "link add port{id} up master {BRIDGE} type veth peer name eth0 netns {id}"
        ));
        let folder = folder.into();
        let host = Self { holder, folder };
        let (status, printed) = host.run(&format!(
            "ip link set lo up; ip address add {address}/24 dev eth0; ip link set eth0 up"
        ));
        assert_eq!(status, Some(0), "{printed}");
        host
    }

    pub fn command(&self, script: &str) -> Command {
        let id = self.holder.id();
        let mut command = Command::new("nsenter");
        command.args([format!("-t{id}"), format!("-w{}", self.folder.display())]);
        command.args(["--net", "--mount"]).process_group(id as i32);
        shell(&mut command, script);
        command
    }

    /// Runs a script, and returns its exit status and all its output.
    pub fn run(&self, script: &str) -> (Option<i32>, String) {
        // A pipe would stay open as long as any process that the script leaves running.
        let mut file = tempfile::tempfile().unwrap();
        let mut command = self.command(script);
        command.stdout(file.try_clone().unwrap());
        let status = command.stderr(file.try_clone().unwrap()).status().unwrap();
        let mut printed = String::new();
        file.rewind().unwrap();
        file.read_to_string(&mut printed).unwrap();
        (status.code(), printed)
    }
}

/// Makes `command` run `script`, with the floodwall under test on the PATH and `sudo` as a no-op.
fn shell(command: &mut Command, script: &str) {
    let ours = binary().parent().unwrap().to_owned();
    let usual = std::env::var("PATH").unwrap_or_default();
    let path = format!("{}:{usual}:/usr/sbin:/usr/lib/frr", ours.display());
    command
        .args(["bash", "-e", "-o", "pipefail", "-c"])
        .arg(format!("sudo() {{ \"$@\"; }}\n{script}"))
        .env("PATH", path)
        .env("no_proxy", "*")
        .env_remove("FLOODWALL_SOCKET")
        .stdin(Stdio::null());
}

impl Drop for Host {
    fn drop(&mut self) {
        // `wait` closes the holder's input first, which ends it.
        let _ = self.holder.wait();
    }
}
