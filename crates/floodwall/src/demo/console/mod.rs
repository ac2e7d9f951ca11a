//! `floodwall demo --console`: a daemon under attack, kept running to be seen in a browser.

mod baselines;
mod cleanup;
mod fleet;
mod flows;
mod rules;
mod testbed;
mod traffic;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use floodwall_bgp::Update;
use floodwall_daemon::text::printable;
use floodwall_syntax::{print_match, print_rule};
use serde::Serialize;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::kernel_or_userspace;
use super::printer::{BOLD, DIM, NOTICE, Printer, RULE};
use super::report::Mode;
use crate::output::print_line;
use testbed::Testbed;

/// A forgotten demo ends by itself after this time, which [`instructions`] states.
const MAX_RUN_TIME: Duration = Duration::from_hours(1);
/// A longer tick would send bursts, whose first packets pass any rate limit and skew its samples.
const TICK: Duration = Duration::from_millis(1);

/// How to reach the demo, as `--json` prints it.
#[derive(Serialize)]
struct ConsoleAccess {
    #[serde(flatten)]
    mode: Mode,
    url: String,
    customer_url: String,
    socket: PathBuf,
    rule: &'static str,
}

/// Runs until a signal comes, the daemon is stopped or the time is up.
pub fn run(json: bool) -> anyhow::Result<()> {
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, interrupted.clone())?;
    }
    let printer = Printer::new(json);
    let (mut testbed, mode) = kernel_or_userspace(Testbed::with_traffic, Testbed::without_traffic)?;
    let stop_reason = prepare(&mut testbed, mode).and_then(|access| {
        if json {
            print_line(serde_json::to_string(&access)?)?;
        }
        printer.print(instructions(&access))?;
        run_until_stopped(&mut testbed, &printer, &interrupted)
    });
    testbed.close()?;
    printer.print(format!("\n{}, and nothing is left behind.", stop_reason?))
}

fn prepare(testbed: &mut Testbed, mode: Mode) -> anyhow::Result<ConsoleAccess> {
    let customer_token = testbed.token(rules::CUSTOMER, Some(rules::CUSTOMER))?;
    rules::add_initial(testbed, &customer_token)?;
    Ok(ConsoleAccess {
        mode,
        url: testbed.sign_in_url(&testbed.token("on-call", None)?),
        customer_url: testbed.sign_in_url(&customer_token),
        socket: testbed.socket(),
        rule: rules::RULE_TO_TRY,
    })
}

/// Sends the traffic, and prints the UPDATEs that the edge router receives. Returns why it ended.
fn run_until_stopped(
    testbed: &mut Testbed,
    printer: &Printer,
    interrupted: &AtomicBool,
) -> anyhow::Result<&'static str> {
    let start = Instant::now();
    // The announcements of the initial rules are not printed.
    let mut initial_updates = rules::announced_count();
    while start.elapsed() < MAX_RUN_TIME {
        if interrupted.load(Ordering::Relaxed) {
            return Ok("The demo has ended");
        }
        testbed.shop.receive_updates()?;
        let at_edge = testbed.edge.receive_updates()?;
        let (Some(updates), Some(_)) = (at_edge, testbed.detector.receive_updates()?) else {
            return Ok("The demo's daemon has stopped");
        };
        for (verb, rule) in updates.iter().flat_map(describe_changes) {
            match initial_updates.checked_sub(1) {
                Some(left) => initial_updates = left,
                None => printer.print(format!("  The neighbour {verb} {RULE}{rule}{RULE:#}"))?,
            }
        }
        for traffic in &mut testbed.traffic {
            traffic.send_until(start.elapsed())?;
        }
        thread::sleep(TICK);
    }
    Ok("The demo's hour is over")
}

fn describe_changes(update: &Update) -> impl Iterator<Item = (&'static str, String)> {
    let withdrawn = (update.withdrawn.iter()).map(|nlri| ("no longer has", print_match(nlri)));
    let announced = update.announced.iter().flat_map(|announced| {
        (announced.rules.iter())
            .map(|nlri| ("received", print_rule(nlri, &announced.attributes.rule)))
    });
    withdrawn.chain(announced)
}

fn instructions(access: &ConsoleAccess) -> String {
    let (url, customer_url, rule) = (&access.url, &access.customer_url, access.rule);
    let setting = match &access.mode {
        Mode::Kernel { hook } => format!(
            "Real packets cross veths between test hosts, in network namespaces of the\n\
             demo's own, and floodwall filters them in the kernel (hook: {hook}). Floods come\n\
             and go. The detector stops those at a customer, but only alerts to the one of\n\
             reflected CLDAP at the web server. Enforce that alert's rules, or add this one:"
        ),
        Mode::Userspace { reason, .. } => format!(
            "{NOTICE}No traffic{NOTICE:#}: {}.\n\
             Rules, blackholes, customers, the fleet and Explain work, but there are no attacks,\n\
             exporters or counts. Run it as the host's root to see floods. Here is a rule to add:",
            printable(reason)
        ),
    };
    format!(
        "{BOLD}floodwall demo{BOLD:#}: open the console, which this address signs in to\n\n  \
         {BOLD}{url}{BOLD:#}\n\n{setting}\n\n  {RULE}{rule}{RULE:#}\n\n\
         {DIM}As the customer who has {}:{DIM:#}\n  {customer_url}\n\
         {DIM}From another terminal, as the same user:{DIM:#}\n  floodwall --socket {} rule list\n\n\
         It runs until Ctrl-C, or for an hour.\n",
        rules::CUSTOMER_PREFIX,
        printable(&access.socket.to_string_lossy()),
    )
}
