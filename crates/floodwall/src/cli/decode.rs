//! `floodwall decode`: rules from hex, a capture or an MRT dump.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read, Write};
use std::net::IpAddr;
use std::ops::ControlFlow;
use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Context;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use floodwall_capture::Decoder;
use floodwall_capture::{DecodeEvent, parse_hex};
use floodwall_flowspec::Family;
use floodwall_syntax::{RuleRecord, Vocabulary};

use super::drafts::DraftArgs;
use super::input::name_of;
use super::output;

/// How many errors are shown, and how many notes.
const MAX_REMARKS: usize = 100;
/// The start of the year 10000, which RFC 3339 cannot write.
const END_OF_TIME: Duration = Duration::from_secs(253_402_300_800);

/// The arguments of `decode`.
#[derive(clap::Args)]
pub struct Args {
    /// NLRIs or BGP messages in hex; a file with those, a capture or an MRT dump; - for standard input
    #[arg(required = true, value_name = "HEX|FILE")]
    input: Vec<OsString>,
    /// The family of bare NLRIs; a BGP message names its own
    #[arg(long, default_value = "flow4")]
    #[arg(value_parser = PossibleValuesParser::new(Family::ALL.map(Family::name))
        .try_map(|name| Family::from_name(&name).ok_or("no such family")))]
    family: Family,
    #[command(flatten)]
    drafts: DraftArgs,
}

enum Source<'a> {
    Hex(Vec<u8>),
    File(&'a Path, Box<dyn Read + Send>),
}

#[derive(serde::Serialize)]
struct Entry {
    #[serde(flatten)]
    record: RuleRecord,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    withdrawn: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    time: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    from: Option<IpAddr>,
}

/// Prints the rules that can be read as they are found, and names those that cannot.
pub fn run(args: Args, json: bool) -> anyhow::Result<ExitCode> {
    let drafts = args.drafts.read()?;
    let source = Source::named(&args.input)?;
    let decoder = Decoder {
        family: args.family,
        extensions: drafts.extensions,
    };
    let mut printer = Printer {
        vocabulary: drafts.vocabulary,
        json,
        may_be_live: matches!(source, Source::File(path, _) if !path.is_file()),
        rules: 0,
        notes: 0,
        errors: 0,
    };
    let mut read = Ok(());
    output::stream(|out| {
        let mut written = Ok(());
        let print = |found: DecodeEvent| {
            written = printer.print(found, out);
            match written {
                Ok(()) => ControlFlow::Continue(()),
                Err(_) => ControlFlow::Break(()),
            }
        };
        match source {
            Source::Hex(bytes) => decoder.read_bytes(&bytes, print),
            Source::File(path, file) => {
                read = decoder.read(file, print).with_context(|| name_of(path));
            }
        }
        written.and_then(|()| printer.finish(out))
    })?;
    read.map(|()| ExitCode::from(if printer.errors == 0 { 0 } else { 2 }))
}

impl<'a> Source<'a> {
    /// Words that are hex are never taken for the name of a file.
    fn named(words: &'a [OsString]) -> anyhow::Result<Self> {
        let text = words.join(" ".as_ref());
        let (not_hex, path) = match (parse_hex(&text.to_string_lossy()), words) {
            (Ok(bytes), _) => return Ok(Self::Hex(bytes)),
            (Err(not_hex), [word]) => (not_hex, Path::new(word)),
            (Err(not_hex), _) => return Err(not_hex).context("give hex, or one file"),
        };
        if path == "-" {
            return Ok(Self::File(path, Box::new(io::stdin())));
        }
        let file = File::open(path).with_context(|| {
            format!("{:.200} is not hex ({not_hex}), nor a file", name_of(path))
        })?;
        Ok(Self::File(path, Box::new(file)))
    }
}

struct Printer {
    vocabulary: Vocabulary,
    json: bool,
    may_be_live: bool,
    rules: usize,
    notes: usize,
    errors: usize,
}

impl Printer {
    fn print(&mut self, found: DecodeEvent, out: &mut impl Write) -> io::Result<()> {
        let names = &self.vocabulary;
        let (record, withdrawn, seen) = match found {
            DecodeEvent::Match(nlri) => (names.match_record(nlri), false, None),
            DecodeEvent::Announced(nlri, actions, seen) => {
                (names.record(nlri, actions), false, seen)
            }
            DecodeEvent::Withdrawn(nlri, seen) => (names.match_record(nlri), true, seen),
            DecodeEvent::Malformed(text) => return remark("error", &text, &mut self.errors, out),
            DecodeEvent::Note(text) => return remark("note", &text, &mut self.notes, out),
        };
        let time = seen
            .map(|seen| seen.time)
            .filter(|&time| time < END_OF_TIME);
        let entry = Entry {
            record,
            withdrawn,
            time: time.map(|time| humantime::format_rfc3339_micros(UNIX_EPOCH + time).to_string()),
            from: seen.and_then(|seen| seen.from),
        };
        if self.json {
            let before = if self.rules == 0 { "[" } else { "," };
            let object = serde_json::to_string_pretty(&entry)?.replace('\n', "\n  ");
            write!(out, "{before}\n  {object}")?;
        } else {
            entry.write_line(out)?;
        }
        self.rules += 1;
        if self.may_be_live {
            out.flush()
        } else {
            Ok(())
        }
    }

    fn finish(&self, out: &mut impl Write) -> io::Result<()> {
        if self.json {
            writeln!(out, "{}]", if self.rules == 0 { "[" } else { "\n" })?;
        }
        for (kind, count) in [("errors", self.errors), ("notes", self.notes)] {
            if let Some(more @ 1..) = count.checked_sub(MAX_REMARKS) {
                let text = format!("{more} more {kind} are not shown");
                remark("note", &text, &mut 0, out)?;
            }
        }
        Ok(())
    }
}

impl Entry {
    fn write_line(&self, out: &mut impl Write) -> io::Result<()> {
        let label = if self.withdrawn { "withdrawn: " } else { "" };
        write!(out, "{label}{}", self.record.rule)?;
        match (&self.time, self.from) {
            (Some(time), Some(from)) => writeln!(out, "  # {time} from {from}"),
            (Some(time), None) => writeln!(out, "  # {time}"),
            (None, Some(from)) => writeln!(out, "  # from {from}"),
            (None, None) => writeln!(out),
        }
    }
}

/// Writes to standard error, after the rules that came before it.
fn remark(level: &str, text: &str, count: &mut usize, out: &mut impl Write) -> io::Result<()> {
    *count += 1;
    if *count <= MAX_REMARKS {
        out.flush()?;
        output::report(format_args!("{level}: {text}"));
    }
    Ok(())
}
