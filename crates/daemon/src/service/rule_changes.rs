//! Streams the states of the rules, and then their changes, to a daemon that follows this one.

use std::sync::Arc;
use std::time::{Duration, Instant};

use floodwall_api_types::{AttackRate, MemberSummary, RuleChanges, RuleCount, RuleKey};
use floodwall_dataplane::{Counter, Totals};
use floodwall_rib::RuleSearch;
use futures_util::{Stream, StreamExt, stream};

use super::shares::Lane;
use super::{Access, Result, Service, blocking};
use crate::engine::Pulse;
use crate::fleet::{Reporter, rate_between};
use crate::model::Actor;

/// How often the engine is asked whether anything has changed.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// A line is sent this often, so that a follower can tell a quiet daemon from a stuck one.
const LINE_INTERVAL: Duration = Duration::from_secs(1);
const COUNTER_INTERVAL: Duration = Duration::from_secs(2);
/// The table is compared this often even if its version is the same, as a reason can change alone.
const PASS_INTERVAL: Duration = Duration::from_secs(10);
/// After a pass, the engine is left alone for this many times as long as the pass used it.
const REST: u32 = 4;
const GONE_PER_LINE: usize = 1024;

impl Service {
    /// Follows the rules until the daemon stops.
    pub fn follow_rules(self: Arc<Self>, actor: Actor) -> Result<impl Stream<Item = RuleChanges>> {
        Access::Unscoped.check(&actor)?;
        let now = Instant::now();
        let feed = Feed {
            service: self.clone(),
            actor,
            reporter: Reporter::default(),
            pass: None,
            gone: Vec::new(),
            compared: None,
            rest_until: now,
            line_due: now,
            is_summary_due: false,
            counted: None,
            dropped: None,
        };
        let lines = stream::unfold(feed, async |mut feed| {
            let line = feed.next().await?;
            feed.line_due = Instant::now() + LINE_INTERVAL;
            Some((line, feed))
        });
        Ok(lines.take_until(async move { self.stop.closed().await }))
    }
}

/// The state of one stream. It does nothing while its reader does not read.
struct Feed {
    service: Arc<Service>,
    actor: Actor,
    reporter: Reporter,
    pass: Option<Pass>,
    /// The rules that the last pass did not find, and that no line has named yet.
    gone: Vec<RuleKey>,
    /// The table's version when the last pass began, and the time.
    compared: Option<((u64, usize, usize), Instant)>,
    rest_until: Instant,
    line_due: Instant,
    is_summary_due: bool,
    /// The filter's totals when the rates were last worked out, and the time.
    counted: Option<(Totals, Instant)>,
    dropped: Option<AttackRate>,
}

/// A comparison of the whole table that is under way.
struct Pass {
    search: RuleSearch,
    /// The time since the last counters, if this pass reads them.
    period: Option<Duration>,
    cost: Duration,
}

