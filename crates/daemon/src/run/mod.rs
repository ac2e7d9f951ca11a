//! Starts the daemon's parts, and stops them in order.

mod children;
mod confinement;
mod reload;
mod reload_warnings;
mod socket;
mod systemd;

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use floodwall_bgp::StopReason;
use floodwall_dataplane::{Error, PrivilegedHelper, heap, release_code_pages};
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{RwLock, mpsc, oneshot};
use tracing::{info, warn};

use crate::api::{grpc, http};
use crate::attacks::Attacks;
use crate::config::Config;
use crate::enforcer::{FilterFeatures, FilterLock};
use crate::engine;
use crate::fleet::Fleet;
use crate::flow_collector::FlowCollector;
use crate::local_rules::OpenedStore;
use crate::log_queue::LogQueue;
use crate::mitigation::{Mitigation, Parts};
use crate::model::Actor;
use crate::notify::Notifier;
use crate::service::{Service, WRITE_CHECKS};
use crate::speaker::Speaker;
use crate::store::Folder;
use crate::traffic::Recorder;
use children::Children;
use confinement::Gaps;
pub use reload::ConfigSource;
use reload::Reloader;

/// How long open API requests may take to finish once everything else has stopped.
const API_DRAIN_TIME: Duration = Duration::from_secs(1);

/// Runs until a signal or a command stops it, or until it cannot go on. A reload reads `source`.
///
/// The process must have one thread. This drops all of its privileges.
pub fn run(config: Config, source: ConfigSource) -> anyhow::Result<()> {
    heap::set_low_thresholds();
    raise_descriptor_limit();
    let children = Children::fork(&config, &source)?;
    let (gaps, folder) = confinement::confine(&config, &source.file)?;
    LogQueue::start_writer();
    let daemon = serve(config, &children, Some(source), Some(folder), None, gaps);
    run_on_runtime(daemon, &children.helper)
}

/// Raises the soft limit, which is low only for the sake of programs that use `select`.
fn raise_descriptor_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    // If this fails, the API takes fewer connections.
    let _ = setrlimit(Resource::Nofile, limit);
}

/// Runs the daemon on a thread of a process that has other work, and so keeps its privileges.
///
/// With no `source` a reload is refused, and nothing is stored either.
/// An `api_listener`, which may be in another network namespace, replaces `[api] listen`.
pub fn run_embedded(
    config: Config,
    source: Option<ConfigSource>,
    api_listener: Option<TcpListener>,
) -> anyhow::Result<()> {
    heap::set_low_thresholds();
    let children = Children::in_process(&config);
    let folder = source.as_ref().map(|_| Folder::make(config.state_path()));
    let daemon = serve(config, &children, source, folder, api_listener, Gaps::new());
    run_on_runtime(daemon, &children.helper)
}

/// Runs `daemon` on a new runtime, and then stops the helper.
fn run_on_runtime(
    daemon: impl Future<Output = anyhow::Result<()>>,
    helper: &Option<PrivilegedHelper>,
) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .build()
        .context("cannot start threads")?;
    let outcome = runtime.block_on(daemon);
    // A long listing that nobody will read must not hold up the exit.
    runtime.shutdown_background();
    helper.iter().for_each(PrivilegedHelper::shut_down);
    outcome
}

