//! The running daemon: starting its parts, and ending them in order.

mod confinement;
mod reload;
mod socket;
mod systemd;

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use floodwall_dataplane::{Error, PrivilegedHelper, heap};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{RwLock, mpsc, oneshot};
use tracing::info;

use crate::api::http;
use crate::config::Config;
use crate::enforcer::{Abilities, Estate};
use crate::engine;
use crate::local_rules::OpenedStore;
use crate::model::Actor;
use crate::service::{Service, WRITE_CHECKS};
use crate::speaker::{Farewell, Speaker};
use crate::store::Folder;
use crate::traffic::Recorder;
use confinement::Confinement;
pub use reload::ConfigSource;
use reload::Reloader;

/// How long the answers that are under way may take once all else has ended.
const LAST_ANSWERS: Duration = Duration::from_secs(1);

/// Runs until a signal or a command stops it, or until it cannot go on. A reload reads `source`.
///
/// It takes the whole process, which must have one thread, and leaves it no privilege.
pub fn run(config: Config, source: ConfigSource) -> anyhow::Result<()> {
    heap::set_low_thresholds();
    let theirs = source.clone();
    let reread = move || {
        (theirs.read_grant())
            .map_err(|error| format!("its own reading of the configuration fails: {error:#}"))
    };
    let warden = (!config.interfaces.is_empty())
        .then(|| PrivilegedHelper::fork(config.charter(), config.grant(), reread))
        .transpose()?;
    let (confinement, folder) = confinement::begin(&config, &source.file)?;
    run_with(
        config,
        warden,
        Some(source),
        Some(folder),
        None,
        confinement,
    )
}

/// The same on a thread of a process that has other work, and so keeps its privileges.
///
/// With no `source` a reload is refused, and nothing is stored either.
/// An `api_listener`, which may be of another network namespace, takes the place of `[api] listen`.
pub fn run_embedded(
    config: Config,
    source: Option<ConfigSource>,
    api_listener: Option<TcpListener>,
) -> anyhow::Result<()> {
    heap::set_low_thresholds();
    let warden =
        (!config.interfaces.is_empty()).then(|| PrivilegedHelper::in_process(config.charter()));
    let folder = source.as_ref().map(|_| Folder::make(config.state_path()));
    run_with(
        config,
        warden,
        source,
        folder,
        api_listener,
        Confinement::NONE,
    )
}

fn run_with(
    config: Config,
    warden: Option<PrivilegedHelper>,
    source: Option<ConfigSource>,
    folder: Option<anyhow::Result<Folder>>,
    api_listener: Option<TcpListener>,
    confinement: Confinement,
) -> anyhow::Result<()> {
    let confine = confinement.complete;
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        // It can fail only where the first thread's call does too, which ends the daemon.
        .on_thread_start(move || drop(confine()))
        .build()
        .context("cannot start threads")?;
    let outcome = runtime.block_on(serve(
        config,
        warden.clone(),
        source,
        folder,
        api_listener,
        confinement,
    ));
    // A long listing that nobody will read must not hold up the exit.
    runtime.shutdown_background();
    warden.inspect(PrivilegedHelper::shut_down);
    outcome
}

