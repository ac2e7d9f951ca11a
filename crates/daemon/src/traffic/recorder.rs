//! The thread that reads the filter's counters into the record.

use std::ops::Range;
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::Context;
use tokio::runtime::Handle;

use super::STEP;
use super::meters::Meters;
use super::record::TrafficRecord;
use crate::engine::{CounterVersion, EngineHandle};
use crate::local_rules::StoreHandle;

/// How much of the engine's time a step may take. A round of many rules takes several steps.
const MAX_ENGINE_TIME: Duration = Duration::from_millis(50);
/// How long a step may last, including its waits for a busy engine.
const MAX_STEP_TIME: Duration = Duration::from_millis(900);

/// A handle to the traffic record. Clones share one record.
#[derive(Clone)]
pub struct Recorder {
    record: Arc<RwLock<TrafficRecord>>,
    started: Instant,
}

impl Recorder {
    /// Records until the engine ends. With no filter the record stays empty.
    pub fn start(engine: EngineHandle, store: StoreHandle) -> anyhow::Result<Self> {
        let recorder = Self {
            record: Arc::default(),
            started: Instant::now(),
        };
        let reader = CounterReader {
            recorder: recorder.clone(),
            runtime: Handle::current(),
            engine,
            store,
            unread: 0..0,
            round: CounterVersion::default(),
            may_be_inherited: false,
        };
        (std::thread::Builder::new().name("traffic".into()))
            .spawn(move || reader.run())
            .context("cannot start a thread")?;
        Ok(recorder)
    }

    /// Locks the record. This can block for long, so it must not run on an async thread.
    pub fn read(&self) -> RwLockReadGuard<'_, TrafficRecord> {
        self.record.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns the Unix time, computed as for the record's points. This can block too.
    pub fn now(&self) -> i64 {
        let (mut record, at) = (self.write(), self.started.elapsed());
        (record.history).follow_clock(at, UNIX_EPOCH.elapsed().unwrap_or_default());
        record.history.unix_time(at.as_secs() as u32)
    }

    fn write(&self) -> RwLockWriteGuard<'_, TrafficRecord> {
        self.record.write().unwrap_or_else(PoisonError::into_inner)
    }
}

struct CounterReader {
    recorder: Recorder,
    runtime: Handle,
    engine: EngineHandle,
    store: StoreHandle,
    /// The batches that the current round has yet to read.
    unread: Range<usize>,
    /// The counter version when the current round began.
    round: CounterVersion,
    may_be_inherited: bool,
}

impl CounterReader {
    fn run(mut self) -> Option<()> {
        let started = self.recorder.started;
        let first = self.runtime.block_on(self.engine.counter_version())?;
        let mut at = started.elapsed();
        self.round.has_inherited = first.has_inherited;
        self.recorder.write().add_point(at, first.totals);
        loop {
            // However late a step has ended, no counter is read twice in a second.
            let rest = (at + STEP).saturating_sub(started.elapsed());
            std::thread::sleep(rest.max(STEP / 2));
            let version = self.runtime.block_on(self.engine.counter_version())?;
            at = started.elapsed();
            self.step(at, version)?;
        }
    }

    fn step(&mut self, at: Duration, version: CounterVersion) -> Option<()> {
        if self.unread.is_empty() {
            let before = std::mem::replace(&mut self.round, version);
            self.may_be_inherited = before.has_inherited;
            let meters = &mut self.recorder.write().meters;
            match version == before {
                true => meters.skip_round(at),
                false => self.unread = meters.begin_round(at, version.index_bound),
            }
        }
        let (started, mut cost) = (self.recorder.started, Duration::ZERO);
        for batch in self.unread.by_ref() {
            let counts = (self.runtime).block_on(self.engine.counters(Meters::slots_of(batch)))?;
            let now = started.elapsed();
            (self.recorder.write().meters).read(batch, now, counts.rules, self.may_be_inherited);
            cost += counts.cost;
            if cost > MAX_ENGINE_TIME || now > at + MAX_STEP_TIME {
                break;
            }
        }
        let mut record = self.recorder.write();
        if self.unread.is_empty() {
            record.token_traffic.set_scopes(self.store.token_scopes());
            record.finish_round(at);
        }
        record.add_point(at, version.totals);
        Some(())
    }
}
