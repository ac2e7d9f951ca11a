//! The captures that commands read and write.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Read, Seek};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, ensure};
use floodwall_capture::CaptureWriter;
use floodwall_capture::CapturedPacket;
use indicatif::{ProgressBar, ProgressBarIter, ProgressFinish, ProgressStyle};

use super::NotDone;
use super::input::name_of;

/// Opens a file, or standard input for `-`.
pub fn open(path: &Path) -> anyhow::Result<File> {
    let file = if path == "-" {
        ensure!(
            !io::stdin().is_terminal(),
            "a capture cannot be typed: pipe one in, or name a file"
        );
        io::stdin().as_fd().try_clone_to_owned().map(File::from)
    } else {
        File::open(path)
    };
    file.with_context(|| format!("cannot read {}", name_of(path)))
}

/// As [`open`], for reading more than once. What comes from a pipe is kept in a temporary file.
pub fn open_seekable(path: &Path) -> anyhow::Result<File> {
    let mut file = open(path)?;
    if file.stream_position().is_ok_and(|position| position == 0) {
        return Ok(file);
    }
    let copy =
        tempfile::tempfile().and_then(|mut copy| io::copy(&mut file, &mut copy).map(|_| copy));
    copy.with_context(|| format!("cannot keep a copy of {}", name_of(path)))
}

/// Shows how far `file` has been read, if standard error is a terminal, until it is dropped.
pub fn with_progress(file: File) -> ProgressBarIter<impl Read + Seek + Send> {
    let metadata = file.metadata().ok().filter(|data| data.is_file());
    let (bar, template) = match metadata {
        Some(data) => (
            ProgressBar::new(data.len()),
            "{wide_bar} {bytes}/{total_bytes} {eta}",
        ),
        None => (ProgressBar::no_length(), "{spinner} {bytes}"),
    };
    let style = ProgressStyle::with_template(template).expect("the templates are sound");
    (bar.with_style(style).with_finish(ProgressFinish::AndClear)).wrap_read(file)
}

/// Whether `path` names the regular file that is at `other`, by whatever way.
pub fn is_same_file(path: &Path, other: &Path) -> bool {
    let other = if other == "-" {
        Path::new("/dev/stdin")
    } else {
        other
    };
    let identity = |path: &Path| {
        let data = path.metadata().ok().filter(|data| data.is_file())?;
        Some((data.dev(), data.ino()))
    };
    identity(path).is_some_and(|one| Some(one) == identity(other))
}

/// A capture that is being written, and its name for errors.
pub struct Output(CaptureWriter<BufWriter<File>>, String);

impl Output {
    /// Makes the file, or empties it.
    pub fn create(path: &Path) -> anyhow::Result<Self> {
        let name = name_of(path);
        let start = |file| CaptureWriter::new(BufWriter::with_capacity(1 << 16, file));
        Ok(Self(
            written(File::create(path).and_then(start), &name)?,
            name,
        ))
    }

    /// Adds a packet.
    pub fn write(&mut self, packet: &CapturedPacket) -> anyhow::Result<()> {
        written(self.0.write(packet), &self.1)
    }

    /// Ends the file.
    pub fn finish(self) -> anyhow::Result<()> {
        written(self.0.finish().map(drop), &self.1)
    }
}

fn written<T>(result: io::Result<T>, name: &str) -> anyhow::Result<T> {
    Ok(result
        .with_context(|| format!("cannot write {name}"))
        .map_err(NotDone)?)
}
