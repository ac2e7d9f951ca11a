//! `floodwall demo --console`: a daemon under attack, kept running to be seen in a browser.

mod scene;
mod stage;
mod sweeper;
mod traffic;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use floodwall_bgp::Update;
use floodwall_syntax::{print_match, print_rule};
use serde::Serialize;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::best_of;
use super::narrator::{BOLD, DIM, NOTICE, Narrator, RULE};
use super::report::Mode;
use crate::cli::output::print_line;
use floodwall_daemon::text::printable;
use stage::Stage;

/// A demo that was forgotten ends by itself. The greeting names this time.
const LONGEST_RUN: Duration = Duration::from_hours(1);
/// Longer gaps would make bursts, whose first packets pass any limit and become its samples.
const TICK: Duration = Duration::from_millis(1);

/// How to reach the demo, as `--json` prints it.
#[derive(Serialize)]
struct Invitation {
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
    let narrator = Narrator::new(json);
    let (mut stage, mode) = best_of(Stage::with_traffic, Stage::without_traffic)?;
    let ending = invite(&mut stage, mode).and_then(|invitation| {
        if json {
            print_line(serde_json::to_string(&invitation)?)?;
        }
        narrator.say(greeting(&invitation))?;
        play(&mut stage, &narrator, &interrupted)
    });
    stage.close()?;
    narrator.say(format!("\n{}, and nothing is left behind.", ending?))
}

fn invite(stage: &mut Stage, mode: Mode) -> anyhow::Result<Invitation> {
    scene::set_rules(stage)?;
    Ok(Invitation {
        mode,
        url: stage.sign_in_url("on-call", &[])?,
        customer_url: stage.sign_in_url("game-host", &[scene::CUSTOMER_PREFIX])?,
        socket: stage.socket(),
        rule: scene::RULE_TO_TRY,
    })
}

/// Sends the traffic and reports what the neighbour hears. Gives the reason for its end.
fn play(
    stage: &mut Stage,
    narrator: &Narrator,
    interrupted: &AtomicBool,
) -> anyhow::Result<&'static str> {
    let start = Instant::now();
    // What the neighbour has of the scene's own rules is no news.
    let mut old_news = scene::announced_rules();
    while start.elapsed() < LONGEST_RUN {
        if interrupted.load(Ordering::Relaxed) {
            return Ok("The demo has ended");
        }
        let (Some(updates), Some(_)) = (stage.edge.hear()?, stage.detector.hear()?) else {
            return Ok("The demo's daemon has stopped");
        };
        for (verb, rule) in updates.iter().flat_map(news) {
            match old_news.checked_sub(1) {
                Some(left) => old_news = left,
                None => narrator.say(format!("  The neighbour {verb} {RULE}{rule}{RULE:#}"))?,
            }
        }
        if let Some(traffic) = &mut stage.traffic {
            traffic.send_until(start.elapsed())?;
        }
        thread::sleep(TICK);
    }
    Ok("The demo's hour is over")
}

fn news(update: &Update) -> impl Iterator<Item = (&'static str, String)> {
    let withdrawn = (update.withdrawn.iter()).map(|nlri| ("no longer has", print_match(nlri)));
    let announced = update.announced.iter().flat_map(|announced| {
        (announced.rules.iter())
            .map(|nlri| ("received", print_rule(nlri, &announced.attributes.rule)))
    });
    withdrawn.chain(announced)
}

fn greeting(invitation: &Invitation) -> String {
    let Invitation {
        url,
        customer_url,
        rule,
        ..
    } = invitation;
    let scene = match &invitation.mode {
        Mode::Kernel { hook } => format!(
            "Real packets cross a veth between two test hosts, in network namespaces of\n\
             the demo's own, and floodwall filters them in the kernel (hook: {hook}).\n\
             Floods come and go. One, of reflected CLDAP, has no rule yet. Add this one:"
        ),
        Mode::Userspace { reason, .. } => format!(
            "{NOTICE}No traffic{NOTICE:#}: {}.\n\
             Rules, BGP neighbours and Explain work, but charts, counters and samples stay\n\
             empty. Run it as the host's root to see floods. Here is a rule to add:",
            printable(reason)
        ),
    };
    format!(
        "{BOLD}floodwall demo{BOLD:#}: open the console, which this address signs in to\n\n  \
         {BOLD}{url}{BOLD:#}\n\n{scene}\n\n  {RULE}{rule}{RULE:#}\n\n\
         {DIM}As the customer who has {}:{DIM:#}\n  {customer_url}\n\
         {DIM}From another terminal, as the same user:{DIM:#}\n  floodwall --socket {} rule list\n\n\
         It runs until Ctrl-C, or for an hour.\n",
        scene::CUSTOMER_PREFIX,
        printable(&invitation.socket.to_string_lossy()),
    )
}
