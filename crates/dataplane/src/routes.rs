//! Policy rules and routes that steer (redirect or mirror) packets by their packet mark.

mod advice;
mod links;
mod marks;
mod path;
mod policy;
mod resolve;
mod rule;
mod steering;
mod tables;
mod way;

use std::collections::HashMap;
use std::io;
use std::time::{Duration, Instant};

use floodwall_flowspec::{IpVersion, Prefix};
use netlink_packet_route::AddressFamily;
use steering::{Holding, Steering};
pub use way::{Table, Unroutable, Way};

use crate::error::Error;

/// Tags our rules and routes: `ip rule` and `ip route` show it as `proto 241`.
const PROTOCOL: u8 = 241;
/// How long a released route keeps working, for packets that already carry its mark.
const RETIREMENT: Duration = Duration::from_secs(3);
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

struct Entry {
    users: usize,
    released: Instant,
    holding: Holding,
    outcome: Result<u32, Unroutable>,
}

/// The redirect routes in use, each with its packet mark. Dropping this leaves them in the kernel.
pub struct Routes {
    settings: RouteSettings,
    steering: Option<Steering>,
    ways: HashMap<(IpVersion, Way), Entry>,
    /// The last refresh succeeded.
    settled: bool,
}

impl Routes {
    /// Changes nothing yet. It will work in the network namespace of the thread that first uses it.
    pub fn new(settings: RouteSettings) -> Self {
        Self {
            settings,
            steering: None,
            ways: HashMap::new(),
            settled: true,
        }
    }

    /// Adds a user of the route to `target` for this IP version, and installs it for the first.
    pub fn acquire(&mut self, version: IpVersion, way: &Way) {
        let key = (version, way.clone());
        if let Some(entry) = self.ways.get_mut(&key) {
            entry.users += 1;
            return;
        }
        // While any route exists, `refresh` keeps our view of the kernel's rules up to date.
        let is_stale = self.ways.is_empty() || !self.settled;
        let mut holding = Holding::default();
        let outcome = open(&mut self.steering, self.settings)
            .and_then(|steering| {
                if is_stale {
                    steering.survey()?;
                }
                Ok(steering)
            })
            .map_err(|error| unreadable(&error))
            .and_then(|steering| steering.maintain(version, way, &mut holding));
        let entry = Entry {
            users: 1,
            released: Instant::now(),
            holding,
            outcome,
        };
        self.ways.insert(key, entry);
    }

    /// Removes a user. After the last, the route keeps working for a few seconds, until a
    /// [`refresh`](Self::refresh) removes it and frees its mark.
    pub fn release(&mut self, version: IpVersion, way: &Way) {
        if let Some(entry) = self.ways.get_mut(&(version, way.clone())) {
            entry.users = entry.users.saturating_sub(1);
            entry.released = Instant::now();
        }
    }

    /// Returns the packet mark of an acquired route.
    pub fn mark(&self, version: IpVersion, way: &Way) -> Result<u32, Unroutable> {
        match self.ways.get(&(version, way.clone())) {
            Some(entry) if entry.users > 0 => entry.outcome.clone(),
            _ => Err(Unroutable::not_acquired()),
        }
    }

    /// Follows the kernel's routes, and restores what others removed. Call it after
    /// [`NetlinkChanges`](crate::NetlinkChanges) and once a second. Returns the routes whose
    /// [`mark`](Self::mark) changed.
    pub fn refresh(&mut self) -> Vec<(IpVersion, Way)> {
        let mut changed = Vec::new();
        if self.is_idle() {
            return changed;
        }
        let done = self.reconcile(&mut changed);
        if let (Err(error), true) = (&done, self.settled) {
            tracing::warn!("cannot bring the policy rules for redirects up to date: {error}");
        }
        self.settled = done.is_ok();
        changed
    }

    /// Returns the destinations that the kernel delivers to this host, for traffic using `table`.
    pub fn own_networks(&mut self, table: &Table) -> Result<Vec<Prefix>, Error> {
        open(&mut self.steering, self.settings)
            .and_then(|steering| steering.own_networks(table))
            .map_err(|error| Error::Routing("list this host's addresses", error))
    }

    /// Removes the policy rules and routes that an earlier daemon left, and returns how many. Until
    /// then they keep working, and their marks and tables are not reused.
    pub fn remove_leftovers(&mut self) -> Result<usize, Error> {
        open(&mut self.steering, self.settings)
            .and_then(Steering::remove_leftovers)
            .map_err(|error| Error::Routing("remove floodwall's rules and routes", error))
    }

    /// Removes the policy rules and routes of this daemon and earlier ones, and returns how many.
    pub fn remove_all(&mut self) -> Result<usize, Error> {
        self.ways.clear();
        if let Some(steering) = &mut self.steering {
            steering.disown_all();
        }
        self.remove_leftovers()
    }

    /// Returns whether a refresh has nothing to do.
    pub(crate) fn is_idle(&self) -> bool {
        self.ways.is_empty() && self.settled
    }

    pub(crate) fn count(&self) -> usize {
        self.ways.len()
    }

    fn reconcile(&mut self, changed: &mut Vec<(IpVersion, Way)>) -> io::Result<()> {
        let steering = open(&mut self.steering, self.settings)?;
        steering.begin_round()?;
        let is_over = |entry: &Entry| entry.users == 0 && entry.released.elapsed() >= RETIREMENT;
        for ((version, _), entry) in self.ways.extract_if(|_, entry| is_over(entry)) {
            steering.give_up(version, entry.holding);
        }
        for ((version, way), entry) in &mut self.ways {
            let outcome = steering.maintain(*version, way, &mut entry.holding);
            if entry.users > 0 && outcome != entry.outcome {
                changed.push((*version, way.clone()));
            }
            entry.outcome = outcome;
        }
        steering.end_round()
    }
}

fn open(steering: &mut Option<Steering>, settings: RouteSettings) -> io::Result<&mut Steering> {
    match steering {
        Some(steering) => Ok(steering),
        None => Ok(steering.insert(Steering::open(settings)?)),
    }
}

fn unreadable(error: &io::Error) -> Unroutable {
    Unroutable::new(format!(
        "the kernel's policy rules cannot be read ({error})"
    ))
}

fn family(version: IpVersion) -> AddressFamily {
    match version {
        IpVersion::V4 => AddressFamily::Inet,
        IpVersion::V6 => AddressFamily::Inet6,
    }
}

/// Treats `errno` as success, for an error that means the change is already in effect.
fn tolerate(errno: i32, done: io::Result<()>) -> io::Result<()> {
    match done {
        Err(error) if error.raw_os_error() == Some(errno) => Ok(()),
        done => done,
    }
}
