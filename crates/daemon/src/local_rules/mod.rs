//! Changes local rules and tokens, expires rules, and keeps the audit log.
//!
//! The store thread does all of this in order. It checks a change, writes it to the store, and only
//! then gives it to the engine. Other code reaches the thread through a [`StoreHandle`].

mod add;
mod apply;
mod attacks;
mod audit;
mod blackholes;
mod block_list;
mod bounds;
mod bulk_delete;
mod change;
mod commit;
mod delete;
mod detector;
mod edit;
mod edited_hold;
mod enforce;
mod expiry;
mod file_diff;
mod grpc;
mod index;
mod log;
mod neighbors;
mod quotas;
mod reload;
mod restore;
mod settings;
mod sharing;
mod startup;
mod tokens;

use std::time::Duration;

use floodwall_flowspec::Nlri;
use tokio::runtime::Handle;
use tokio::sync::{broadcast, mpsc, oneshot, watch};

use crate::engine::EngineHandle;
use crate::model::{Actor, AuditEntry, DisabledNeighbors, RequestError, RuleMetadata};
use crate::store::Store;
use add::AddRequest;
pub use add::{AddContext, AddOutcome, NewRule};
pub use apply::{ApplyOutcome, RuleFile};
use audit::PendingWrites;
pub use blackholes::NewBlackhole;
use blackholes::{BlackholeIndex, Deletions, DetectorBlackholes};
pub use change::HoldChange;
use commit::StoreHealth;
pub use delete::{DeleteScope, DeleteTarget};
use detector::DetectorHolds;
pub use detector::DetectorLink;
pub use edit::{NewExpiry, RuleEdit};
use expiry::Clock;
pub use grpc::GrpcPaths;
use index::LocalRuleIndex;
pub use log::LogPage;
pub use restore::Restoration;
use settings::RuleSettings;
pub use startup::OpenedStore;
use tokens::TokenList;

/// The requests that may wait, and so the most adds that share one commit.
const QUEUE_LENGTH: usize = 256;
/// How often the thread looks at the clock and the store's files.
const TICK: Duration = Duration::from_millis(200);

/// The service's checks of rights. They depend on which rules exist, so the store thread calls them
/// just before a change, where no other change can come in between.
#[derive(Clone, Copy)]
pub struct WriteChecks {
    pub add: fn(&Actor, &NewRule, AddContext) -> Result<(), RequestError>,
    /// Called before the rule is looked up, and again with each hold that would go.
    pub delete: fn(&Actor, &Nlri, Option<&RuleMetadata>) -> Result<(), RequestError>,
}

type Reply<T> = oneshot::Sender<Result<T, RequestError>>;

enum Request {
    Add(Box<AddRequest>),
    Job(Box<dyn FnOnce(&mut StoreThread) + Send>),
    Tick,
    Stop,
}

/// A handle to the store thread. Clones share one queue.
#[derive(Clone)]
pub struct StoreHandle {
    requests: mpsc::Sender<Request>,
    tokens: TokenList,
    disabled: DisabledNeighbors,
    entries: broadcast::Sender<Box<AuditEntry>>,
    problem: watch::Receiver<Option<String>>,
    deletions: Deletions,
}

impl StoreHandle {
    /// Says what is wrong with the store, and what the operator should do about it.
    pub fn store_problem(&self) -> Option<String> {
        self.problem.borrow().clone()
    }

    /// Waits until the thread has taken everything that is in its queue, unless it has ended.
    pub async fn ping(&self) -> Option<()> {
        self.ask(|_| Ok(())).await.ok()
    }

    /// Writes the rest of the audit log and closes the store. Returns false if the thread had died.
    pub async fn stop(&self) -> bool {
        let was_running = self.requests.send(Request::Stop).await.is_ok();
        self.ended().await;
        was_running
    }

    /// Waits until the thread has ended, for any cause.
    pub async fn ended(&self) {
        self.requests.closed().await;
    }

    /// Holds up the thread until the returned sender is dropped, so that requests pile up.
    #[cfg(test)]
    pub async fn pause(&self) -> std::sync::mpsc::Sender<()> {
        let (resume, resumed) = std::sync::mpsc::channel();
        let wait = Request::Job(Box::new(move |_| resumed.recv().unwrap_or_default()));
        self.requests.send(wait).await.unwrap();
        resume
    }

    /// Runs `job` on the store thread. The job completes even if this future is dropped.
    async fn ask<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut StoreThread) -> Result<T, RequestError> + Send + 'static,
    ) -> Result<T, RequestError> {
        self.send(|reply| Request::Job(Box::new(|thread| drop(reply.send(job(thread))))))
            .await
    }

    async fn send<T>(&self, request: impl FnOnce(Reply<T>) -> Request) -> Result<T, RequestError> {
        let (reply, answer) = oneshot::channel();
        (self.requests.send(request(reply)).await).map_err(|_| RequestError::Stopping)?;
        answer.await.map_err(|_| RequestError::Stopping)?
    }
}

struct StoreThread {
    store: Store,
    health: StoreHealth,
    index: LocalRuleIndex,
    blackholes: BlackholeIndex,
    detector_blackholes: DetectorBlackholes,
    /// `None` until the detector first wants a rule.
    detector: Option<DetectorHolds>,
    clock: Clock,
    tokens: TokenList,
    disabled: DisabledNeighbors,
    settings: RuleSettings,
    rights: WriteChecks,
    pending: PendingWrites,
    engine: EngineHandle,
    runtime: Handle,
    entries: broadcast::Sender<Box<AuditEntry>>,
}

impl StoreThread {
    fn spawn(self) -> std::io::Result<mpsc::Sender<Request>> {
        let (requests, mut queue) = mpsc::channel(QUEUE_LENGTH);
        // The queue is dropped after `self`, so a closed queue means that the store is closed.
        (std::thread::Builder::new().name("store".into())).spawn(move || self.run(&mut queue))?;
        let ticks = requests.clone();
        tokio::spawn(async move {
            while ticks.send(Request::Tick).await.is_ok() {
                tokio::time::sleep(TICK).await;
            }
        });
        Ok(requests)
    }

    fn run(mut self, queue: &mut mpsc::Receiver<Request>) {
        let mut requests = Vec::with_capacity(QUEUE_LENGTH);
        while queue.blocking_recv_many(&mut requests, QUEUE_LENGTH) > 0 {
            let mut requests = requests.drain(..).peekable();
            while let Some(request) = requests.next() {
                match request {
                    Request::Add(first) => {
                        let mut adds = vec![*first];
                        while let Some(Request::Add(next)) = requests.next_if(
                            |next| matches!(next, Request::Add(next) if next.can_join(&adds)),
                        ) {
                            adds.push(*next);
                        }
                        self.add_all(adds);
                    }
                    Request::Job(job) => job(&mut self),
                    Request::Tick => {
                        self.expire();
                        self.expire_blackholes();
                        self.write_backlog();
                    }
                    Request::Stop => return self.write_before_stop(),
                }
            }
        }
    }

    /// Blocks until the engine answers.
    fn wait<T>(&self, request: impl Future<Output = Option<T>>) -> Result<T, RequestError> {
        (self.runtime.block_on(request)).ok_or(RequestError::Stopping)
    }
}
