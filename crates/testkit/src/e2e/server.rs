//! Runs a server, such as another BGP daemon, in a temporary folder that has its files and log.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use super::process::ChildGuard;
use super::wait::eventually;

/// A running server, which is killed when this is dropped. A failing test prints its log.
///
/// In its command lines and files, `{folder}` stands for the path of its folder.
pub struct ServerProcess {
    /// The server's process.
    pub child: ChildGuard,
    folder: TempDir,
}

impl ServerProcess {
    /// Writes `files` into a new folder, and runs the command line `words` there.
    pub fn start(words: &str, files: &[(&str, &str)]) -> Self {
        Self::start_with(files, |folder| command(words, folder))
    }

    /// As [`start`](Self::start), with a function that makes the command from the folder's path.
    pub fn start_with(files: &[(&str, &str)], command: impl FnOnce(&Path) -> Command) -> Self {
        let folder = TempDir::new().unwrap();
        for (name, text) in files {
            fs::write(folder.path().join(name), expand(text, folder.path())).unwrap();
        }
        let child = spawn(command(folder.path()), folder.path());
        Self { child, folder }
    }

    /// Runs `words` in the same folder, after the server has been killed.
    pub fn restart(&mut self, words: &str) {
        self.child = spawn(command(words, self.folder.path()), self.folder.path());
    }

    /// Polls until `is_ready` succeeds, and fails at once if the server exits.
    #[track_caller]
    pub fn wait_until(&mut self, is_ready: impl Fn(&Self) -> Result<(), String>) {
        eventually(|| {
            assert!(self.child.is_running(), "the server has exited");
            is_ready(self)
        });
    }

    /// Returns a path in the server's folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Returns all that the server has printed since its last start.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path("log")).unwrap()).into_owned()
    }

    /// Runs the server's command-line client, and returns its output, as an error if it failed.
    pub fn run_client(&self, words: &str) -> Result<String, String> {
        let output = command(words, self.folder.path()).output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        match output.status.success() {
            true => Ok(text),
            false => Err(format!("{words}: {text}")),
        }
    }
}

fn expand(text: &str, folder: &Path) -> String {
    text.replace("{folder}", folder.to_str().unwrap())
}

fn command(words: &str, folder: &Path) -> Command {
    let mut words = words.split_whitespace().map(|word| expand(word, folder));
    let mut command = Command::new(words.next().unwrap());
    // Debian installs the BGP daemons in these folders.
    let path = std::env::var("PATH").unwrap_or_default() + ":/usr/sbin:/usr/lib/frr";
    command.args(words).env("PATH", path).current_dir(folder);
    command
}

fn spawn(mut command: Command, folder: &Path) -> ChildGuard {
    let log = File::create(folder.join("log")).unwrap();
    ChildGuard::spawn(command.stdout(log.try_clone().unwrap()).stderr(log))
}

impl Drop for ServerProcess {
    fn drop(&mut self) {
        self.child.kill();
        // FRR makes a folder for crash logs, and removes it only on a clean exit.
        let _ = fs::remove_dir_all(format!("/var/tmp/frr/bgpd.{}", self.child.id()));
        if std::thread::panicking() {
            eprintln!("A server's log:\n{}", self.log());
        }
    }
}
