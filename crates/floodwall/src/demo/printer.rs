//! Prints the demo's progress as text, or its final report as JSON.

use std::io;
use std::time::Duration;

use anstream::{AutoStream, ColorChoice};
use anstyle::{AnsiColor, Style};
use floodwall_daemon::text::printable;

use super::endpoints::{CUSTOMER, REFLECTORS, SERVER};
use super::report::{Detection, Mode, PacketCounts, Report, Second};
use crate::output::print_line;

pub const BOLD: Style = Style::new().bold();
pub const DIM: Style = Style::new().dimmed();
const FLOOD: Style = AnsiColor::Red.on_default();
const GOOD: Style = AnsiColor::Green.on_default();
pub const RULE: Style = AnsiColor::Cyan.on_default();
pub const NOTICE: Style = AnsiColor::Yellow.on_default().bold();
const BAR_WIDTH: u64 = 10;

pub struct Printer {
    json: bool,
    /// Whether to use colours and characters outside ASCII.
    fancy: bool,
}

impl Printer {
    /// With `json`, the printer prints nothing but the final report.
    pub fn new(json: bool) -> Self {
        let fancy = AutoStream::choice(&io::stdout()) != ColorChoice::Never;
        Self { json, fancy }
    }

    /// Prints the description of the test hosts, and the table's headings.
    pub fn introduction(&self, mode: &Mode) -> anyhow::Result<()> {
        let setting = match mode {
            Mode::Kernel { hook } => format!(
                "Real packets cross a veth between two test hosts, in network namespaces of\n\
                 the demo's own. floodwall filters them in the server's kernel (hook: {hook})."
            ),
            Mode::Userspace { reason, .. } => format!(
                "{NOTICE}Userspace mode{NOTICE:#}: {}.\n\
                 The detector, the daemon and its BGP session are real, but no packet is sent:\n\
                 each is sampled and looked up in this process, and not in XDP.\n\
                 Run it as the host's root to see real packets dropped in the kernel.",
                printable(reason)
            ),
        };
        let (attacker, customer) = (format!("{REFLECTORS} addresses"), CUSTOMER.address);
        self.print(format!(
            "{BOLD}floodwall demo{BOLD:#}: a flood is found and stopped, with nothing typed\n\n{setting}\n\n  \
             {BOLD}server{BOLD:#}    {SERVER:<17}  runs floodwall with no rule, and has a BGP neighbour\n  \
             {FLOOD}attacker{FLOOD:#}  {attacker:<17}  will flood that port with UDP\n  \
             {GOOD}customer{GOOD:#}  {customer:<17}  sends good UDP to the same port\n\n\
             {BOLD}{:>6}  {:<27}   {:<25}   DROPPED SO FAR{BOLD:#}",
            "SECOND", "FLOOD PACKETS ARRIVING", "GOOD PACKETS ARRIVING",
        ))
    }

    /// Adds a row to the table.
    pub fn second(&self, number: usize, second: &Second) -> anyhow::Result<()> {
        let counter = match second.counter {
            Some(count) => format!("{RULE}{:>6} packets{RULE:#}", with_commas(count.packets)),
            None => format!("{DIM}{:>14}{DIM:#}", "no rule"),
        };
        let flood = match second.flood.sent {
            0 => format!("{DIM}{:<27}{DIM:#}", "no flood"),
            _ => self.bar(second.flood, FLOOD, 6),
        };
        let good = self.bar(second.good, GOOD, 5);
        self.print(format!("{number:>6}  {flood}   {good}   {counter}"))
    }

    pub fn flood_starts(&self) -> anyhow::Result<()> {
        self.print(format!("\n  {FLOOD}The flood starts.{FLOOD:#}\n"))
    }

