//! Runs the daemons that a page can start on a host.

use std::fs::{self, File};
use std::process::Child;

use tempfile::TempDir;

use crate::host::Host;
use crate::support::eventually;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Program {
    Floodwall,
    Bird,
    Frr,
    GoBgp,
    ExaBgp,
}

impl Program {
    /// Returns the shell command that starts the program with `{folder}/config`.
    fn command(self) -> &'static str {
        match self {
            Self::Floodwall => "floodwall run -c $OWN/config",
            Self::Bird => "bird -f -c $OWN/config",
            Self::Frr => {
                "bgpd -f $OWN/config -i $OWN/pid --vty_socket $OWN -P 0 --no_zebra --skip_runas --log stdout"
            }
            Self::GoBgp => "gobgpd -f $OWN/config --api-hosts 127.0.0.1:50051 --pprof-disable",
            Self::ExaBgp => {
                "env exabgp_daemon_user=root exabgp_daemon_drop=false exabgp_api_cli=false exabgp $OWN/config"
            }
        }
    }

    /// Returns a shell command that succeeds once the program has loaded its configuration.
    fn probe(self) -> &'static str {
        match self {
            Self::Floodwall => "floodwall status",
            Self::Bird => "birdc show status",
            Self::Frr => "grep ':00B3 00000000:0000 0A' /proc/net/tcp",
            Self::GoBgp => "gobgp neighbor | grep -E 'Active|Establ'",
            Self::ExaBgp => "grep 'loaded new configuration successfully' $OWN/log",
        }
    }
}

/// A program that runs until this is dropped.
pub struct Running {
    program: Program,
    child: Child,
    folder: TempDir,
}

impl Running {
    /// Starts `program`, and waits until it is ready. `location` is the page and line of `config`.
    pub fn start(program: Program, config: &str, host: &Host, place: &str) -> Self {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("config"), config).unwrap();
        let log = File::create(folder.path().join("log")).unwrap();
        let own = format!("OWN={}\n", folder.path().display());
        let mut command = host.command(&format!("{own}exec {}", program.command()));
        command.stdout(log.try_clone().unwrap()).stderr(log);
        let mut running = Self {
            program,
            child: command.spawn().unwrap(),
            folder,
        };
        eventually(|| {
            let (status, printed) = host.run(&format!("{own}{}", program.probe()));
            let ended = running.child.try_wait().unwrap();
            // FRR logs a line that it cannot parse, and keeps running.
            let is_sound = ended.is_none() && !running.log().contains("config line");
            assert!(is_sound, "{place}: {program:?} does not take it");
            let complaint = format!("{place}: {program:?} is not ready: {printed}");
            (status == Some(0)).then_some(()).ok_or(complaint)
        });
        running
    }

    pub fn stop(mut self, host: &Host) {
        // A killed floodwall would leave its filter lingering, and the next would inherit its
        // rules.
        if self.program == Program::Floodwall && host.run("floodwall stop").0 == Some(0) {
            self.child.wait().unwrap();
        }
    }

    fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder.path().join("log")).unwrap()).into_owned()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        // FRR makes a folder for crash logs, and removes it only if it ends by itself.
        let _ = fs::remove_dir_all(format!("/var/tmp/frr/bgpd.{}", self.child.id()));
        if std::thread::panicking() {
            eprintln!("{:?} logged:\n{}", self.program, self.log());
        }
    }
}