async fn serve(
    mut config: Config,
    Children {
        helper,
        binder,
        runner,
    }: &Children,
    source: Option<ConfigSource>,
    folder: Option<anyhow::Result<Folder>>,
    api_listener: Option<TcpListener>,
    gaps: Gaps,
) -> anyhow::Result<()> {
    let mut child_exit = signal(SignalKind::child())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;

    // The socket comes first, so that a second daemon ends before it touches an interface.
    let (listener, socket_file) = socket::bind(&config.socket).await?;
    let state_dir = matches!(folder, Some(Ok(_))).then(|| config.state_path().to_owned());
    let (opened, stored) = OpenedStore::open(&config, folder)?;
    let lock = FilterLock::acquire(&config, helper.clone())?;
    config.kept_forwarding |= lock.as_ref().is_some_and(FilterLock::has_inherited_filter);
    // Other steps that can fail precede attaching, so a failed start leaves a lingering filter
    // alone.
    let prepared = Speaker::bind(config.listen.as_deref(), config.sessions(), binder)?;
    let mut flows = FlowCollector::new(state_dir.as_deref());
    let prepared_flows = flows.prepare(&config, binder)?;
    let mut fleet = Fleet::default();
    fleet.prepare(&config)?;
    let tcp_listener = match api_listener {
        Some(listener) => Some(http::tcp::adopt(listener)?),
        None => http::tcp::listen(&config, binder)?,
    };
    let grpc_listeners = grpc::listen(&config, binder)?;
    let (engine, engine_ended) = engine::start(&config, lock, stored)?;
    let leftover_blackholes = opened.detector_blackholes();
    let store = opened.start(engine.clone(), WRITE_CHECKS)?;
    let recorder = Recorder::start(engine.clone(), store.clone())?;
    let mut speaker = Speaker::start(prepared, engine.queue(), store.disabled_neighbors());
    let notifier = Notifier::start(&config, speaker.monitor(), runner.clone());
    let blackholed = leftover_blackholes.iter().map(|it| it.prefix).collect();
    let attacks = Attacks::start(store.clone(), notifier.clone(), blackholed).await;
    attacks.configure(&config);
    flows.apply(prepared_flows, &config).await;
    let mut mitigation = Mitigation::new(Parts {
        engine: engine.clone(),
        store: store.clone(),
        attacks: attacks.clone(),
        speaker: speaker.monitor(),
        flows: flows.handle(),
        state_dir,
        leftover_blackholes,
    });
    mitigation.prepare(&config)?;
    mitigation.configure(&config);
    let features = FilterFeatures::of(&config);
    log_start(&config, &gaps);
    fleet.configure(&config).await;

    let config = Arc::new(RwLock::new(config));
    let (reload, mut reload_requests) = mpsc::channel(1);
    let (stop, mut stop_requests) = mpsc::channel(1);
    let (end_server, server_ending) = oneshot::channel::<()>();
    let service = Service::new(
        config.clone(),
        engine.clone(),
        store.clone(),
        (speaker.monitor(), flows.handle(), fleet.table()),
        (
            recorder,
            notifier.clone(),
            attacks.clone(),
            mitigation.monitor(),
        ),
        helper.clone(),
        (reload, stop),
    );
    grpc::start(grpc_listeners, &service, &config);
    let router = http::router(service);
    if let Some(listener) = tcp_listener {
        tokio::spawn(http::tcp::serve(listener, router.clone(), config.clone()));
    }
    let server = tokio::spawn(http::control_socket::serve(listener, router, async {
        let _ = server_ending.await;
    }));
    // Return the memory that startup freed, as no other thread uses this thread's arena.
    heap::trim();
    // Most of the code that has run so far, such as the parsers of the configuration, is done.
    release_code_pages();
    let reporter = systemd::Reporter::start(engine.clone(), speaker.monitor());

    let mut reloader = Reloader {
        source,
        features,
        helper: helper.clone(),
        binder,
        running: &config,
        store: &store,
        speaker: &mut speaker,
        flows: &mut flows,
        fleet: &mut fleet,
        notifier: &notifier,
        attacks: &attacks,
        mitigation: &mut mitigation,
    };
    let is_helper_gone = || helper.as_ref().is_some_and(PrivilegedHelper::is_gone);
    let helper_died = ("the warden has died", StopReason::Restart);
    // Reloads run in this loop, so they run one at a time and never during a stop.
    let (cause, reason) = loop {
        tokio::select! {
            _ = interrupt.recv() => break ("interrupted", StopReason::Shutdown(None)),
            _ = terminate.recv() => break ("terminated", StopReason::Restart),
            Some(message) = stop_requests.recv() => break ("asked to", StopReason::Shutdown(message)),
            _ = child_exit.recv() => if is_helper_gone() { break helper_died },
            () = engine.ended() => break match is_helper_gone() {
                true => helper_died,
                false => ("the rules can no longer be kept", StopReason::Shutdown(None)),
            },
            () = store.ended() => break ("the store can no longer be kept", StopReason::Restart),
            _ = hangup.recv() => drop(reloader.reload(&Actor::operator("SIGHUP"), false).await),
            Some((actor, dry_run, reply)) = reload_requests.recv() => {
                drop(reply.send(reloader.reload(&actor, dry_run).await));
            }
        }
    };
    drop(reload_requests);
    reporter.stop(cause).await;
    match &reason {
        StopReason::Shutdown(Some(message)) => {
            info!("stopping: {cause}, with the message {message:?}")
        }
        _ => info!("stopping: {cause}"),
    }
    let may_linger = matches!(reason, StopReason::Restart);
    mitigation.stop().await;
    speaker.shutdown(reason).await;
    flows.stop().await;
    engine.stop(may_linger).await;
    let outcome = engine_ended
        .await
        .context("the thread that keeps the rules has died");
    if let count @ 1.. = attacks.stop().await {
        warn!("the last records of {count} attacks could not be stored, and are lost");
    }
    let store_was_running = store.stop().await;
    notifier.stop().await;
    drop(socket_file);
    // Closing this channel answers the requests to stop.
    drop((stop_requests, end_server));
    let _ = tokio::time::timeout(API_DRAIN_TIME, server).await;
    ensure!(!is_helper_gone(), Error::HelperGone);
    ensure!(
        store_was_running,
        "the thread that keeps the store has died"
    );
    outcome?
}

fn log_start(config: &Config, gaps: &Gaps) {
    info!(
        "floodwall {} is running as {} in AS {}, and takes commands at {}",
        env!("CARGO_PKG_VERSION"),
        config.router_id,
        config.asn,
        config.socket.display()
    );
    for gap in gaps {
        info!("{gap}");
    }
    for warning in config.escalation_warnings() {
        warn!("{warning}");
    }
    if config.interfaces.is_empty() {
        info!("there is no [[interface]], so rules are held but no packet is filtered");
    }
}
