//! The one part that needs capabilities, and the narrow way to it.
//!
//! The *warden* makes maps, loads the program, and holds hooks, pins, the lease and routes. Its
//! client gets the descriptors of the maps that hold rules and counters, and writes to those
//! directly; the verifier keeps the kernel safe whatever they hold.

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

/// The way to a warden. Its clones lead to the same one.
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
    /// One that works on its caller's thread, with the caller's capabilities, and is granted everything.
    pub fn in_process(charter: HelperConfig) -> Self {
        let settings = charter.settings.clone();
        Self::at(Place::Here(Service::new(charter, None).into()), settings)
    }

    /// One in a child process, which keeps only the capabilities that it needs and ends when this
    /// process does. Call it before any thread is started, or any file opened.
    ///
    /// It touches only what `grant` names, and what `reread` does when it is asked to [`permit`](Self::permit) more.
    pub fn fork(
        charter: HelperConfig,
        grant: AllowedResources,
        reread: impl Fn() -> Result<AllowedResources, String> + Send + 'static,
    ) -> Result<Self, Error> {
        let settings = charter.settings.clone();
        let child = Child::start(charter, config::Limits::new(grant, reread))?;
        Ok(Self::at(Place::Apart(child), settings))
    }

    /// Takes the [`Claim`](crate::Claim), and says how long the filter will linger and what an
    /// earlier daemon left. Rules with components that are not `readable` are left out.
    pub fn claim(&self, readable: &Readable) -> Result<(Duration, Inheritance), Error> {
        let (Reply::Claimed { linger, bequest }, mut maps) = self.exchange(Request::Claim)? else {
            return Err(Error::WardenConfused);
        };
        let read = |bequest: Bequest| bequest.read(maps.pop(), readable);
        Ok((linger, bequest.map_or(Inheritance::None, read)))
    }

    /// Has it allow `grant` too, which it does only if it reads as much for itself.
    pub fn permit(&self, grant: AllowedResources) -> Result<(), Error> {
        self.order(Request::Permit(grant))
    }

    /// Whether its process has ended.
    pub fn is_gone(&self) -> bool {
        matches!(&*self.place(), Place::Apart(child) if child.is_gone())
    }

    /// Has it let go of all that it holds, and waits for its process to end.
    pub fn dismiss(&self) {
        // If it has gone, so has all that it held.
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

    /// For a request that is answered with maps.
    pub(crate) fn request_maps<const N: usize>(
        &self,
        request: Request,
    ) -> Result<[OwnedFd; N], Error> {
        let (_, maps) = self.exchange(request)?;
        maps.try_into().map_err(|_| Error::WardenConfused)
    }

    /// Does what no request can, such as test runs. A warden in another process allows none of it.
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