impl Feed {
    /// Returns the next line, or `None` once the engine has ended.
    async fn next(&mut self) -> Option<RuleChanges> {
        while let Some(pass) = self.pass.take() {
            let line = self.advance(pass).await?;
            if line != RuleChanges::default() || Instant::now() >= self.line_due {
                return Some(line);
            }
        }
        loop {
            if !self.gone.is_empty() {
                let gone = (self.gone).split_off(self.gone.len().saturating_sub(GONE_PER_LINE));
                return Some(RuleChanges {
                    gone,
                    ..RuleChanges::default()
                });
            }
            let pulse = self.service.engine.pulse().await?;
            // Each pass is followed by a summary, so that endless changes cannot hold one back.
            if self.compared.is_some() && (self.is_summary_due || Instant::now() >= self.line_due) {
                self.is_summary_due = false;
                let summary = Some(self.summary(&pulse).await);
                return Some(RuleChanges {
                    summary,
                    ..RuleChanges::default()
                });
            }
            if let Some(pass) = self.due_pass(&pulse) {
                self.is_summary_due = true;
                return self.advance(pass).await;
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Begins a pass if a rule or a counter may have changed, and the engine has had its rest.
    fn due_pass(&mut self, pulse: &Pulse) -> Option<Pass> {
        let now = Instant::now();
        if now < self.rest_until {
            return None;
        }
        let period = pulse
            .totals
            .and_then(|totals| self.due_counters(totals, now));
        let is_unchanged = (self.compared)
            .is_some_and(|(version, at)| version == pulse.version && now < at + PASS_INTERVAL);
        (period.is_some() || !is_unchanged).then(|| {
            self.compared = Some((pulse.version, now));
            let (search, cost) = (RuleSearch::all(), Duration::ZERO);
            Pass {
                search,
                period,
                cost,
            }
        })
    }

    /// Works out the filter's rate when it is due, and returns the period if the rules' are due too.
    fn due_counters(&mut self, totals: Totals, now: Instant) -> Option<Duration> {
        let (old, at) = self.counted.unwrap_or((totals, now));
        let period = now - at;
        if self.counted.is_some() && period < COUNTER_INTERVAL {
            return None;
        }
        let was_counted = self.counted.replace((totals, now)).is_some();
        self.dropped = was_counted.then(|| rate_between(drops(&old), drops(&totals), period));
        (!was_counted || old != totals || self.reporter.has_rates()).then_some(period)
    }

    /// Compares the next part of the table, and keeps the pass unless that was the last.
    async fn advance(&mut self, mut pass: Pass) -> Option<RuleChanges> {
        let Service { shares, engine, .. } = &*self.service;
        let _turn = shares.turn(&self.actor, Lane::Query).await;
        let batch = (engine.next_statuses(&mut pass.search, pass.period.is_some())).await?;
        let (period, is_done) = (pass.period, pass.search.is_done());
        pass.cost += batch.cost;
        let mut reporter = std::mem::take(&mut self.reporter);
        let compared = blocking(move || {
            let line = reporter.compare(&batch.statuses, period);
            let gone = is_done.then(|| reporter.end_pass());
            (reporter, gone.unwrap_or_default(), line)
        });
        let mut line;
        (self.reporter, self.gone, line) = compared.await.ok()?;
        self.cap_drops(&mut line).await;
        match is_done {
            true => self.rest_until = Instant::now() + POLL_INTERVAL.max(pass.cost * REST),
            false => self.pass = Some(pass),
        }
        Some(line)
    }

    /// An interface that only observes counts packets that it passes. No rule drops more than the filter.
    async fn cap_drops(&self, line: &mut RuleChanges) {
        let Some(most) = self.dropped.filter(|_| !line.traffic.is_empty()) else {
            return;
        };
        if (self.service.config.read().await.interfaces.iter()).any(|it| it.observes) {
            for RuleCount { dropped, .. } in &mut line.traffic {
                dropped.packets = dropped.packets.min(most.packets);
                dropped.bits = dropped.bits.min(most.bits);
            }
        }
    }

    async fn summary(&self, pulse: &Pulse) -> MemberSummary {
        let config = self.service.config.read().await;
        let enforcing = (config.interfaces.iter())
            .filter(|interface| !interface.observes && pulse.attached.contains(&interface.name));
        let neighbors = self.service.speaker.neighbors();
        MemberSummary {
            version: env!("CARGO_PKG_VERSION").into(),
            router_id: config.router_id,
            sessions: neighbors.iter().filter(|it| it.session.is_some()).count(),
            interfaces: enforcing.count(),
            inherited: pulse.inherited,
            dropped: self.dropped,
        }
    }
}

fn drops(
    Totals {
        dropped, limited, ..
    }: &Totals,
) -> Counter {
    Counter {
        packets: dropped.packets + limited.packets,
        bytes: dropped.bytes + limited.bytes,
    }
}
