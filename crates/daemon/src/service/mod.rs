//! Every operation that the daemon offers, each with its check of rights and quotas.
//!
//! An operation takes the [`Actor`] who asks, and returns only what that actor may see. The `api`
//! modules translate their protocols to these calls, and none of their types appears here.

mod apply;
mod attacks;
mod backup;
mod blackhole_view;
mod blackholes;
mod block_list;
mod check;
mod control;
mod convert;
mod customers;
mod delivery;
mod events;
mod exabgp;
mod exabgp_routes;
mod explain;
mod fleet;
mod flows;
mod grpc_changes;
mod grpc_neighbors;
mod grpc_path;
mod grpc_tables;
mod health;
mod history;
mod holds;
mod input;
mod local_rules;
mod log;
mod metrics;
mod neighbor_check;
mod neighbor_control;
mod neighbor_detail;
mod neighbor_routes;
mod neighbors;
mod notify;
mod quotas;
mod rights;
mod rule_changes;
mod rule_list;
mod rule_set;
mod rules;
mod selection;
mod shares;
mod source_rules;
mod status;
#[cfg(test)]
mod tests;
mod tokens;
mod traffic;
mod visible_log;

use std::sync::Arc;
use std::time::Instant;

use floodwall_api_types::ReloadResult;
use floodwall_dataplane::PrivilegedHelper;
use floodwall_rib::RuleSearch;
use floodwall_syntax::Vocabulary;
use tokio::sync::{RwLock, mpsc, oneshot};

use crate::attacks::Attacks;
use crate::config::Config;
use crate::engine::EngineHandle;
use crate::fleet::SharedTable;
use crate::flow_collector::FlowHandle;
use crate::local_rules::StoreHandle;
use crate::mitigation::DetectorMonitor;
use crate::model::{Actor, RequestError};
use crate::notify::Notifier;
use crate::speaker::Monitor;
use crate::traffic::Recorder;
pub use events::LogUpdate;
pub use grpc_neighbors::{GrpcNeighbor, GrpcSpeaker};
pub use grpc_path::{PathChange, PathKey};
pub use grpc_tables::{Lookup, PathSource, PrefixFilter, Table, TableEntry, TablePath, TableQuery};
use health::Probes;
pub use local_rules::AddAnswer;
pub use metrics::Metrics;
pub use neighbor_control::NeighborAction;
pub use neighbors::describe_end;
use quotas::Quotas;
pub use quotas::{Quota, QuotaUse};
pub use rights::{Access, WRITE_CHECKS};
use shares::Shares;
pub use tokens::{Credential, TokenRefusal};
use visible_log::VisibleLogs;

type Result<T> = std::result::Result<T, RequestError>;

/// Asks the main task to reload for an actor, in a dry run if the flag is set, and to send back the result.
pub type ReloadRequest = (Actor, bool, oneshot::Sender<Result<ReloadResult>>);

/// The running daemon, as its operations reach it.
pub struct Service {
    /// A reload holds the write lock until the RIB and the sessions have the new configuration.
    config: Arc<RwLock<Config>>,
    started: Instant,
    engine: EngineHandle,
    store: StoreHandle,
    speaker: Monitor,
    recorder: Recorder,
    notifier: Notifier,
    attacks: Attacks,
    detector: DetectorMonitor,
    flows: FlowHandle,
    fleet: SharedTable,
    probes: Probes,
    shares: Shares,
    quotas: Quotas,
    visible_logs: VisibleLogs,
    reload: mpsc::Sender<ReloadRequest>,
    /// Takes a request to stop, with any message for the neighbours. It closes once the filter and
    /// the control socket are gone.
    stop: mpsc::Sender<Option<String>>,
}

impl Service {
    pub fn new(
        config: Arc<RwLock<Config>>,
        engine: EngineHandle,
        store: StoreHandle,
        (speaker, flows, fleet): (Monitor, FlowHandle, SharedTable),
        (recorder, notifier, attacks, detector): (Recorder, Notifier, Attacks, DetectorMonitor),
        helper: Option<PrivilegedHelper>,
        (reload, stop): (mpsc::Sender<ReloadRequest>, mpsc::Sender<Option<String>>),
    ) -> Arc<Self> {
        Arc::new(Self {
            probes: Probes::start(helper, engine.clone(), store.clone()),
            config,
            started: Instant::now(),
            engine,
            store,
            speaker,
            recorder,
            attacks,
            detector,
            flows,
            fleet,
            notifier,
            shares: Shares::default(),
            quotas: Quotas::default(),
            visible_logs: VisibleLogs::default(),
            reload,
            stop,
        })
    }

    async fn vocabulary(&self) -> Vocabulary {
        self.config.read().await.vocabulary()
    }
}

/// Returns a search that finds every rule that the actor may see.
fn visible_rules(actor: &Actor) -> RuleSearch {
    (actor.prefixes.as_deref()).map_or_else(RuleSearch::all, RuleSearch::within)
}

/// Does long work on a thread where it delays neither the engine nor a session.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    (tokio::task::spawn_blocking(work).await).map_err(RequestError::internal)
}
