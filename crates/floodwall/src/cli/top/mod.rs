//! `floodwall top`.

mod terminal;
mod view;

use std::io::{self, IsTerminal};
use std::time::Duration;

use anyhow::{Context, anyhow};
use hyper::Method;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{sleep, timeout};

use super::{Client, NotDone, client};
use floodwall_api_types::MAX_BUSIEST;
use floodwall_api_types::Traffic;
use terminal::Terminal;
use view::Size;

const REFRESH: Duration = Duration::from_secs(1);
/// How long the daemon may take before it counts as lost.
const PATIENCE: Duration = Duration::from_secs(5);
/// How many seconds of points are asked for, so that the latest is among them.
const LOOK_BACK: i64 = 30;

/// Shows the busiest rules until it is told to end, or just once where there is no screen.
pub fn run(client: &Client, json: bool) -> anyhow::Result<()> {
    let first = client.ask(Method::GET, &format!("/traffic?limit={MAX_BUSIEST}"))?;
    let is_dumb = std::env::var_os("TERM").is_some_and(|name| name == "dumb");
    if json || is_dumb || !io::stdout().is_terminal() {
        return first.print(json, |traffic| {
            view::lines(&traffic, Size::UNLIMITED).join("\n")
        });
    }
    let outcome = client::runtime()?.block_on(watch(client, first.read()?));
    Ok(outcome
        .context("cannot use the terminal")
        .map_err(NotDone)?)
}

async fn watch(client: &Client, first: Traffic) -> io::Result<()> {
    // These come first, so that no signal can leave the terminal as it is about to be.
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut quit = signal(SignalKind::quit())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let mut resize = signal(SignalKind::window_change())?;
    let terminal = Terminal::take()?;
    let mut quit_key = Box::pin(terminal.quit_key()?);

    let mut next = Box::pin(fetch(client, first.now));
    let (mut now, mut shown) = (first.now, Ok(first));
    loop {
        let size = terminal.size();
        terminal.draw(&match &shown {
            Ok(traffic) => view::lines(traffic, size),
            Err(cause) => view::lost(cause, size),
        })?;
        tokio::select! {
            answer = &mut next => {
                now = answer.as_ref().map_or(now, |traffic| traffic.now);
                shown = answer;
                next.set(fetch(client, now));
            }
            _ = resize.recv() => {}
            () = &mut quit_key => return Ok(()),
            _ = interrupt.recv() => return Ok(()),
            _ = terminate.recv() => return Ok(()),
            _ = quit.recv() => return Ok(()),
            _ = hangup.recv() => return Ok(()),
        }
    }
}

/// Waits a while, and asks again. `now` is the daemon's time in its last answer.
async fn fetch(client: &Client, now: i64) -> anyhow::Result<Traffic> {
    sleep(REFRESH).await;
    let since = now.saturating_sub(LOOK_BACK);
    let route = format!("/traffic?limit={MAX_BUSIEST}&since={since}");
    let answer = timeout(PATIENCE, client.get(&route)).await;
    answer
        .map_err(|_| anyhow!("it gave no answer in {PATIENCE:?}"))??
        .read()
}
