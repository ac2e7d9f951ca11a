//! Policy rules and routes that send a marked packet some other way than the normal one.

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
/// How long a released way goes on working, for the packets that carry its mark already.
const RETIREMENT: Duration = Duration::from_secs(3);
const VERSIONS: [IpVersion; 2] = [IpVersion::V4, IpVersion::V6];

/// The numbers that steering may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RouteSettings {
    /// The bits of a packet's mark that are ours. The highest is set in all our marks, so that
    /// others' small numbers are never taken for them, and the rest tell the ways apart.
    pub mark_mask: u32,
    /// The first of the 2,048 routing tables that we may use, if nobody else does.
    pub first_table: u32,
    /// Our policy rules take the first six free priorities in a row from here on.
    pub priority: u32,
}

impl Default for RouteSettings {
    fn default() -> Self {
        Self {
            // 512 ways. Cilium has 0xf00, Kubernetes 0xc000, Calico and Tailscale the upper half,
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

/// The ways that rules need, each with its packet mark. Dropping this leaves them in the kernel.
pub struct Routes {
    settings: RouteSettings,
    steering: Option<Steering>,
    ways: HashMap<(IpVersion, Way), Entry>,
    /// The last refresh was carried through.
    settled: bool,
}

impl Routes {
    /// Touches nothing yet. It works in the network namespace of the thread that first uses it.
    pub fn new(settings: RouteSettings) -> Self {
        Self {
            settings,
            steering: None,
            ways: HashMap::new(),
            settled: true,
        }
    }

    /// Counts one more user of a way for traffic of this version, and sets it up for the first.
    pub fn acquire(&mut self, version: IpVersion, way: &Way) {
        let key = (version, way.clone());
        if let Some(entry) = self.ways.get_mut(&key) {
            entry.users += 1;
            return;
        }
        // While there are ways, `refresh` keeps our view of the kernel's rules fresh.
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

    /// Counts one user fewer. After the last, the way goes on working for a few seconds, until a
    /// [`refresh`](Self::refresh) removes it and frees its mark.
    pub fn release(&mut self, version: IpVersion, way: &Way) {
        if let Some(entry) = self.ways.get_mut(&(version, way.clone())) {
            entry.users = entry.users.saturating_sub(1);
            entry.released = Instant::now();
        }
    }

    /// The mark that sends a packet this way, which must have been acquired.
    pub fn mark(&self, version: IpVersion, way: &Way) -> Result<u32, Unroutable> {
        match self.ways.get(&(version, way.clone())) {
            Some(entry) if entry.users > 0 => entry.outcome.clone(),
            _ => Err(Unroutable::not_acquired()),
        }
    }

    /// Follows the kernel's routes, and puts back what others removed. Call it after
    /// [`Changes`](crate::Changes) and once a second. Returns the ways whose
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

    /// What the kernel delivers to this host, of the traffic that `table` routes.
    pub fn own_networks(&mut self, table: &Table) -> Result<Vec<Prefix>, Error> {
        open(&mut self.steering, self.settings)
            .and_then(|steering| steering.own_networks(table))
            .map_err(|error| Error::Routing("list this host's addresses", error))
    }

    /// Removes what an earlier daemon made, and says how many rules and routes that was. Until then
    /// it is left working, and its marks and tables are not used.
    pub fn remove_leftovers(&mut self) -> Result<usize, Error> {
        open(&mut self.steering, self.settings)
            .and_then(Steering::remove_leftovers)
            .map_err(|error| Error::Routing("remove floodwall's rules and routes", error))
    }

    /// Forgets every way, and removes all that this daemon or an earlier one made. Says how many
    /// rules and routes that was.
    pub fn remove_all(&mut self) -> Result<usize, Error> {
        self.ways.clear();
        if let Some(steering) = &mut self.steering {
            steering.disown_all();
        }
        self.remove_leftovers()
    }

    /// Whether a refresh has nothing to do.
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

/// Takes this error for success: what was to be done is so already.
fn tolerate(errno: i32, done: io::Result<()>) -> io::Result<()> {
    match done {
        Err(error) if error.raw_os_error() == Some(errno) => Ok(()),
        done => done,
    }
}
