//! `floodwall samples`.

use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::num::NonZeroU64;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use anyhow::{Context, bail, ensure};
use floodwall_api_types::{SampleLine, SampleRecord};
use floodwall_capture::{CaptureWriter, CapturedPacket, LinkType};
use floodwall_client::{Client, Error, Json, JsonLines};
use floodwall_daemon::text::{printable, printable_json};
use floodwall_rib::IdPrefix;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;
use tokio::signal::unix::{SignalKind, signal};

use crate::error::OperationFailed;
use crate::output;

/// Far longer than the line of any sample.
const MAX_LINE_BYTES: usize = 1 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// Watch this rule alone, whether or not it has the `sample` action
    #[arg(long, value_name = "ID")]
    rule: Option<IdPrefix>,
    /// Write a capture as well; with `-`, to standard output in place of the lines
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    /// Stop after this many
    #[arg(long, value_name = "N")]
    count: Option<NonZeroU64>,
}

/// Prints samples as they arrive, until `--count` is reached or a signal ends the command.
pub fn run(args: Args, client: &Client, json: bool) -> anyhow::Result<()> {
    let prints_lines = args.pcap.as_deref() != Some(Path::new("-"));
    ensure!(
        prints_lines || !io::stdout().is_terminal(),
        "a capture is not for a terminal: pipe it to a program, or name a file"
    );
    let route = match &args.rule {
        Some(id) => format!("/rules/{id}/samples"),
        None => "/samples".into(),
    };
    crate::runtime()?.block_on(async {
        let lines = client.get_lines(&route, MAX_LINE_BYTES).await?;
        // Signals are handled between packets, so that the capture never ends inside one.
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        // A second signal ends the process, in case a write is blocked.
        let signalled = Arc::default();
        for number in [SIGINT, SIGTERM] {
            flag::register_conditional_default(number, Arc::clone(&signalled))?;
            flag::register(number, Arc::clone(&signalled))?;
        }
        let result = tokio::select! {
            biased;
            _ = interrupt.recv() => Ok(()),
            _ = terminate.recv() => Ok(()),
            result = show(lines, client, &args, prints_lines, json) => result,
        };
        match result {
            Err(error) if !is_broken_pipe(&error) => Err(OperationFailed(error).into()),
            _ => Ok(()),
        }
    })
}

async fn show(
    mut lines: JsonLines,
    client: &Client,
    args: &Args,
    prints_lines: bool,
    json: bool,
) -> anyhow::Result<()> {
    let mut capture = args.pcap.as_deref().map(open_capture).transpose()?;
    let print = |line: &Json, text: &str| {
        let bytes = match (prints_lines, json) {
            (false, _) => return Ok(()),
            (true, true) => [&*printable_json(&line.0), b"\n"].concat(),
            (true, false) => (printable(text) + "\n").into(),
        };
        io::stdout().write_all(&bytes).context("cannot print")
    };
    let mut shown = 0;
    while args.count.is_none_or(|count| shown < count.get()) {
        let line = match (lines.next().await, client.url()) {
            (Ok(Some(line)), _) => line,
            (Ok(None) | Err(Error::NoAnswer(_)), None) => bail!("the daemon has stopped"),
            (Ok(None), Some(_)) => bail!("the daemon has stopped, or the token is no longer valid"),
            (Err(error), _) => return Err(error.into()),
        };
        match line.parse()? {
            SampleLine::Sample(sample) => {
                if let Some(capture) = &mut capture {
                    write_packet(capture, &sample).context("cannot write the capture")?;
                }
                print(&line, &describe(&sample))?;
                shown += 1;
            }
            SampleLine::Gap { .. } if json && prints_lines => print(&line, "")?,
            SampleLine::Gap { missed } => output::warn([format!(
                "{missed} samples were missed, as they were not read in time"
            )]),
        }
    }
    Ok(())
}

fn describe(sample: &SampleRecord) -> String {
    let prefix = if sample.observed { "would-be-" } else { "" };
    format!(
        "{} {} {} {prefix}{} {}",
        sample.time, sample.interface, sample.rule, sample.fate, sample.header
    )
}

/// The file is not buffered, so a program that follows it sees each packet at once.
fn open_capture(path: &Path) -> anyhow::Result<CaptureWriter<File>> {
    let file = match path == "-" {
        true => io::stdout().as_fd().try_clone_to_owned().map(File::from),
        false => File::create(path),
    };
    let capture = file.and_then(|file| CaptureWriter::pcap(file, LinkType::RAW));
    capture.with_context(|| format!("cannot write {}", path.display()))
}

fn write_packet(capture: &mut CaptureWriter<File>, sample: &SampleRecord) -> anyhow::Result<()> {
    let data = hex::decode(&sample.octets)?;
    Ok(capture.write(&CapturedPacket {
        time: humantime::parse_rfc3339(&sample.time)?.duration_since(UNIX_EPOCH)?,
        wire_length: sample.length.max(data.len() as u32),
        link: LinkType::RAW,
        data: &data,
    })?)
}

/// A broken pipe is not a failure: a reader such as `head` may exit early.
fn is_broken_pipe(error: &anyhow::Error) -> bool {
    let mut causes = (error.chain()).filter_map(|cause| cause.downcast_ref::<io::Error>());
    causes.any(|cause| cause.kind() == ErrorKind::BrokenPipe)
}
