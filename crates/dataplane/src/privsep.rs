//! Privilege separation: the one part that needs capabilities, and the narrow interface to it.
//!
//! The privileged helper ("warden" in messages) creates maps, loads the program, and holds hooks,
//! pins, the lease and routes. Its client gets descriptors for the maps of rules and counters, and
//! writes to those directly; the verifier keeps the kernel safe whatever they hold.

mod child;
mod command_runner;
mod config;
mod port_binder;
pub mod privilege;
mod protocol;
mod redirects;
mod service;
#[cfg(test)]
pub mod tests;
mod wire;

use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use child::HelperProcess;
pub use command_runner::{CommandFailure, CommandRequest, CommandRunner};
pub use config::{AllowedResources, HelperConfig};
use floodwall_flowspec::ParseOptions;
pub use port_binder::PortBinder;
pub(crate) use protocol::{Request, Response, Scoped};
pub use redirects::RedirectClient;
use service::HelperService;

use crate::error::{Error, Result};
use crate::maps::settings::FilterSettings;
use crate::restart::{InheritedState, PinnedState};

/// A handle to the privileged helper. Clones share one connection.
#[derive(Clone)]
pub struct PrivilegedHelper {
    settings: Arc<FilterSettings>,
    transport: Arc<Mutex<Transport>>,
}

enum Transport {
    InProcess(Box<HelperService>),
    Child(HelperProcess),
}

impl PrivilegedHelper {
    /// Creates a helper that runs on its caller's thread and may use any interface or table.
    pub fn in_process(config: HelperConfig) -> Self {
        let settings = config.settings.clone();
        let service = HelperService::new(config, None);
        Self::new(Transport::InProcess(service.into()), settings)
    }

    /// Starts a helper in a child process, which keeps only the capabilities that it needs and
    /// exits when this process does. Call it before any thread is started or any file opened.
    ///
    /// The helper uses only `allowed`, plus what `reread` returns on a later [`Self::permit`].
    pub fn fork(
        config: HelperConfig,
        allowed: AllowedResources,
        reread: impl Fn() -> Result<AllowedResources, String> + Send + 'static,
    ) -> Result<Self> {
        let settings = config.settings.clone();
        let child = HelperProcess::start(config, config::AccessPolicy::new(allowed, reread))?;
        Ok(Self::new(Transport::Child(child), settings))
    }

    /// Takes the [`NamespaceLock`](crate::NamespaceLock). Returns the linger time and an earlier
    /// daemon's rules, without those whose components are not `readable`.
    pub fn lock(&self, readable: &ParseOptions) -> Result<(Duration, InheritedState)> {
        let (Response::Locked { linger, pinned }, mut maps) = self.exchange(Request::Lock)? else {
            return Err(Error::UnexpectedReply);
        };
        let read = |pinned: PinnedState| pinned.read(maps.pop(), readable);
        Ok((linger, pinned.map_or(InheritedState::None, read)))
    }

    /// Asks the helper to allow more, which it does only if its own `reread` allows as much.
    pub fn permit(&self, allowed: AllowedResources) -> Result<()> {
        self.execute(Request::Permit(allowed))
    }

    /// Waits until the helper answers.
    pub fn ping(&self) -> Result<()> {
        self.execute(Request::Ping)
    }

    /// Returns whether the helper's process has exited.
    pub fn is_gone(&self) -> bool {
        matches!(&*self.transport(), Transport::Child(child) if child.is_gone())
    }

    /// Makes the helper release the lock and its hooks, and waits for its process to exit.
    pub fn shut_down(&self) {
        // A helper that has exited holds nothing to release.
        let _ = self.execute(Request::Unlock);
        if let Transport::Child(child) = &mut *self.transport() {
            child.end();
        }
    }

    pub(crate) fn settings(&self) -> &FilterSettings {
        &self.settings
    }

    pub(crate) fn exchange(&self, request: Request) -> Result<(Response, Vec<OwnedFd>)> {
        match &mut *self.transport() {
            Transport::InProcess(service) => service.handle(request),
            Transport::Child(child) => child.exchange(&request),
        }
    }

    pub(crate) fn request(&self, request: Request) -> Result<Response> {
        self.exchange(request).map(|(response, _)| response)
    }

    pub(crate) fn execute(&self, request: Request) -> Result<()> {
        self.exchange(request).map(drop)
    }

    /// Sends a request whose reply carries `N` maps.
    pub(crate) fn request_maps<const N: usize>(&self, request: Request) -> Result<[OwnedFd; N]> {
        let (_, maps) = self.exchange(request)?;
        maps.try_into().map_err(|_| Error::UnexpectedReply)
    }

    /// Gives direct access to an in-process helper, for test runs. A child process refuses.
    #[cfg(feature = "testing")]
    pub(crate) fn with_local_service<T>(
        &self,
        work: impl FnOnce(&mut HelperService) -> Result<T>,
    ) -> Result<T> {
        match &mut *self.transport() {
            Transport::InProcess(service) => work(service),
            Transport::Child(_) => {
                Err(Error::HelperRefused("its programs are out of reach".into()))
            }
        }
    }

    fn new(transport: Transport, settings: FilterSettings) -> Self {
        Self {
            settings: settings.into(),
            transport: Mutex::new(transport).into(),
        }
    }

    fn transport(&self) -> MutexGuard<'_, Transport> {
        (self.transport.lock()).unwrap_or_else(PoisonError::into_inner)
    }
}
