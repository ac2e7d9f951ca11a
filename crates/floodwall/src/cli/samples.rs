//! `floodwall samples`.

use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::num::NonZeroU64;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use anyhow::{Context, anyhow, ensure};
use floodwall_rib::IdPrefix;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;
use tokio::signal::unix::{SignalKind, signal};

use super::client::{self, Lines};
use super::{Client, NotDone, output};
use floodwall_api_types::{SampleLine, SampleRecord};
use floodwall_daemon::text::{printable, printable_json};

/// What `samples` takes.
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

/// Shows samples as they come, until there are enough or it is interrupted.
pub fn run(args: Args, client: &Client, json: bool) -> anyhow::Result<()> {
    let prints = args.pcap.as_deref() != Some(Path::new("-"));
    ensure!(
        prints || !io::stdout().is_terminal(),
        "a capture is not for a terminal: pipe it to a program, or name a file"
    );
    let route = match &args.rule {
        Some(id) => format!("/rules/{id}/samples"),
        None => "/samples".into(),
    };
    client::runtime()?.block_on(async {
        let lines = client.follow(&route).await?;
        // A signal is taken between packets, so that the capture is whole. A second ends a stuck write.
        let (mut interrupt, mut terminate) = (
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
        );
        let signalled = Arc::default();
        for number in [SIGINT, SIGTERM] {
            flag::register_conditional_default(number, Arc::clone(&signalled))?;
            flag::register(number, Arc::clone(&signalled))?;
        }
        let show = async {
            let capture = match &args.pcap {
                Some(path) => Some(open_capture(path, prints)?),
                None => None,
            };
            let mut outputs = Outputs {
                capture,
                prints,
                json,
            };
            outputs.show(lines, args.count).await
        };
        let outcome = tokio::select! {
            biased;
            _ = interrupt.recv() => Ok(()),
            _ = terminate.recv() => Ok(()),
            outcome = show => outcome,
        };
        match outcome {
            Err(error) if !is_broken_pipe(&error) => Err(NotDone(error).into()),
            _ => Ok(()),
        }
    })
}

struct Outputs {
    capture: Option<PcapWriter<File>>,
    prints: bool,
    json: bool,
}

impl Outputs {
    async fn show(&mut self, mut lines: Lines, count: Option<NonZeroU64>) -> anyhow::Result<()> {
        let mut shown = 0;
        while count.is_none_or(|count| shown < count.get()) {
            let line = (lines.next().await).ok_or_else(|| anyhow!("the daemon has stopped"))?;
            match line.read()? {
                SampleLine::Sample(sample) => {
                    self.record(&sample).context("cannot write the capture")?;
                    let SampleRecord {
                        time,
                        interface,
                        rule,
                        fate,
                        observed,
                        header,
                        ..
                    } = sample;
                    let mood = if observed { "would-be-" } else { "" };
                    let text = format!("{time} {interface} {rule} {mood}{fate} {header}");
                    self.print(line.as_ref(), &text)?;
                    shown += 1;
                }
                SampleLine::Gap { .. } if self.json && self.prints => {
                    self.print(line.as_ref(), "")?
                }
                SampleLine::Gap { missed } => output::warn([format!(
                    "{missed} samples were missed, as they were not read in time"
                )]),
            }
        }
        Ok(())
    }

    fn record(&mut self, sample: &SampleRecord) -> anyhow::Result<()> {
        if let Some(capture) = &mut self.capture {
            let time = humantime::parse_rfc3339(&sample.time)?.duration_since(UNIX_EPOCH)?;
            let octets = hex::decode(&sample.octets)?;
            let length = sample.length.max(octets.len() as u32);
            capture.write_packet(&PcapPacket::new(time, length, &octets)?)?;
        }
        Ok(())
    }

    fn print(&self, json: &[u8], text: &str) -> anyhow::Result<()> {
        let line = match (self.prints, self.json) {
            (false, _) => return Ok(()),
            (true, true) => [&*printable_json(json), b"\n"].concat(),
            (true, false) => (printable(text) + "\n").into(),
        };
        io::stdout().write_all(&line).context("cannot print")
    }
}

/// It has no buffer, so a program that reads it as it grows sees each packet at once.
fn open_capture(path: &Path, is_file: bool) -> anyhow::Result<PcapWriter<File>> {
    let file = match is_file {
        true => File::create(path),
        false => io::stdout().as_fd().try_clone_to_owned().map(File::from),
    };
    let header = PcapHeader {
        datalink: DataLink::RAW,
        ..PcapHeader::default()
    };
    let failure = || format!("cannot write {}", path.display());
    PcapWriter::with_header(file.with_context(failure)?, header).with_context(failure)
}

/// A reader that has gone, as `head` does, is no error.
fn is_broken_pipe(error: &anyhow::Error) -> bool {
    let mut causes = (error.chain()).filter_map(|cause| cause.downcast_ref::<io::Error>());
    causes.any(|cause| cause.kind() == ErrorKind::BrokenPipe)
}
