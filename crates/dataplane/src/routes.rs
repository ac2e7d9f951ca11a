//! Policy rules and routes that steer (redirect or mirror) packets by their packet mark.

mod installer;
mod links;
mod marks;
mod next_hops;
mod policy_block;
mod policy_rule;
mod resolve;
mod tables;
mod target;
mod warnings;

use std::collections::HashMap;
use std::io;
use std::time::{Duration, Instant};

use floodwall_flowspec::{IpVersion, Prefix};
use installer::{Allocation, Installer};
use netlink_packet_route::AddressFamily;
pub use target::{RedirectTarget, RoutingTable, Unroutable};

use crate::error::{Error, Result};

/// Tags our rules and routes: `ip rule` and `ip route` show it as `proto 241`.
const PROTOCOL: u8 = 241;
/// How long a released route keeps working, for packets that already carry its mark.
const RELEASE_DELAY: Duration = Duration::from_secs(3);
const VERSIONS: [IpVersion; 2] = [IpVersion::V4, IpVersion::V6];

/// The marks, tables and priorities that steering may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RouteSettings {
    /// The bits of a packet's mark that are ours. The highest is set in all our marks, so that
    /// other programs' small marks never match; the rest tell the targets apart.
    pub mark_mask: u32,
    /// The first of the 2,048 routing tables that we may use, where nobody else does.
    pub first_table: u32,
    /// Our policy rules take the first six consecutive free priorities from here on.
    pub priority: u32,
}

impl Default for RouteSettings {
    fn default() -> Self {
        Self {
            // 512 marks. Cilium has 0xf00, Kubernetes 0xc000, Calico and Tailscale the upper half,
            // and wg-quick's 0xca6c lacks our highest bit.
            mark_mask: 0x30ff,
            first_table: 89_550_000,
            // `ip rule add` counts down from the first rule, so leave it room.
            priority: 50,
        }
    }
}

struct RouteState {
    users: usize,
    released: Instant,
    allocation: Allocation,
    mark: Result<u32, Unroutable>,
}

/// The redirect routes in use, each with its packet mark. Dropping this leaves them in the kernel.
#[derive(Default)]
pub struct RouteManager {
    settings: RouteSettings,
    installer: Option<Installer>,
    routes: HashMap<(IpVersion, RedirectTarget), RouteState>,
    last_refresh_failed: bool,
}

impl RouteManager {
    /// Changes nothing yet. It will work in the network namespace of the thread that first uses it.
    pub fn new(settings: RouteSettings) -> Self {
        Self {
            settings,
            ..Self::default()
        }
    }

    /// Adds a user of the route to `target` for this IP version, and installs it for the first.
    pub fn acquire(&mut self, version: IpVersion, target: &RedirectTarget) {
        let key = (version, target.clone());
        if let Some(state) = self.routes.get_mut(&key) {
            state.users += 1;
            return;
        }
        // While any route exists, `refresh` keeps our view of the kernel's rules up to date.
        let is_stale = self.routes.is_empty() || self.last_refresh_failed;
        let mut allocation = Allocation::default();
        let mark = open(&mut self.installer, self.settings)
            .and_then(|installer| match is_stale {
                true => installer.reload().map(|()| installer),
                false => Ok(installer),
            })
            .map_err(|error| format!("the kernel's policy rules cannot be read ({error})"))
            .map_err(Unroutable::new)
            .and_then(|installer| installer.maintain(version, target, &mut allocation));
        let state = RouteState {
            users: 1,
            released: Instant::now(),
            allocation,
            mark,
        };
        self.routes.insert(key, state);
    }

    /// Removes a user. After the last, the route keeps working for a few seconds, until a
    /// [`refresh`](Self::refresh) removes it and frees its mark.
    pub fn release(&mut self, version: IpVersion, target: &RedirectTarget) {
        if let Some(state) = self.routes.get_mut(&(version, target.clone())) {
            state.users = state.users.saturating_sub(1);
            state.released = Instant::now();
        }
    }

