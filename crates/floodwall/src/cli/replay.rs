//! `floodwall replay`: what the rules would do with the packets of a capture.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use floodwall_analysis::{Replay, ReplayReport};
use floodwall_api_types::{RuleSetQuery, RuleSetRecord};
use floodwall_capture::Capture;
use floodwall_client::Client;

use super::captures::{self, CaptureFile};
use super::experimental::ExperimentalArgs;
use super::input::display_name;
use super::rule_file::read_rule_set;
use crate::output::{self, Column, percent, warn_first};

/// With more rules than this, the text leaves out those that matched nothing.
const FEW_RULES: usize = 20;

#[derive(clap::Args)]
#[command(allow_missing_positional = true, mut_arg("config", |config| config.requires("rules")))]
pub struct Args {
    /// A file of rules in any dialect [default: the daemon's rules]
    pub rules: Option<PathBuf>,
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
    /// The interface that the packets arrive on, for its groups, VRF and mode
    #[arg(long, value_name = "NAME", conflicts_with = "vrf")]
    interface: Option<String>,
    #[command(flatten)]
    experimental: ExperimentalArgs,
}

#[derive(serde::Serialize)]
struct JsonReport {
    #[serde(flatten)]
    report: ReplayReport,
    /// Why the capture was not read to its end.
    incomplete: Option<String>,
    /// Whether the interface, or every one, is in observe mode, and so only counts.
    observed: bool,
}

/// Prints the counts, for as much of the capture as can be read.
pub fn run(args: Args, client: &Client, json: bool) -> anyhow::Result<()> {
    let is_piped = |path: &PathBuf| path == "-";
    ensure!(
        !(is_piped(&args.capture) && args.rules.as_ref().is_some_and(is_piped)),
        "only one of the rules and the capture can come from standard input"
    );
    let rule_set = match &args.rules {
        Some(path) => read_rule_set(
            path,
            &args.experimental,
            args.interface.as_deref(),
            args.vrf.as_deref(),
        )?,
        None => {
            let query = serde_urlencoded::to_string(RuleSetQuery {
                vrf: args.vrf.clone(),
                interface: args.interface.clone(),
            })?;
            let response = client.get(&format!("/rulebook?{query}"))?;
            response.parse::<RuleSetRecord>()?.read()?
        }
    };
    let mut replay = Replay::new(&rule_set).context("cannot apply [guard] protect")?;
    let file = captures::with_progress(captures::open(&args.capture)?);
    let mut capture = Capture::open(file).with_context(|| display_name(&args.capture))?;
    let [mut dropped, mut passed] = args.create_outputs()?;
    let incomplete = loop {
        let packet = match capture.next_packet() {
            Ok(Some(packet)) => packet,
            Ok(None) => break None,
            Err(error) => break Some(format!("{}: {error}", display_name(&args.capture))),
        };
        let output = match replay.process(&packet) {
            true => &mut passed,
            false => &mut dropped,
        };
        if let Some(output) = output {
            output.write(&packet)?;
        }
    };
    drop(capture);
    for output in [dropped, passed].into_iter().flatten() {
        output.finish()?;
    }
    let report = replay.report();
    let labels = report.rules.iter().map(|rule| &rule.label);
    let left_out = labels.filter(|label| !label.is_active() && !label.is_observed());
    warn_first(left_out.filter_map(|label| {
        let reason = label.reason.as_ref()?;
        Some(format!("{} is left out: {reason}", label.location()))
    }));
    output::warn(rule_set.observe_warning());
    output::warn(report.warnings().into_iter().chain(incomplete.clone()));
    match json {
        true => output::print_json(&JsonReport {
            report,
            incomplete,
            observed: rule_set.why_observed().is_some(),
        }),
        false => output::print_line(describe(&report)),
    }
}

impl Args {
    /// Creates the files for dropped and for passed packets. Neither may be an input or the other.
    fn create_outputs(&self) -> anyhow::Result<[Option<CaptureFile>; 2]> {
        let (dropped, passed) = (self.write_dropped.as_deref(), self.write_passed.as_deref());
        let refuse_same = |path: &Path, others: &[Option<&Path>]| {
            ensure!(
                path != "-",
                "a capture is written to a file, and not to standard output"
            );
            let mut others = others.iter().flatten();
            ensure!(
                !others.any(|other| captures::is_same_file(path, other)),
                "{} is named twice, and would be overwritten",
                display_name(path)
            );
            Ok(())
        };
        let (rules, capture) = (self.rules.as_deref(), Some(self.capture.as_path()));
        for (path, other) in [(dropped, passed), (passed, dropped)] {
            path.map_or(Ok(()), |path| refuse_same(path, &[rules, capture, other]))?;
        }
        let first = dropped.map(CaptureFile::create).transpose()?;
        // Two paths to the same new file can be detected only once the file exists.
        passed.map_or(Ok(()), |path| refuse_same(path, &[dropped]))?;
        Ok([first, passed.map(CaptureFile::create).transpose()?])
    }
}

fn describe(report: &ReplayReport) -> String {
    let share = |packets| format!("{packets} ({})", percent(packets, report.packets));
    let nonzero_share = |packets| output::optional((packets > 0).then(|| share(packets)));
    let with_bytes = |packets, bytes| format!("{}, {bytes} bytes", share(packets));
    let (packets, seconds, bytes) = (report.packets, report.seconds, report.bytes);
    let total = format!("{packets} in {seconds:.3} s, {bytes} bytes");
    let mut parts = vec![output::fields([
        ("packets", total),
        ("passed", with_bytes(report.passed, report.passed_bytes)),
        ("  redirected", nonzero_share(report.redirected)),
        ("  not IP", nonzero_share(report.not_ip)),
        ("dropped", with_bytes(report.dropped, report.dropped_bytes)),
        ("  by limits", nonzero_share(report.limited)),
        ("  by blackholes", nonzero_share(report.blackholed)),
        ("opaque", nonzero_share(report.opaque)),
    ])];
    let show_all = report.rules.len() <= FEW_RULES;
    let shown = Vec::from_iter((report.rules.iter()).filter(|rule| show_all || rule.packets > 0));
    if !shown.is_empty() {
        let columns = [
            Column::Text("AT"),
            Column::Number("PACKETS"),
            Column::Number("BYTES"),
            Column::Number("DROPPED"),
            Column::Text("RULE"),
        ];
        let rows = shown.iter().map(|rule| {
            [
                rule.label.location(),
                rule.packets.to_string(),
                rule.bytes.to_string(),
                rule.dropped.to_string(),
                rule.rule.clone(),
            ]
        });
        parts.push(output::table(columns, rows));
    }
    let unmatched = report.rules.len() - shown.len();
    parts.extend((unmatched > 0).then(|| format!("{unmatched} of the rules matched nothing.")));
    if !report.top_talkers.is_empty() {
        let columns = [
            Column::Text("SOURCE"),
            Column::Number("PACKETS"),
            Column::Number("BYTES"),
        ];
        let rows = report.top_talkers.iter().map(|talker| {
            let count = |count| format!("{}{count}", if talker.exact { "" } else { ">=" });
            [
                talker.source.to_string(),
                count(talker.packets),
                count(talker.bytes),
            ]
        });
        let table = output::table(columns, rows);
        parts.push(format!("Top talkers among what passed:\n{table}"));
    }
    parts.join("\n\n")
}
