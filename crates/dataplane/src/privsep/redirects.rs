//! The warden's [`Routes`](crate::Routes), as its client has them.

use std::collections::HashMap;

use floodwall_flowspec::IpVersion;

use super::PrivilegedHelper;
use super::protocol::{Course, Reply, Request};
use crate::error::Error;
use crate::routes::{Unroutable, Way};

/// The ways that rules need. It knows their marks, so only a new way costs a request.
pub struct Ways {
    helper: PrivilegedHelper,
    marks: HashMap<Course, Result<u32, Unroutable>>,
    /// The warden has no way, not even one that is retiring.
    is_idle: bool,
}

impl Ways {
    /// Touches nothing yet. The warden must have the claim by the time that it does.
    pub fn new(helper: PrivilegedHelper) -> Self {
        Self {
            helper,
            marks: HashMap::new(),
            is_idle: true,
        }
    }

    /// Sets up a way that is not held yet.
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

    /// Lets a way go, after a few seconds.
    pub fn release(&mut self, version: IpVersion, way: &Way) {
        let course = Course(version, way.clone());
        self.marks.remove(&course);
        // It fails only if the warden has gone, which ends the daemon.
        let _ = self.helper.order(Request::ReleaseWay(course));
    }

    /// The mark that sends a packet along a way that is held.
    pub fn mark(&self, version: IpVersion, way: &Way) -> Result<u32, Unroutable> {
        let mark = self.marks.get(&Course(version, way.clone())).cloned();
        mark.unwrap_or_else(|| Err(Unroutable::not_acquired()))
    }

    /// As [`Routes::refresh`](crate::Routes::refresh).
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

    /// Removes the rules and routes that an earlier daemon made.
    pub fn remove_leftovers(&mut self) -> Result<(), Error> {
        self.helper.order(Request::RemoveLeftoverRoutes)
    }

    /// Forgets every way, and removes all that this daemon or an earlier one made.
    pub fn remove_all(&mut self) -> Result<(), Error> {
        self.marks.clear();
        self.helper.order(Request::RemoveAllRoutes)
    }
}