    /// Returns the packet mark of an acquired route.
    pub fn mark(&self, version: IpVersion, target: &RedirectTarget) -> Result<u32, Unroutable> {
        match self.routes.get(&(version, target.clone())) {
            Some(state) if state.users > 0 => state.mark.clone(),
            _ => Err(Unroutable::not_acquired()),
        }
    }

    /// Follows the kernel's routes, and restores what others removed. Call it after a netlink
    /// notification and once a second. Returns the routes whose [`mark`](Self::mark) changed.
    pub fn refresh(&mut self) -> Vec<(IpVersion, RedirectTarget)> {
        let mut changed = Vec::new();
        if self.is_idle() {
            return changed;
        }
        let done = self.reconcile(&mut changed);
        if let (Err(error), false) = (&done, self.last_refresh_failed) {
            tracing::warn!("cannot bring the policy rules for redirects up to date: {error}");
        }
        self.last_refresh_failed = done.is_err();
        changed
    }

    /// Returns the destinations that the kernel delivers to this host, for traffic using `table`.
    pub fn own_networks(&mut self, table: &RoutingTable) -> Result<Vec<Prefix>> {
        open(&mut self.installer, self.settings)
            .and_then(|installer| installer.own_networks(table))
            .map_err(|error| Error::Routing("list this host's addresses", error))
    }

    /// Removes the policy rules and routes that an earlier daemon left, and returns how many. Until
    /// then they keep working, and their marks and tables are not reused.
    pub fn remove_leftovers(&mut self) -> Result<usize> {
        open(&mut self.installer, self.settings)
            .and_then(Installer::remove_leftovers)
            .map_err(|error| Error::Routing("remove floodwall's rules and routes", error))
    }

    /// Removes the policy rules and routes of this daemon and earlier ones, and returns how many.
    pub fn remove_all(&mut self) -> Result<usize> {
        self.routes.clear();
        if let Some(installer) = &mut self.installer {
            installer.forget_allocations();
        }
        self.remove_leftovers()
    }

    /// Returns whether a refresh has nothing to do.
    pub(crate) fn is_idle(&self) -> bool {
        self.routes.is_empty() && !self.last_refresh_failed
    }

    pub(crate) fn count(&self) -> usize {
        self.routes.len()
    }

    fn reconcile(&mut self, changed: &mut Vec<(IpVersion, RedirectTarget)>) -> io::Result<()> {
        let installer = open(&mut self.installer, self.settings)?;
        installer.begin_refresh()?;
        let is_expired =
            |state: &RouteState| state.users == 0 && state.released.elapsed() >= RELEASE_DELAY;
        for ((version, _), state) in self.routes.extract_if(|_, state| is_expired(state)) {
            installer.release(version, state.allocation);
        }
        for ((version, target), state) in &mut self.routes {
            let mark = installer.maintain(*version, target, &mut state.allocation);
            if state.users > 0 && mark != state.mark {
                changed.push((*version, target.clone()));
            }
            state.mark = mark;
        }
        installer.end_refresh()
    }
}

/// Removes every daemon's policy rules and routes, and returns how many. Hold the namespace lock.
pub fn remove_all_routes(settings: RouteSettings) -> Result<usize> {
    RouteManager::new(settings).remove_all()
}

fn open(installer: &mut Option<Installer>, settings: RouteSettings) -> io::Result<&mut Installer> {
    match installer {
        Some(installer) => Ok(installer),
        None => Ok(installer.insert(Installer::open(settings)?)),
    }
}

fn family(version: IpVersion) -> AddressFamily {
    match version {
        IpVersion::V4 => AddressFamily::Inet,
        IpVersion::V6 => AddressFamily::Inet6,
    }
}

/// Runs each of this module's decoders on a reply, and writes the next hops that they find.
#[cfg(feature = "testing")]
pub fn decode(reply: &crate::netlink::Reply) {
    use netlink_packet_core::Emitable;
    let rule = policy_rule::PolicyRule::parse(reply);
    std::hint::black_box((rule, links::table_of(reply), resolve::parse_object(reply)));
    for version in VERSIONS {
        if let Some(route) = tables::Route::parse(reply, version) {
            let mut message = Default::default();
            route.next_hops.write(&mut message, version, true);
            message.emit(&mut vec![0; message.buffer_len()]);
        }
    }
}
