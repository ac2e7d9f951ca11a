//! Runs a script that prints ExaBGP commands and may read the answers.

use std::ffi::{OsStr, OsString};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};
use tokio::sync::mpsc;

use super::reader::{AnswerSink, CommandReader};
use super::relay::Relay;
use crate::output::warn;

/// The most answers to queue for a script that does not read them.
const MAX_UNREAD_ANSWERS: usize = 1 << 18;
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Script(Child);

impl Script {
    pub fn start(program: &OsStr, args: &[OsString]) -> anyhow::Result<Self> {
        let child = Command::new(program)
            .args(args)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn();
        (child.map(Self)).with_context(|| format!("cannot run {program:?}"))
    }

    /// Executes every command that the script prints, and waits for the script to exit.
    pub async fn serve(&mut self, relay: &Relay) -> anyhow::Result<()> {
        let pipes = self.0.stdin.take().zip(self.0.stdout.take());
        let (mut input, output) = pipes.context("the script has no pipes")?;
        let (queue, mut answers) = mpsc::channel(MAX_UNREAD_ANSWERS);
        tokio::spawn(async move {
            while let Some(answer) = answers.recv().await
                && (input.write_all(format!("{answer}\n").as_bytes()).await).is_ok()
            {}
        });
        let answers = AnswerSink::Queued {
            queue,
            has_overflowed: false,
        };
        // An unfinished line is not executed, because a truncated rule can match more traffic.
        if CommandReader::new(relay, answers)
            .read(output)
            .await?
            .is_some()
        {
            warn(["the script ended in the middle of a line, which was not carried out".into()]);
        }
        let status = self.0.wait().await?;
        ensure!(status.success(), "the script failed ({status})");
        Ok(())
    }

    /// Sends SIGTERM to the script, and kills it if it has not exited after [`STOP_TIMEOUT`].
    pub async fn stop(mut self) {
        if let Some(pid) = self.0.id().and_then(|id| Pid::from_raw(id as i32))
            && kill_process(pid, Signal::TERM).is_ok()
        {
            let _ = tokio::time::timeout(STOP_TIMEOUT, self.0.wait()).await;
        }
    }
}