    pub fn detected(&self, rule: &str, detection: &Detection) -> anyhow::Result<()> {
        let (vectors, stopped, sent) = (
            detection.vectors.join(", "),
            detection.stopped_ms,
            detection.sent_ms,
        );
        self.print(format!(
            "\n  The detector finds {vectors}, and writes this rule:\n    {RULE}{rule}{RULE:#}\n  \
             The flood got through for {BOLD}{stopped:.0} ms{BOLD:#}, \
             and the neighbour had the rule after {BOLD}{sent:.0} ms{BOLD:#}.\n"
        ))
    }

    pub fn flood_ends(&self, hold: Duration) -> anyhow::Result<()> {
        self.print(format!(
            "\n  The flood ends. The rule is to outlast it by {} s.\n",
            hold.as_secs()
        ))
    }

    pub fn lifted(&self, milliseconds: f64) -> anyhow::Result<()> {
        let seconds = milliseconds / 1000.0;
        self.print(format!(
            "\n  The rule was lifted, and withdrawn from the neighbour, after {BOLD}{seconds:.1} s{BOLD:#}."
        ))
    }

    pub fn received(&self, announce_ms: f64, withdraw_ms: f64) -> anyhow::Result<()> {
        self.print(format!(
            "  Rules can come from neighbours too. This one now announces the same rule, which is\n  \
             active {BOLD}{announce_ms:.1} ms{BOLD:#} later, and gone {BOLD}{withdraw_ms:.1} ms{BOLD:#} after its withdrawal."
        ))
    }

    pub fn summary(&self, report: &Report) -> anyhow::Result<()> {
        if self.json {
            return print_line(serde_json::to_string(report)?);
        }
        let flood: PacketCounts = report.seconds.iter().map(|second| second.flood).collect();
        let good: PacketCounts = report.seconds.iter().map(|second| second.good).collect();
        let counter = report.seconds.iter().rev().find_map(|it| it.counter);
        let counter = counter.unwrap_or_default();
        let filter = match report.mode {
            Mode::Kernel { .. } => "in XDP",
            Mode::Userspace { .. } => "in userspace",
        };
        let headline = if report.failures.is_empty() {
            format!(
                "{GOOD}The detector's rule stopped the flood {filter}, and nothing else.{GOOD:#}"
            )
        } else {
            format!("{FLOOD}The demo did not go as it should {filter}.{FLOOD:#}")
        };
        self.print(format!(
            "\n{BOLD}{headline}{BOLD:#}\n  \
             Flood                  {} of {} packets arrived\n  \
             Dropped by the filter  {} packets, {} bytes\n  \
             Good traffic           {} of {} packets arrived\n\n\
             Every number was measured just now, and nothing is left behind.\n\
             To see what the detector makes of your own traffic, see `floodwall detect --help`.",
            with_commas(flood.arrived),
            with_commas(flood.sent),
            with_commas(counter.packets),
            with_commas(counter.bytes),
            with_commas(good.arrived),
            with_commas(good.sent),
        ))
    }

    /// Draws the share of packets that arrived, and the counts. Even one packet fills a cell.
    fn bar(&self, counts: PacketCounts, style: Style, digits: usize) -> String {
        let (full, empty) = match self.fancy {
            true => ("█", "·"),
            false => ("#", "."),
        };
        let filled = (counts.arrived * BAR_WIDTH).div_ceil(counts.sent.max(1));
        format!(
            "{style}{}{style:#}{DIM}{}{DIM:#} {:>digits$} {DIM}of {:>digits$}{DIM:#}",
            full.repeat(filled.min(BAR_WIDTH) as usize),
            empty.repeat(BAR_WIDTH.saturating_sub(filled) as usize),
            with_commas(counts.arrived),
            with_commas(counts.sent),
        )
    }

    /// Prints `text`, without its colours if they are not wanted.
    pub fn print(&self, text: String) -> anyhow::Result<()> {
        match (self.json, self.fancy) {
            (true, _) => Ok(()),
            (false, true) => print_line(text),
            (false, false) => print_line(anstream::adapter::strip_str(&text).to_string()),
        }
    }
}

/// Formats a number with commas between its thousands.
fn with_commas(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", with_commas(number / 1000), number % 1000),
    }
}
