//! Reads ExaBGP commands, one to a line, and answers each with `done` or `error`.

use anyhow::Context;
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};
use tokio::sync::mpsc::Sender;
use tokio::sync::mpsc::error::TrySendError;

use super::relay::Relay;
use crate::output::{print_json, print_line, report, warn};

/// The longest line accepted, in octets. It is several times the length of the longest rule.
const MAX_LINE: usize = 64 << 10;

/// Where the answers go.
pub enum AnswerSink {
    /// To standard output.
    Printed { json: bool },
    /// To a script, which need not read them.
    Queued {
        queue: Sender<&'static str>,
        has_overflowed: bool,
    },
}

/// Reads and executes the commands from one source.
pub struct CommandReader<'a> {
    relay: &'a Relay,
    answers: AnswerSink,
    pub has_errors: bool,
}

impl<'a> CommandReader<'a> {
    pub fn new(relay: &'a Relay, answers: AnswerSink) -> Self {
        Self {
            relay,
            answers,
            has_errors: false,
        }
    }

    /// Executes each complete line of `input`. Returns the unterminated last line, if there is one.
    pub async fn read(&mut self, input: impl AsyncRead + Unpin) -> anyhow::Result<Option<Vec<u8>>> {
        let (mut input, mut line, mut part) = (BufReader::new(input), Vec::new(), Vec::new());
        loop {
            part.clear();
            let mut limited = (&mut input).take(MAX_LINE as u64);
            let read = limited.read_until(b'\n', &mut part).await;
            if read.context("cannot read commands")? == 0 {
                return Ok(Some(line).filter(|line| !line.is_empty()));
            }
            if line.len() <= MAX_LINE {
                line.extend(part.strip_suffix(b"\n").unwrap_or(&part));
            }
            if part.ends_with(b"\n") {
                self.execute(&line).await?;
                line.clear();
            }
        }
    }

    pub async fn execute(&mut self, line: &[u8]) -> anyhow::Result<()> {
        let refusal = if line.len() > MAX_LINE {
            Some(format!("a line is longer than {} KiB", MAX_LINE >> 10))
        } else if line.trim_ascii().is_empty() {
            None
        } else {
            self.relay.command(line).await?
        };
        if let Some(reason) = &refusal {
            self.has_errors = true;
            report(format_args!("error: {reason}"));
        }
        let answer = if refusal.is_some() { "error" } else { "done" };
        match &mut self.answers {
            AnswerSink::Printed { json: false } => print_line(answer)?,
            AnswerSink::Printed { json: true } => {
                print_json(&json!({"answer": answer, "reason": refusal}))?;
            }
            AnswerSink::Queued {
                queue,
                has_overflowed,
            } => {
                if let Err(TrySendError::Full(_)) = queue.try_send(answer)
                    && !std::mem::replace(has_overflowed, true)
                {
                    warn(["the script does not read its answers, so they are dropped".into()]);
                }
            }
        }
        Ok(())
    }
}
