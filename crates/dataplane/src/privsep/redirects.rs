//! The client's side of the privileged helper's redirect routes.

use std::collections::HashMap;

use floodwall_flowspec::IpVersion;

use super::PrivilegedHelper;
use super::protocol::{Course, Reply, Request};
use crate::error::Error;
use crate::routes::{Unroutable, Way};

/// The redirect routes that rules need. It caches their marks, so only a new one costs a request.
pub struct Ways {
    helper: PrivilegedHelper,
    marks: HashMap<Course, Result<u32, Unroutable>>,
    /// The helper has no redirect route, not even one that is waiting to be removed.
    is_idle: bool,
}

impl Ways {
    /// Sends no request yet. The helper must hold the lock before any other method is called.
    pub fn new(helper: PrivilegedHelper) -> Self {
        Self {
            helper,
            marks: HashMap::new(),
            is_idle: true,
        }
    }

    /// Sets up a route that has not been acquired yet.
    pub fn acquire(&mut self, version: IpVersion, way: &Way) {
        let course = Course(version, way.clone());
        let mark = match self.helper.ask(Request::AcquireWay(course.clone())) {
            Ok(Reply::Mark(mark)) => mark,
            Ok(_) => Err(Unroutable::new(Error::WardenConfused.to_string())),
            Err(error) => Err(Unroutable::new(error.to_string())),
        };
        self.marks.insert(course, mark);
        self.is_idle = false;
    }

    /// Releases a route, which keeps working for a few seconds.
    pub fn release(&mut self, version: IpVersion, way: &Way) {
        let course = Course(version, way.clone());
        self.marks.remove(&course);
        // This fails only if the helper has exited, which stops the daemon.
        let _ = self.helper.order(Request::ReleaseWay(course));
    }

    /// Returns the packet mark of an acquired route.
    pub fn mark(&self, version: IpVersion, way: &Way) -> Result<u32, Unroutable> {
        let mark = self.marks.get(&Course(version, way.clone())).cloned();
        mark.unwrap_or_else(|| Err(Unroutable::not_acquired()))
    }

    /// Has the helper call [`RouteManager::refresh`](crate::RouteManager::refresh).
    pub fn refresh(&mut self) -> Vec<(IpVersion, Way)> {
        let reply = (!self.is_idle).then(|| self.helper.ask(Request::RefreshWays));
        let Some(Ok(Reply::Refreshed { changed, is_idle })) = reply else {
            return Vec::new();
        };
        self.is_idle = is_idle;
        self.marks.extend(changed.iter().cloned());
        let courses = changed.into_iter().map(|(course, _)| course);
        courses.map(|Course(version, way)| (version, way)).collect()
    }

    /// Removes the policy rules and routes that an earlier daemon created.
    pub fn remove_leftovers(&mut self) -> Result<(), Error> {
        self.helper.order(Request::RemoveLeftoverRoutes)
    }

    /// Forgets every route, and removes all that this daemon or an earlier one created.
    pub fn remove_all(&mut self) -> Result<(), Error> {
        self.marks.clear();
        self.helper.order(Request::RemoveAllRoutes)
    }
}
