//! Installs and repairs the mark, policy rules and routing table of each redirect route.

use std::collections::{BTreeSet, HashSet};
use std::io;

use floodwall_flowspec::{IpVersion, Prefix};

use super::marks::MarkAllocator;
use super::next_hops::NextHops;
use super::policy_block::PolicyBlock;
use super::policy_rule::PolicyAction::{Lookup, LookupVrf};
use super::policy_rule::PolicyRule;
use super::resolve::{resolve, validate_target};
use super::tables::{Fib, LOCAL, MAIN, Route, is_reserved};
use super::warnings::HostWarnings;
use super::{RedirectTarget, RouteSettings, RoutingTable, Unroutable, VERSIONS, links};
use crate::netlink::Netlink;

/// How many table numbers, from the first on, may be ours.
const TABLES: u32 = 2048;

/// A redirect route's mark and table. An unroutable one keeps its mark, which leads to a blackhole.
#[derive(Default)]
pub struct Allocation {
    mark: Option<u32>,
    table: Option<u32>,
}

enum ResolvedTarget {
    Table(u32),
    NextHops(NextHops),
}

pub struct Installer {
    settings: RouteSettings,
    netlink: Netlink,
    policy: PolicyBlock,
    marks: MarkAllocator,
    warnings: HostWarnings,
    /// Released marks that still have policy rules.
    released_marks: Vec<u32>,
    /// The tables that are allocated to redirect routes.
    allocated: HashSet<u32>,
    /// Released tables that still hold our routes.
    released_tables: Vec<Fib>,
    /// Tables that are known to belong to somebody else.
    foreign: HashSet<u32>,
}

impl Installer {
    pub fn open(settings: RouteSettings) -> io::Result<Self> {
        let mut netlink = Netlink::open()?;
        Ok(Self {
            settings,
            policy: PolicyBlock::read(&mut netlink, settings)?,
            netlink,
            marks: MarkAllocator::new(settings.mark_mask),
            warnings: HostWarnings::default(),
            released_marks: Vec::new(),
            allocated: HashSet::new(),
            released_tables: Vec::new(),
            foreign: HashSet::new(),
        })
    }

    /// Rereads the kernel's policy rules, and notes which tables others use.
    pub fn reload(&mut self) -> io::Result<()> {
        self.policy.reload(&mut self.netlink)?;
        self.foreign.extend(self.policy.foreign_tables());
        Ok(())
    }

    /// Starts a refresh. A route not maintained before [`Self::end_refresh`] loses its rules.
    pub fn begin_refresh(&mut self) -> io::Result<()> {
        self.reload()?;
        self.policy.clear_wanted();
        self.warnings.begin_refresh();
        Ok(())
    }

    pub fn end_refresh(&mut self) -> io::Result<()> {
        self.policy.prune(&mut self.netlink)?;
        for mark in self.released_marks.drain(..) {
            self.marks.free(mark);
        }
        while let Some(&fib) = self.released_tables.last() {
            fib.clear(&mut self.netlink)?;
            self.allocated.remove(&fib.table);
            self.released_tables.pop();
        }
        Ok(())
    }

    /// Creates or repairs what the route to `target` needs, and returns its mark.
    pub fn maintain(
        &mut self,
        version: IpVersion,
        target: &RedirectTarget,
        allocation: &mut Allocation,
    ) -> Result<u32, Unroutable> {
        let resolved = self.resolve_target(version, target);
        let mark = match (allocation.mark, &resolved) {
            (Some(mark), _) => mark,
            (None, Ok(_)) => *allocation.mark.insert(self.new_mark()?),
            (None, Err(why)) => return Err(why.clone()),
        };
        let table = resolved.and_then(|resolved| match resolved {
            ResolvedTarget::Table(table) => Ok(table),
            ResolvedTarget::NextHops(next_hops) => self.table_for(version, &next_hops, allocation),
        });
        if table.is_err() {
            self.release_table(version, allocation);
        }
        self.warnings.check(version, &self.policy);
        let steered = (self.policy).steer(&mut self.netlink, version, mark, table.clone().ok());
        steered.map_err(|error| self.refused("add a policy rule", &error))?;
        table.map(|_| mark)
    }

    pub fn release(&mut self, version: IpVersion, mut allocation: Allocation) {
        self.release_table(version, &mut allocation);
        self.released_marks.extend(allocation.mark);
    }

    /// Forgets all allocations, so that `remove_leftovers` removes their rules and routes.
    pub fn forget_allocations(&mut self) {
        self.policy.clear_wanted();
        self.marks = MarkAllocator::new(self.settings.mark_mask);
        self.released_marks.clear();
        self.allocated.clear();
        self.released_tables.clear();
    }

    pub fn remove_leftovers(&mut self) -> io::Result<usize> {
        self.reload()?;
        // Asking for our routes in every table at once would have the kernel walk the main one.
        let mut tables: BTreeSet<_> = self.candidates().collect();
        tables.extend(self.policy.tagged_tables());
        tables.retain(|table| !is_reserved(*table) && !self.allocated.contains(table));
        self.policy.forget_leftovers();
        let mut removed = self.policy.prune(&mut self.netlink)?;
        for table in tables {
            for version in VERSIONS {
                removed += Fib { version, table }.clear(&mut self.netlink)?;
            }
        }
        Ok(removed)
    }

