//! `floodwall replay`: what the rules would do with the packets of a capture.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use floodwall_analysis::{Replay, ReplayReport};
use floodwall_capture::Capture;
use hyper::Method;

use super::Client;
use super::captures::{self, Output};
use super::drafts::DraftArgs;
use super::input::name_of;
use super::output::{self, Column, percent, warn_of_some};
use super::rule_file::read_rulebook;
use floodwall_api_types::{RuleSetQuery, RuleSetRecord};

/// With more rules than this, the text leaves out those that matched nothing.
const FEW_RULES: usize = 20;

/// The arguments of `replay`.
#[derive(clap::Args)]
#[command(allow_missing_positional = true, mut_arg("config", |config| config.requires("rules")))]
pub struct Args {
    /// A file of rules in any dialect [default: the daemon's rules]
    rules: Option<PathBuf>,
    /// A pcap or pcapng file, perhaps packed with gzip, or - for standard input
    capture: PathBuf,
    /// Write the packets that pass to this file, as pcapng
    #[arg(long, value_name = "FILE")]
    write_passed: Option<PathBuf>,
    /// Write the packets that are dropped to this file, as pcapng
    #[arg(long, value_name = "FILE")]
    write_dropped: Option<PathBuf>,
    /// The VRF that the packets arrive in [default: none]
    #[arg(long, value_name = "NAME")]
    vrf: Option<String>,
    #[command(flatten)]
    drafts: DraftArgs,
}

#[derive(serde::Serialize)]
struct Printed {
    #[serde(flatten)]
    replayed: ReplayReport,
    /// Why the capture was not read to its end.
    incomplete: Option<String>,
    /// Whether every interface only observes.
    observed: bool,
}

/// Prints the counts, for as much of the capture as can be read.
pub fn run(args: Args, client: &Client, json: bool) -> anyhow::Result<()> {
    let is_piped = |path: &PathBuf| path == "-";
    ensure!(
        !(is_piped(&args.capture) && args.rules.as_ref().is_some_and(is_piped)),
        "only one of the rules and the capture can come from standard input"
    );
    let book = match &args.rules {
        Some(path) => read_rulebook(path, &args.drafts, args.vrf.as_deref())?,
        None => {
            let query = serde_urlencoded::to_string(RuleSetQuery {
                vrf: args.vrf.clone(),
            })?;
            let answer = client.ask(Method::GET, &format!("/rulebook?{query}"))?;
            answer.read::<RuleSetRecord>()?.read()?
        }
    };
    let mut replay = Replay::new(&book).context("cannot apply [guard] protect")?;
    let file = captures::with_progress(captures::open(&args.capture)?);
    let mut capture = Capture::open(file).with_context(|| name_of(&args.capture))?;
    let [mut dropped, mut passed] = args.outputs()?;
    let incomplete = loop {
        let packet = match capture.next_packet() {
            Ok(Some(packet)) => packet,
            Ok(None) => break None,
            Err(error) => break Some(format!("{}: {error}", name_of(&args.capture))),
        };
        let output = if replay.process(&packet) {
            &mut passed
        } else {
            &mut dropped
        };
        if let Some(output) = output {
            output.write(&packet)?;
        }
    };
    drop(capture);
    [dropped, passed]
        .into_iter()
        .flatten()
        .try_for_each(Output::finish)?;
    let replayed = replay.report();
    warn_of_some(replayed.rules.iter().filter_map(|rule| {
        let reason = rule
            .label
            .reason
            .as_ref()
            .filter(|_| !rule.label.is_active() && !rule.label.is_observed())?;
        Some(format!("{} is left out: {reason}", rule.label.location()))
    }));
    output::warn(book.observe_warning());
    output::warn(replayed.warnings().into_iter().chain(incomplete.clone()));
    match json {
        true => output::print_json(&Printed {
            replayed,
            incomplete,
            observed: book.observed,
        }),
        false => output::print_line(describe(&replayed)),
    }
}

impl Args {
    /// The files for dropped and for passed packets. Neither may be a file that is in use.
    fn outputs(&self) -> anyhow::Result<[Option<Output>; 2]> {
        let (dropped, passed) = (self.write_dropped.as_deref(), self.write_passed.as_deref());
        let refuse_same = |path: &Path, others: &[Option<&Path>]| {
            ensure!(
                path != "-",
                "a capture is written to a file, and not to standard output"
            );
            let is_used = others
                .iter()
                .flatten()
                .any(|other| captures::is_same_file(path, other));
            ensure!(
                !is_used,
                "{} is named twice, and would be overwritten",
                name_of(path)
            );
            Ok(())
        };
        let (rules, capture) = (self.rules.as_deref(), Some(self.capture.as_path()));
        for (path, other) in [(dropped, passed), (passed, dropped)] {
            path.map_or(Ok(()), |path| refuse_same(path, &[rules, capture, other]))?;
        }
        let first = dropped.map(Output::create).transpose()?;
        // Two names for a file that is new show only once it is there.
        passed.map_or(Ok(()), |path| refuse_same(path, &[dropped]))?;
        Ok([first, passed.map(Output::create).transpose()?])
    }
}

fn describe(replayed: &ReplayReport) -> String {
    let share = |packets| format!("{packets} ({})", percent(packets, replayed.packets));
    let if_any = |packets| output::optional((packets > 0).then(|| share(packets)));
    let mut parts = vec![output::fields([
        (
            "packets",
            format!(
                "{} in {:.3} s, {} bytes",
                replayed.packets, replayed.seconds, replayed.bytes
            ),
        ),
        (
            "passed",
            format!(
                "{}, {} bytes",
                share(replayed.passed),
                replayed.passed_bytes
            ),
        ),
        ("  redirected", if_any(replayed.redirected)),
        ("  not IP", if_any(replayed.not_ip)),
        (
            "dropped",
            format!(
                "{}, {} bytes",
                share(replayed.dropped),
                replayed.dropped_bytes
            ),
        ),
        ("  by limits", if_any(replayed.limited)),
        ("opaque", if_any(replayed.opaque)),
    ])];
    let is_few = replayed.rules.len() <= FEW_RULES;
    let shown = Vec::from_iter(
        replayed
            .rules
            .iter()
            .filter(|rule| is_few || rule.packets > 0),
    );
    if !shown.is_empty() {
        let columns = [
            Column::Text("AT"),
            Column::Number("PACKETS"),
            Column::Number("BYTES"),
            Column::Number("DROPPED"),
            Column::Text("RULE"),
        ];
        let rows = shown.iter().map(|rule| {
            let [packets, bytes, dropped] =
                [rule.packets, rule.bytes, rule.dropped].map(|count| count.to_string());
            [
                rule.label.location(),
                packets,
                bytes,
                dropped,
                rule.rule.clone(),
            ]
        });
        parts.push(output::table(columns, rows));
    }
    let idle = replayed.rules.len() - shown.len();
    parts.extend((idle > 0).then(|| format!("{idle} of the rules matched nothing.")));
    if !replayed.top_talkers.is_empty() {
        let columns = [
            Column::Text("SOURCE"),
            Column::Number("PACKETS"),
            Column::Number("BYTES"),
        ];
        let rows = replayed.top_talkers.iter().map(|talker| {
            let count = |count| format!("{}{count}", if talker.exact { "" } else { ">=" });
            [
                talker.source.to_string(),
                count(talker.packets),
                count(talker.bytes),
            ]
        });
        parts.push(format!(
            "Top talkers among what passed:\n{}",
            output::table(columns, rows)
        ));
    }
    parts.join("\n\n")
}
