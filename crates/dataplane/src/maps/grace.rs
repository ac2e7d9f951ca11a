//! Waits for RCU grace periods, after which every packet that was in the program has left it.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::panic::resume_unwind;
use std::sync::Arc;
use std::thread::JoinHandle;

use libbpf_rs::MapType;

use super::create::create_single_value_map;
use crate::error::{Context, Result};
use crate::sys;

/// Starts grace periods. The kernel waits for one whenever a map of maps is updated, which unlike
/// `membarrier` also works on routers that boot with `nohz_full`.
#[derive(Clone)]
pub struct GraceWaiter(Arc<[OwnedFd; 2]>);

/// A grace period in progress. It takes milliseconds, so a separate thread waits for it.
pub struct GracePeriod(JoinHandle<Result<()>>);

impl GraceWaiter {
    /// Wraps the maps from [`create_maps`](Self::create_maps). Using them needs no privilege.
    pub fn new(maps: [OwnedFd; 2]) -> Self {
        Self(Arc::new(maps))
    }

    pub fn create_maps() -> Result<[OwnedFd; 2]> {
        let inner = create_single_value_map(MapType::Array, "floodwall_token", 4, |_| {})?;
        let outer =
            create_single_value_map(MapType::ArrayOfMaps, "floodwall_grace", 4, |options| {
                options.inner_map_fd = inner.as_fd().as_raw_fd() as u32
            })?;
        Ok([sys::duplicate(&outer)?, sys::duplicate(&inner)?])
    }

    pub fn start(&self) -> Result<GracePeriod> {
        let grace = self.clone();
        std::thread::Builder::new()
            .name("grace".into())
            .spawn(move || grace.wait())
            .map(GracePeriod)
            .context("start a thread")
    }

    pub fn wait(&self) -> Result<()> {
        let [outer, inner] = &*self.0;
        sys::set_inner_map(outer.as_fd(), inner.as_fd()).context("wait for a grace period")
    }
}

impl GracePeriod {
    pub fn is_over(&self) -> bool {
        self.0.is_finished()
    }

    pub fn wait(self) -> Result<()> {
        self.0.join().unwrap_or_else(|panic| resume_unwind(panic))
    }
}
