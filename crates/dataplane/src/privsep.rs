//! Privilege separation: the one part that needs capabilities, and the narrow interface to it.
//!
//! The privileged helper ("warden" in messages) creates maps, loads the program, and holds hooks,
//! pins, the lease and routes. Its client gets descriptors for the maps of rules and counters, and
//! writes to those directly; the verifier keeps the kernel safe whatever they hold.

mod child;
mod config;
pub mod privilege;
mod protocol;
mod redirects;
mod service;
#[cfg(test)]
mod tests;
mod wire;

use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use child::Child;
pub use config::{AllowedResources, HelperConfig};
use floodwall_flowspec::Readable;
pub(crate) use protocol::{Reply, Request, Scoped};
pub use redirects::Ways;
use service::Service;

use crate::error::Error;
use crate::maps::settings::FilterSettings;
use crate::restart::{Bequest, Inheritance};

/// A handle to the privileged helper. Clones share one connection.
#[derive(Clone)]
pub struct PrivilegedHelper {
    settings: Arc<FilterSettings>,
    place: Arc<Mutex<Place>>,
}

enum Place {
    Here(Box<Service>),
    Apart(Child),
}

impl PrivilegedHelper {
    /// Creates a helper that runs on its caller's thread and may use any interface or table.
    pub fn in_process(charter: HelperConfig) -> Self {
        let settings = charter.settings.clone();
        Self::at(Place::Here(Service::new(charter, None).into()), settings)
    }

    /// Starts a helper in a child process, which keeps only the capabilities that it needs and
    /// exits when this process does. Call it before any thread is started or any file opened.
    ///
    /// The helper uses only `allowed`, plus what `reread` returns on a later [`Self::permit`].
    pub fn fork(
        charter: HelperConfig,
        grant: AllowedResources,
        reread: impl Fn() -> Result<AllowedResources, String> + Send + 'static,
    ) -> Result<Self, Error> {
        let settings = charter.settings.clone();
        let child = Child::start(charter, config::Limits::new(grant, reread))?;
        Ok(Self::at(Place::Apart(child), settings))
    }

    /// Takes the [`NamespaceLock`](crate::NamespaceLock). Returns the linger time and an earlier
    /// daemon's rules, without those whose components are not `readable`.
    pub fn claim(&self, readable: &Readable) -> Result<(Duration, Inheritance), Error> {
        let (Reply::Claimed { linger, bequest }, mut maps) = self.exchange(Request::Claim)? else {
            return Err(Error::WardenConfused);
        };
        let read = |bequest: Bequest| bequest.read(maps.pop(), readable);
        Ok((linger, bequest.map_or(Inheritance::None, read)))
    }

    /// Asks the helper to allow more, which it does only if its own `reread` allows as much.
    pub fn permit(&self, grant: AllowedResources) -> Result<(), Error> {
        self.order(Request::Permit(grant))
    }

    /// Returns whether the helper's process has exited.
    pub fn is_gone(&self) -> bool {
        matches!(&*self.place(), Place::Apart(child) if child.is_gone())
    }

    /// Makes the helper release the lock and its hooks, and waits for its process to exit.
    pub fn dismiss(&self) {
        // A helper that has exited holds nothing to release.
        let _ = self.order(Request::Release);
        if let Place::Apart(child) = &mut *self.place() {
            child.end();
        }
    }

    pub(crate) fn settings(&self) -> &FilterSettings {
        &self.settings
    }

    pub(crate) fn exchange(&self, request: Request) -> Result<(Reply, Vec<OwnedFd>), Error> {
        match &mut *self.place() {
            Place::Here(service) => service.answer(request),
            Place::Apart(child) => child.exchange(&request),
        }
    }

    pub(crate) fn ask(&self, request: Request) -> Result<Reply, Error> {
        self.exchange(request).map(|(reply, _)| reply)
    }

    pub(crate) fn order(&self, request: Request) -> Result<(), Error> {
        self.exchange(request).map(drop)
    }

    /// Sends a request whose reply carries `N` maps.
    pub(crate) fn request_maps<const N: usize>(
        &self,
        request: Request,
    ) -> Result<[OwnedFd; N], Error> {
        let (_, maps) = self.exchange(request)?;
        maps.try_into().map_err(|_| Error::WardenConfused)
    }

    /// Gives direct access to an in-process helper, for test runs. A child process refuses.
    #[cfg(feature = "testing")]
    pub(crate) fn with_local_service<T>(
        &self,
        work: impl FnOnce(&mut Service) -> Result<T, Error>,
    ) -> Result<T, Error> {
        match &mut *self.place() {
            Place::Here(service) => work(service),
            Place::Apart(_) => Err(Error::Refused("its programs are out of reach".into())),
        }
    }

    fn at(place: Place, settings: FilterSettings) -> Self {
        Self {
            settings: settings.into(),
            place: Mutex::new(place).into(),
        }
    }

    fn place(&self) -> MutexGuard<'_, Place> {
        self.place.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
