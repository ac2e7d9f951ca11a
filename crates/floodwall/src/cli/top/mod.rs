//! `floodwall top`.

mod terminal;
mod view;

use std::io::{self, IsTerminal};
use std::time::Duration;

use anyhow::{Context, anyhow};
use floodwall_api_types::{Attack, MAX_BUSIEST, Traffic};
use floodwall_client::Client;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{sleep, timeout};

use crate::error::OperationFailed;
use crate::output;
use terminal::Terminal;
use view::Size;

const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
/// How long to wait for a response before showing the daemon as lost.
const TIMEOUT: Duration = Duration::from_secs(5);
/// The seconds of history to request, which is enough to include the latest rates.
const HISTORY_SECONDS: i64 = 30;

/// Shows the busiest rules until the user quits. Without a terminal, it prints them once.
pub fn run(client: &Client, json: bool) -> anyhow::Result<()> {
    let first = client.get(&format!("/traffic?limit={MAX_BUSIEST}"))?;
    let is_dumb = std::env::var_os("TERM").is_some_and(|name| name == "dumb");
    if json || is_dumb || !io::stdout().is_terminal() {
        let runtime = crate::runtime()?;
        return output::print_response(&first, json, |traffic| {
            let attacks = runtime.block_on(fetch_attacks(client));
            view::lines(&traffic, &attacks, Size::UNLIMITED).join("\n")
        });
    }
    let result = crate::runtime()?.block_on(watch(client, first.parse()?));
    let result = result.context("cannot use the terminal");
    Ok(result.map_err(OperationFailed)?)
}

async fn watch(client: &Client, first: Traffic) -> io::Result<()> {
    // Catch signals before changing the terminal, so that it is always restored.
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut quit = signal(SignalKind::quit())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let mut resize = signal(SignalKind::window_change())?;
    let terminal = Terminal::enter()?;
    let mut quit_key = Box::pin(terminal.quit_key()?);

    let mut next = Box::pin(fetch(client, first.now));
    let (mut now, mut shown) = (first.now, Ok((first, fetch_attacks(client).await)));
    loop {
        let size = terminal.size();
        terminal.draw(&match &shown {
            Ok((traffic, attacks)) => view::lines(traffic, attacks, size),
            Err(cause) => view::daemon_lost(cause, size),
        })?;
        tokio::select! {
            response = &mut next => {
                now = response.as_ref().map_or(now, |(traffic, _)| traffic.now);
                shown = response;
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

/// Waits one refresh interval and fetches again. `now` is the time in the last response.
async fn fetch(client: &Client, now: i64) -> anyhow::Result<(Traffic, Vec<Attack>)> {
    sleep(REFRESH_INTERVAL).await;
    let since = now.saturating_sub(HISTORY_SECONDS);
    let route = format!("/traffic?limit={MAX_BUSIEST}&since={since}");
    let response = timeout(TIMEOUT, client.get_async(&route)).await;
    let response = response.map_err(|_| anyhow!("it gave no answer in {TIMEOUT:?}"))??;
    Ok((response.parse()?, fetch_attacks(client).await))
}

/// Fetches the newest attacks under way. A daemon of an earlier release has no such route.
async fn fetch_attacks(client: &Client) -> Vec<Attack> {
    let route = format!("/attacks?under_way=true&limit={}", view::MAX_ATTACKS + 1);
    match timeout(TIMEOUT, client.get_async(&route)).await {
        Ok(Ok(response)) => response.parse().unwrap_or_default(),
        _ => Vec::new(),
    }
}
