//! The task that delivers one target's messages in order, and tries each again until it is taken.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use floodwall_api_types::NotifyEvent;
use floodwall_dataplane::CommandRunner;
use futures_util::future::OptionFuture;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, sleep_until, timeout};
use tracing::{info, warn};

use super::message::{Message, Notice, Origin};
use super::outbox::{MAX_AGE, NotifyCounts, Outbox};
use super::{Failure, command, webhook};
use crate::config::{NotifyTarget, Transport};
use crate::model::LogLimit;
use crate::model::text::printable;

const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(60);
/// The most that a server's `Retry-After` can hold up the queue.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(600);
/// The pause after each message, so that a backlog does not reach the target all at once.
const GAP: Duration = Duration::from_millis(50);

pub struct Target {
    pub name: String,
    settings: watch::Sender<(NotifyTarget, Origin)>,
    runner: Option<CommandRunner>,
    outbox: Mutex<Outbox>,
    offered: Notify,
}

impl Target {
    /// Returns a new target with its task, which ends when it is dropped.
    pub fn start(
        settings: &NotifyTarget,
        origin: &Origin,
        runner: Option<CommandRunner>,
    ) -> (Arc<Self>, JoinSet<()>) {
        let target = Arc::new(Self {
            name: settings.name.clone(),
            settings: watch::Sender::new((settings.clone(), origin.clone())),
            runner,
            outbox: Mutex::default(),
            offered: Notify::new(),
        });
        (target.clone(), JoinSet::from_iter([target.run()]))
    }

    /// Takes new settings. A message that waits for its next attempt is tried at once.
    pub fn reconfigure(&self, settings: &NotifyTarget, origin: &Origin) {
        (self.settings).send_replace((settings.clone(), origin.clone()));
    }

    pub fn offer(&self, message: &Arc<Message>) {
        let mut outbox = self.outbox();
        let was_complete = outbox.summary_due().is_none();
        outbox.offer(message, &self.settings.borrow().0, Instant::now());
        if was_complete && outbox.summary_due().is_some() {
            let name = &self.name;
            warn!("notify {name}: there are too many notifications, so some are left out");
        }
        self.offered.notify_one();
    }

    /// Makes one attempt to deliver a test message.
    pub async fn test(&self, actor: &str) -> Result<(), Failure> {
        let text = format!("This is a test of the target {}, by {actor}.", self.name);
        let message = self.compose(Notice::plain(NotifyEvent::Test, text));
        self.attempt(&message).await
    }

    pub fn counts(&self) -> NotifyCounts {
        self.outbox().counts()
    }

    /// Waits until nothing is left to deliver.
    pub async fn flush(&self) {
        self.outbox().hasten_summary(Instant::now());
        self.offered.notify_one();
        let is_done =
            |outbox: &Outbox| outbox.summary_due().is_none() && outbox.counts().queued == 0;
        while !is_done(&self.outbox()) {
            sleep(GAP).await;
        }
    }

    async fn run(self: Arc<Self>) {
        let mut log = LogLimit::default();
        loop {
            let next = self.outbox().next(Instant::now(), |it| self.compose(it));
            let Some(message) = next else {
                let summary = self.outbox().summary_due().map(|it| sleep_until(it.into()));
                tokio::select! {
                    () = self.offered.notified() => {}
                    Some(()) = OptionFuture::from(summary) => {}
                }
                continue;
            };
            let is_delivered = self.deliver(&message, &mut log).await;
            self.outbox().finish(is_delivered);
            sleep(GAP).await;
        }
    }

    /// Tries until the message is delivered, refused or too old. Returns whether it was delivered.
    async fn deliver(&self, message: &Message, log: &mut LogLimit) -> bool {
        let (name, event) = (&self.name, message.event.name());
        let (mut backoff, mut last_cause) = (FIRST_BACKOFF, None);
        loop {
            let mut reloads = self.settings.subscribe();
            let Err(Failure { cause, retry_after }) = self.attempt(message).await else {
                if last_cause.is_some() {
                    info!("notify {name}: {event} is now delivered");
                }
                return true;
            };
            self.outbox().count_failed_attempt();
            let wait = retry_after.filter(|_| message.created.elapsed() < MAX_AGE);
            if (wait.is_none() || last_cause.as_ref() != Some(&cause))
                && let Some(omissions) = log.admit(Instant::now())
            {
                let fate = wait.map_or("is given up", |_| "will be tried again");
                warn!("notify {name}: {event} {fate}: {cause}{omissions}");
            }
            let Some(wait) = wait else { return false };
            _ = timeout(wait.clamp(backoff, MAX_RETRY_AFTER), reloads.changed()).await;
            (backoff, last_cause) = (MAX_BACKOFF.min(backoff * 2), Some(cause));
        }
    }

    async fn attempt(&self, message: &Message) -> Result<(), Failure> {
        let (settings, origin) = self.settings.borrow().clone();
        let outcome = match settings.transport {
            Transport::Webhook(webhook) => webhook::post(&webhook, message, settings.timeout).await,
            Transport::Command(words) => {
                let runner = self.runner.clone();
                command::run(runner, words.0, message, &origin, settings.timeout).await
            }
        };
        outcome.map_err(|failure| Failure {
            cause: printable(&failure.cause),
            ..failure
        })
    }

    fn compose(&self, notice: Notice) -> Message {
        Message::new(notice, &self.settings.borrow().1)
    }

    fn outbox(&self) -> MutexGuard<'_, Outbox> {
        self.outbox.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
