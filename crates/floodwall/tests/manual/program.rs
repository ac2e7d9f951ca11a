//! Runs the daemons that a page can start on a host.

use std::path::Path;

use floodwall_testkit::e2e::{ServerProcess, eventually};

use crate::host::Host;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Program {
    Floodwall,
    Bird,
    Frr,
    GoBgp,
    ExaBgp,
    FastNetMon,
}

impl Program {
    /// Returns the shell command that starts the program with `$OWN/config`.
    fn command(self) -> &'static str {
        match self {
            // The copy lets relative paths lead to the page's files. Its name is the process's id.
            Self::Floodwall => "floodwall run -c $(cp $OWN/config $$.toml && echo $$.toml)",
            Self::Bird => "bird -f -c $OWN/config",
            Self::Frr => {
                "bgpd -f $OWN/config -i $OWN/pid --vty_socket $OWN -P 0 --no_zebra --skip_runas --log stdout"
            }
            Self::GoBgp => "gobgpd -f $OWN/config --api-hosts 127.0.0.1:50051 --pprof-disable",
            Self::ExaBgp => {
                "env exabgp_daemon_user=root exabgp_daemon_drop=false exabgp_api_cli=false exabgp $OWN/config"
            }
            Self::FastNetMon => {
                "fastnetmon --configuration_file $OWN/config --log_file $OWN/log --disable_pid_logic"
            }
        }
    }

    /// Returns a shell command that succeeds once the program has loaded its configuration.
    fn ready_check(self) -> &'static str {
        match self {
            Self::Floodwall => "floodwall status",
            Self::Bird => "birdc show status",
            Self::Frr => "grep ':00B3 00000000:0000 0A' /proc/net/tcp",
            Self::GoBgp => "gobgp neighbor | grep -E 'Active|Establ'",
            Self::ExaBgp => "grep 'loaded new configuration successfully' $OWN/log",
            // This is the port of sFlow.
            Self::FastNetMon => "grep ':18C7 ' /proc/net/udp",
        }
    }
}

/// A program that runs until this is dropped.
pub struct RunningProgram {
    program: Program,
    process: ServerProcess,
}

impl RunningProgram {
    /// Starts `program`, and waits until it is ready. `location` is the page and line of `config`.
    pub fn start(program: Program, config: &str, host: &Host, location: &str) -> Self {
        let script = |folder: &Path, line: &str| format!("OWN={}\n{line}", folder.display());
        let mut process = ServerProcess::start_with(&[("config", config)], |folder| {
            host.command(&script(folder, &format!("exec {}", program.command())))
        });
        eventually(|| {
            let (status, printed) = host.run(&script(&process.path(""), program.ready_check()));
            // FRR logs a line that it cannot parse, and keeps running.
            let is_loaded = process.child.is_running() && !process.log().contains("config line");
            assert!(is_loaded, "{location}: {program:?} does not take it");
            let message = format!("{location}: {program:?} is not ready: {printed}");
            (status == Some(0)).then_some(()).ok_or(message)
        });
        Self { program, process }
    }

    pub fn stop(mut self, host: &Host) {
        // A killed floodwall would leave its filter lingering, and the next would inherit its
        // rules.
        if self.program == Program::Floodwall && host.run("floodwall stop").0 == Some(0) {
            self.process.child.exit_status();
        }
    }
}
