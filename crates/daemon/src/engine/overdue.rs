//! Lets a job that has waited too long pass the neighbours' events that are queued before it.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::{Job, Message};
use crate::enforcer::Enforcer;

/// How long a job keeps its place. Until then it sees every event that was queued before it.
const PATIENCE: Duration = Duration::from_millis(20);

/// A job that is both in the engine's queue and among the [`WaitingJobs`]. It runs only once.
#[derive(Clone)]
pub struct SharedJob {
    job: Arc<Mutex<Option<Job<Enforcer>>>>,
    due: Instant,
}

/// The jobs that may pass the queue, oldest first.
pub struct WaitingJobs {
    oldest: Option<SharedJob>,
    others: mpsc::UnboundedReceiver<SharedJob>,
}

impl SharedJob {
    pub fn new(now: Instant, job: Job<Enforcer>) -> Self {
        Self {
            job: Arc::new(Mutex::new(Some(job))),
            due: now + PATIENCE,
        }
    }

    pub fn into_message(self) -> Message {
        Message::Job(Box::new(move |engine| {
            self.take().map_or(Ok(()), |job| job(engine))
        }))
    }

    fn take(&self) -> Option<Job<Enforcer>> {
        self.job.lock().ok()?.take()
    }

    fn has_run(&self) -> bool {
        !self.job.lock().is_ok_and(|job| job.is_some())
    }
}

impl WaitingJobs {
    /// The channel needs no bound, as each caller waits for its job before it sends another.
    pub fn new() -> (mpsc::UnboundedSender<SharedJob>, Self) {
        let (sender, others) = mpsc::unbounded_channel();
        let oldest = None;
        (sender, Self { oldest, others })
    }

    /// Yields `messages`, and before each of them the jobs that are overdue by then.
    pub fn mix_into(
        &mut self,
        clock: impl Fn() -> Instant,
        mut messages: impl Iterator<Item = Message>,
    ) -> impl Iterator<Item = Message> {
        // Jobs that fall due while others run wait for the next message, so none starves it.
        let mut since = None;
        std::iter::from_fn(move || {
            self.take_overdue(*since.get_or_insert_with(&clock))
                .or_else(|| {
                    since = None;
                    messages.next()
                })
        })
    }

    fn take_overdue(&mut self, now: Instant) -> Option<Message> {
        loop {
            let oldest = self.oldest.take().or_else(|| self.others.try_recv().ok())?;
            if oldest.due > now && !oldest.has_run() {
                self.oldest = Some(oldest);
                return None;
            }
            if let Some(job) = oldest.take() {
                return Some(Message::Job(job));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn a_job_keeps_its_place_until_it_is_overdue_and_runs_once() {
        let (start, (sender, mut waiting)) = (Instant::now(), WaitingJobs::new());
        let job = SharedJob::new(start, Box::new(|_| Ok(())));
        assert!(sender.send(job.clone()).is_ok());
        // Each message takes half of the patience.
        let now = Cell::new(start);
        let backlog = (0..5).map(|_| {
            now.set(now.get() + PATIENCE / 2);
            Message::Tick
        });
        let mixed = waiting.mix_into(|| now.get(), backlog);
        let is_job = Vec::from_iter(mixed.map(|it| matches!(it, Message::Job(_))));
        assert_eq!(is_job, [false, false, true, false, false, false]);
        assert!(job.has_run());
    }
}
