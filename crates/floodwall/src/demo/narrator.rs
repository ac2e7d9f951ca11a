//! The demo in words as it goes, or as JSON at its end.

use std::io;

use anstream::{AutoStream, ColorChoice};
use anstyle::{AnsiColor, Style};

use super::report::{Mode, Phase, Report, Second, Tally};
use super::story::{ATTACKER, CUSTOMER, SERVER};
use crate::cli::output::print_line;
use floodwall_daemon::text::printable;

pub const BOLD: Style = Style::new().bold();
pub const DIM: Style = Style::new().dimmed();
const FLOOD: Style = AnsiColor::Red.on_default();
const GOOD: Style = AnsiColor::Green.on_default();
pub const RULE: Style = AnsiColor::Cyan.on_default();
pub const NOTICE: Style = AnsiColor::Yellow.on_default().bold();
const BAR_WIDTH: u64 = 10;

/// Prints the story.
pub struct Narrator {
    json: bool,
    /// Whether standard output takes colours and more than ASCII.
    fancy: bool,
}

impl Narrator {
    /// One that suits standard output. With `json` it is silent until the end.
    pub fn new(json: bool) -> Self {
        let fancy = AutoStream::choice(&io::stdout()) != ColorChoice::Never;
        Self { json, fancy }
    }

    /// Sets the scene, and heads the table.
    pub fn open(&self, mode: &Mode) -> anyhow::Result<()> {
        let scene = match mode {
            Mode::Kernel { hook } => format!(
                "Real packets cross a veth between two test hosts, in network namespaces of\n\
                 the demo's own. floodwall filters them in the server's kernel (hook: {hook})."
            ),
            Mode::Userspace { reason, .. } => format!(
                "{NOTICE}Userspace mode{NOTICE:#}: {}.\n\
                 The daemon and its BGP session on loopback are real, but no packet is sent:\n\
                 each walks the filter's index in this process, and not in XDP.\n\
                 Run it as the host's root to see real packets dropped in the kernel.",
                printable(reason)
            ),
        };
        let (attacker, customer) = (ATTACKER.address, CUSTOMER.address);
        self.say(format!(
            "{BOLD}floodwall demo{BOLD:#}: one BGP Flowspec rule stops a flood\n\n{scene}\n\n  \
             {BOLD}server{BOLD:#}    {SERVER:<17}  runs floodwall, and has one BGP neighbour\n  \
             {FLOOD}attacker{FLOOD:#}  {attacker:<17}  floods that port with UDP, as reflected memcached\n  \
             {GOOD}customer{GOOD:#}  {customer:<17}  sends good UDP to the same port\n\n\
             {BOLD}{:>6}  {:<27}   {:<25}   RULE'S COUNTER{BOLD:#}",
            "SECOND", "FLOOD PACKETS ARRIVING", "GOOD PACKETS ARRIVING",
        ))
    }

    /// Adds a row to the table.
    pub fn second(&self, number: usize, second: &Second) -> anyhow::Result<()> {
        let counter = match second.counter {
            Some(count) => format!("{RULE}{:>6} packets{RULE:#}", grouped(count.packets)),
            None => format!("{DIM}{:>14}{DIM:#}", "no rule"),
        };
        let flood = self.gauge(second.flood, FLOOD, 6);
        let good = self.gauge(second.good, GOOD, 5);
        self.say(format!("{number:>6}  {flood}   {good}   {counter}"))
    }

    /// Says that the rule has come.
    pub fn announced(&self, rule: &str, milliseconds: f64) -> anyhow::Result<()> {
        self.say(format!(
            "\n  The neighbour announces {RULE}{rule}{RULE:#}\n  \
             and {BOLD}{milliseconds:.1} ms{BOLD:#} later the rule is in force.\n"
        ))
    }

    /// Says that the rule has gone.
    pub fn withdrawn(&self, milliseconds: f64) -> anyhow::Result<()> {
        self.say(format!(
            "\n  The neighbour withdraws the rule, \
             and {BOLD}{milliseconds:.1} ms{BOLD:#} later it is gone.\n"
        ))
    }

    /// Sums up.
    pub fn close(&self, report: &Report) -> anyhow::Result<()> {
        if self.json {
            return print_line(serde_json::to_string(report)?);
        }
        let filtered = || (report.seconds.iter()).filter(|second| second.phase == Phase::Announced);
        let flood: Tally = filtered().map(|second| second.flood).collect();
        let good: Tally = report.seconds.iter().map(|second| second.good).collect();
        let counter = filtered().next_back().and_then(|second| second.counter);
        let counter = counter.unwrap_or_default();
        let filter = match report.mode {
            Mode::Kernel { .. } => "in XDP",
            Mode::Userspace { .. } => "in the userspace walk",
        };
        let verdict = if report.failures.is_empty() {
            format!("{GOOD}The rule stopped the flood {filter}, and nothing else.{GOOD:#}")
        } else {
            format!("{FLOOD}The demo did not go as it should {filter}.{FLOOD:#}")
        };
        self.say(format!(
            "\n{BOLD}{verdict}{BOLD:#}\n  \
             Flood, under the rule     {} of {} packets arrived\n  \
             The rule's counter        {} packets, {} bytes\n  \
             Good traffic, all along   {} of {} packets arrived\n\n\
             Every number was measured just now, and nothing is left behind.\n\
             To filter an interface of your own, see `floodwall run --help`.",
            grouped(flood.arrived),
            grouped(flood.sent),
            grouped(counter.packets),
            grouped(counter.bytes),
            grouped(good.arrived),
            grouped(good.sent),
        ))
    }

    /// A bar of the share that arrived, and the counts. One packet is enough to show.
    fn gauge(&self, tally: Tally, style: Style, digits: usize) -> String {
        let (full, empty) = if self.fancy {
            ("█", "·")
        } else {
            ("#", ".")
        };
        let filled = (tally.arrived * BAR_WIDTH).div_ceil(tally.sent.max(1));
        format!(
            "{style}{}{style:#}{DIM}{}{DIM:#} {:>digits$} {DIM}of {:>digits$}{DIM:#}",
            full.repeat(filled.min(BAR_WIDTH) as usize),
            empty.repeat(BAR_WIDTH.saturating_sub(filled) as usize),
            grouped(tally.arrived),
            grouped(tally.sent),
        )
    }

    /// Prints `text`, without its colours if they are not wanted.
    pub fn say(&self, text: String) -> anyhow::Result<()> {
        match (self.json, self.fancy) {
            (true, _) => Ok(()),
            (false, true) => print_line(text),
            (false, false) => print_line(anstream::adapter::strip_str(&text).to_string()),
        }
    }
}

/// A number with commas between its thousands.
fn grouped(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}
