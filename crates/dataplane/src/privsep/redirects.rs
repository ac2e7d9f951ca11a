//! The client's side of the privileged helper's redirect routes.

use std::collections::HashMap;

use floodwall_flowspec::IpVersion;

use super::PrivilegedHelper;
use super::protocol::{RedirectRoute, Request, Response};
use crate::error::{Error, Result};
use crate::routes::{RedirectTarget, Unroutable};

/// The redirect routes that rules need. It caches their marks, so only a new one costs a request.
pub struct RedirectClient {
    helper: PrivilegedHelper,
    marks: HashMap<RedirectRoute, Result<u32, Unroutable>>,
    /// The helper has no redirect route, not even one that is waiting to be removed.
    is_idle: bool,
}

impl RedirectClient {
    /// Sends no request yet. The helper must hold the lock before any other method is called.
    pub fn new(helper: PrivilegedHelper) -> Self {
        Self {
            helper,
            marks: HashMap::new(),
            is_idle: true,
        }
    }

    /// Sets up a route that has not been acquired yet.
    pub fn acquire(&mut self, version: IpVersion, target: &RedirectTarget) {
        let route = RedirectRoute(version, target.clone());
        let mark = match self.helper.request(Request::AcquireRoute(route.clone())) {
            Ok(Response::Mark(mark)) => mark,
            Ok(_) => Err(Unroutable::new(Error::UnexpectedReply.to_string())),
            Err(error) => Err(Unroutable::new(error.to_string())),
        };
        self.marks.insert(route, mark);
        self.is_idle = false;
    }

    /// Releases a route, which keeps working for a few seconds.
    pub fn release(&mut self, version: IpVersion, target: &RedirectTarget) {
        let route = RedirectRoute(version, target.clone());
        self.marks.remove(&route);
        // This fails only if the helper has exited, which stops the daemon.
        let _ = self.helper.execute(Request::ReleaseRoute(route));
    }

    /// Returns the packet mark of an acquired route.
    pub fn mark(&self, version: IpVersion, target: &RedirectTarget) -> Result<u32, Unroutable> {
        let mark = self.marks.get(&RedirectRoute(version, target.clone()));
        mark.cloned()
            .unwrap_or_else(|| Err(Unroutable::not_acquired()))
    }

    /// Has the helper follow the kernel's routes. Returns the routes whose mark changed.
    pub fn refresh(&mut self) -> Vec<(IpVersion, RedirectTarget)> {
        let reply = (!self.is_idle).then(|| self.helper.request(Request::RefreshRoutes));
        let Some(Ok(Response::Refreshed { changed, is_idle })) = reply else {
            return Vec::new();
        };
        self.is_idle = is_idle;
        self.marks.extend(changed.iter().cloned());
        Vec::from_iter(changed.into_iter().map(|(route, _)| (route.0, route.1)))
    }

    /// Removes the policy rules and routes that an earlier daemon created.
    pub fn remove_leftovers(&mut self) -> Result<()> {
        self.helper.execute(Request::RemoveLeftoverRoutes)
    }

    /// Forgets every route, and removes all that this daemon or an earlier one created.
    pub fn remove_all(&mut self) -> Result<()> {
        self.marks.clear();
        self.helper.execute(Request::RemoveAllRoutes)
    }
}