async fn serve(
    mut config: Config,
    warden: Option<PrivilegedHelper>,
    source: Option<ConfigSource>,
    folder: Option<anyhow::Result<Folder>>,
    api_listener: Option<TcpListener>,
    confinement: Confinement,
) -> anyhow::Result<()> {
    let mut child_news = signal(SignalKind::child())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;

    // The socket comes first, so that a second daemon ends before it touches an interface.
    let (listener, socket_file) = socket::claim(&config.socket).await?;
    let (opened, stored) = OpenedStore::open(&config, folder)?;
    let estate = Estate::claim(&config, warden.clone())?;
    config.kept_forwarding |= estate.as_ref().is_some_and(Estate::is_filtering);
    // All else that can fail comes before the hooks, so that it leaves a lingering filter alone.
    let plan = Speaker::bind(config.listen.as_deref(), config.sessions())?;
    let tcp_listener = match api_listener {
        Some(listener) => Some(http::tcp::adopt(listener)?),
        None => http::tcp::listen(&config).await?,
    };
    (confinement.complete)()?;
    let (engine, engine_ended) = engine::start(&config, estate, stored)?;
    let store = opened.start(engine.clone(), WRITE_CHECKS)?;
    let recorder = Recorder::start(engine.clone(), store.clone())?;
    let mut speaker = Speaker::start(plan, engine.queue());
    let abilities = Abilities::of(&config);
    log_start(&config, &confinement);

    let config = Arc::new(RwLock::new(config));
    let (reload, mut reload_requests) = mpsc::channel(1);
    let (stop, mut stop_requests) = mpsc::channel(1);
    let (end_server, server_ending) = oneshot::channel::<()>();
    let router = http::router(Service::new(
        config.clone(),
        engine.clone(),
        store.clone(),
        speaker.monitor(),
        recorder,
        reload,
        stop,
    ));
    if let Some(listener) = tcp_listener {
        tokio::spawn(http::tcp::serve(listener, router.clone(), config.clone()));
    }
    let server =
        axum::serve(listener, http::for_socket_users(router)).with_graceful_shutdown(async {
            let _ = server_ending.await;
        });
    let server = tokio::spawn(server.into_future());
    // What starting has freed is this thread's, and no other would use it again.
    heap::trim();
    let reporter = systemd::Reporter::start(engine.clone(), speaker.monitor());

    let mut reloader = Reloader {
        source,
        abilities,
        warden: warden.clone(),
        running: &config,
        store: &store,
        speaker: &mut speaker,
    };
    let is_orphaned = || warden.as_ref().is_some_and(PrivilegedHelper::is_gone);
    let orphaned = ("the warden has died", Farewell::Restart);
    // Reloads run here, and so one at a time and never during a stop.
    let (cause, farewell) = loop {
        tokio::select! {
            _ = interrupt.recv() => break ("interrupted", Farewell::Shutdown(None)),
            _ = terminate.recv() => break ("terminated", Farewell::Restart),
            Some(message) = stop_requests.recv() => break ("asked to", Farewell::Shutdown(message)),
            _ = child_news.recv() => if is_orphaned() { break orphaned },
            () = engine.ended() => break match is_orphaned() {
                true => orphaned,
                false => ("the rules can no longer be kept", Farewell::Shutdown(None)),
            },
            () = store.ended() => break ("the store can no longer be kept", Farewell::Restart),
            _ = hangup.recv() => drop(reloader.reload(&Actor::operator("SIGHUP")).await),
            Some((actor, reply)) = reload_requests.recv() => drop(reply.send(reloader.reload(&actor).await)),
        }
    };
    drop(reload_requests);
    reporter.stop(cause).await;
    match &farewell {
        Farewell::Shutdown(Some(message)) => {
            info!("stopping: {cause}, with the message {message:?}")
        }
        _ => info!("stopping: {cause}"),
    }
    let may_linger = matches!(farewell, Farewell::Restart);
    speaker.shutdown(farewell).await;
    engine.stop(may_linger).await;
    let outcome = engine_ended
        .await
        .context("the thread that keeps the rules has died");
    let kept = store.stop().await;
    drop(socket_file);
    // Those who asked for the stop are answered when this channel closes.
    drop((stop_requests, end_server));
    let _ = tokio::time::timeout(LAST_ANSWERS, server).await;
    ensure!(!is_orphaned(), Error::HelperGone);
    ensure!(kept, "the thread that keeps the store has died");
    outcome?
}

fn log_start(config: &Config, confinement: &Confinement) {
    info!(
        "floodwall {} is running as {} in AS {}, and takes commands at {}",
        env!("CARGO_PKG_VERSION"),
        config.router_id,
        config.asn,
        config.socket.display()
    );
    for gap in &confinement.gaps {
        info!("{gap}");
    }
    if config.interfaces.is_empty() {
        info!("there is no [[interface]], so rules are held but no packet is filtered");
    }
}