    pub fn own_networks(&mut self, table: &RoutingTable) -> io::Result<Vec<Prefix>> {
        let netlink = &mut self.netlink;
        let (own, rules) = match table {
            RoutingTable::Main => (None, Vec::new()),
            RoutingTable::Number(table) => (Some(*table), Vec::new()),
            RoutingTable::Device(name) => {
                (links::vrf_table(netlink, name)?, PolicyRule::list(netlink)?)
            }
        };
        let own = own.filter(|table| !is_reserved(*table));
        let mut networks = BTreeSet::new();
        for version in VERSIONS {
            // The local table serves a VRF's traffic too, unless its rule has been moved down.
            let first = (rules.iter().filter(|rule| rule.version == version))
                .map(|rule| rule.action)
                .find(|action| matches!(action, LookupVrf | Lookup(LOCAL)));
            let local = (first != Some(LookupVrf)).then_some(LOCAL);
            for table in own.into_iter().chain(local) {
                networks.extend(Fib { version, table }.own_networks(netlink)?);
            }
        }
        Ok(networks.into_iter().collect())
    }

    fn resolve_target(
        &mut self,
        version: IpVersion,
        target: &RedirectTarget,
    ) -> Result<ResolvedTarget, Unroutable> {
        let (address, within) = match target {
            RedirectTarget::Table(table) => {
                return self.number_of(table).map(ResolvedTarget::Table);
            }
            RedirectTarget::Address { address, within } => (address.to_canonical(), within),
        };
        validate_target(address)?;
        let within = match within {
            RoutingTable::Main => None,
            table => Some(self.number_of(table)?),
        };
        if let Some(table) = within {
            let version = IpVersion::of(address);
            let allowed = self.policy.allow_probes(&mut self.netlink, version, table);
            allowed.map_err(|error| self.refused("add a policy rule", &error))?;
        }
        resolve(&mut self.netlink, version, address, within).map(ResolvedTarget::NextHops)
    }

    fn number_of(&mut self, table: &RoutingTable) -> Result<u32, Unroutable> {
        let number = match table {
            RoutingTable::Main => MAIN,
            RoutingTable::Number(0) => {
                return Err(Unroutable::new("0 is not the number of a routing table"));
            }
            RoutingTable::Number(number) => *number,
            RoutingTable::Device(name) => links::vrf_table(&mut self.netlink, name)
                .map_err(|error| self.refused("describe an interface", &error))?
                .ok_or_else(|| Unroutable::new(format!("there is no VRF device {name:?}")))?,
        };
        self.foreign.insert(number);
        Ok(number)
    }

    fn new_mark(&mut self) -> Result<u32, Unroutable> {
        let mark = self.marks.take(|mark| self.policy.is_mark_free(mark));
        mark.ok_or_else(|| {
            Unroutable::new(format!(
                "all the packet marks within {:#x} are in use: redirect to fewer places, or give the mask more bits",
                self.settings.mark_mask
            ))
        })
    }

    /// Returns a table of our own that sends everything to `next_hops`.
    fn table_for(
        &mut self,
        version: IpVersion,
        next_hops: &NextHops,
        allocation: &mut Allocation,
    ) -> Result<u32, Unroutable> {
        let first = self.settings.first_table;
        let none_free = || format!("none of the routing tables from {first} on is free");
        let (fib, routes) = (self.find_table(version, allocation))
            .map_err(|error| self.refused("list a routing table", &error))?
            .ok_or_else(|| Unroutable::new(none_free()))?;
        (fib.set_default_route(&mut self.netlink, &routes, next_hops))
            .map_err(|error| self.refused("copy the route to the target", &error))?;
        Ok(fib.table)
    }

    /// Returns the allocated table and its routes, or a new table if none is ours alone.
    fn find_table(
        &mut self,
        version: IpVersion,
        allocation: &mut Allocation,
    ) -> io::Result<Option<(Fib, Vec<Route>)>> {
        if let Some(table) = (allocation.table).filter(|table| !self.foreign.contains(table)) {
            let fib = Fib { version, table };
            let routes = fib.routes(&mut self.netlink)?;
            if routes.iter().all(|route| route.is_ours) {
                return Ok(Some((fib, routes)));
            }
        }
        self.release_table(version, allocation);
        allocation.table = self.find_free_table()?;
        self.allocated.extend(allocation.table);
        Ok((allocation.table).map(|table| (Fib { version, table }, Vec::new())))
    }

    fn find_free_table(&mut self) -> io::Result<Option<u32>> {
        self.foreign.extend(links::vrf_tables(&mut self.netlink)?);
        let tagged: HashSet<_> = self.policy.tagged_tables().collect();
        for table in self.candidates() {
            let taken = [&self.allocated, &self.foreign, &tagged];
            if taken.iter().any(|set| set.contains(&table)) {
                continue;
            }
            let mut routes = Vec::new();
            for version in VERSIONS {
                routes.extend(Fib { version, table }.routes(&mut self.netlink)?);
            }
            if routes.is_empty() {
                return Ok(Some(table));
            }
            if routes.iter().any(|route| !route.is_ours) {
                self.foreign.insert(table);
            }
        }
        Ok(None)
    }

    fn candidates(&self) -> impl Iterator<Item = u32> + use<> {
        let first = self.settings.first_table;
        (first..=first.saturating_add(TABLES - 1)).filter(|table| !is_reserved(*table))
    }

    fn release_table(&mut self, version: IpVersion, allocation: &mut Allocation) {
        let fib = allocation.table.take().map(|table| Fib { version, table });
        self.released_tables.extend(fib);
    }

    fn refused(&self, step: &str, error: &io::Error) -> Unroutable {
        Unroutable::refused(step, &self.netlink, error)
    }
}
