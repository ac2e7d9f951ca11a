//! Installs and repairs the mark, policy rules and routing table of each redirect route.

use std::collections::{BTreeSet, HashSet};
use std::io;

use floodwall_flowspec::{IpVersion, Prefix};

use super::advice::Advice;
use super::marks::Marks;
use super::path::Path;
use super::policy::Policy;
use super::resolve::{resolve, screen};
use super::rule::{Action, Rule};
use super::tables::{Fib, LOCAL, MAIN, Route, is_reserved};
use super::{RouteSettings, Table, Unroutable, VERSIONS, Way, links};
use crate::netlink::Netlink;

/// How many table numbers, from the first on, may be ours.
const TABLES: u32 = 2048;

/// A redirect route's mark and table. An unroutable one keeps its mark, which leads to a blackhole.
#[derive(Default)]
pub struct Holding {
    mark: Option<u32>,
    table: Option<u32>,
}

enum Goal {
    Table(u32),
    Path(Path),
}

pub struct Steering {
    settings: RouteSettings,
    netlink: Netlink,
    policy: Policy,
    marks: Marks,
    advice: Advice,
    /// Released marks that still have policy rules.
    retired: Vec<u32>,
    /// The tables that are allocated to redirect routes.
    held: HashSet<u32>,
    /// Released tables that still hold our routes.
    abandoned: Vec<Fib>,
    /// Tables that are known to belong to somebody else.
    shunned: HashSet<u32>,
}

impl Steering {
    pub fn open(settings: RouteSettings) -> io::Result<Self> {
        let mut netlink = Netlink::open()?;
        Ok(Self {
            settings,
            policy: Policy::read(&mut netlink, settings)?,
            netlink,
            marks: Marks::new(settings.mark_mask),
            advice: Advice::default(),
            retired: Vec::new(),
            held: HashSet::new(),
            abandoned: Vec::new(),
            shunned: HashSet::new(),
        })
    }

    /// Rereads the kernel's policy rules, and notes which tables others use.
    pub fn survey(&mut self) -> io::Result<()> {
        self.policy.survey(&mut self.netlink)?;
        self.shunned.extend(self.policy.foreign_tables());
        Ok(())
    }

    /// Starts a refresh. A route not maintained before [`Self::end_refresh`] loses its rules.
    pub fn begin_round(&mut self) -> io::Result<()> {
        self.survey()?;
        self.policy.want_nothing();
        self.advice.begin_round();
        Ok(())
    }

    pub fn end_round(&mut self) -> io::Result<()> {
        self.policy.prune(&mut self.netlink)?;
        for mark in self.retired.drain(..) {
            self.marks.free(mark);
        }
        while let Some(&fib) = self.abandoned.last() {
            fib.clear(&mut self.netlink)?;
            self.held.remove(&fib.table);
            self.abandoned.pop();
        }
        Ok(())
    }

    /// Creates or repairs what the route to `target` needs, and returns its mark.
    pub fn maintain(
        &mut self,
        version: IpVersion,
        way: &Way,
        holding: &mut Holding,
    ) -> Result<u32, Unroutable> {
        let goal = self.goal(version, way);
        let mark = match (holding.mark, &goal) {
            (Some(mark), _) => mark,
            (None, Ok(_)) => *holding.mark.insert(self.new_mark()?),
            (None, Err(why)) => return Err(why.clone()),
        };
        let table = goal.and_then(|goal| match goal {
            Goal::Table(table) => Ok(table),
            Goal::Path(path) => self.table_for(version, &path, holding),
        });
        if table.is_err() {
            self.abandon_table(version, holding);
        }
        self.advice.review(version, &self.policy);
        (self
            .policy
            .steer(&mut self.netlink, version, mark, table.clone().ok()))
        .map_err(|error| self.refused("add a policy rule", &error))?;
        table.map(|_| mark)
    }

    pub fn give_up(&mut self, version: IpVersion, mut holding: Holding) {
        self.abandon_table(version, &mut holding);
        self.retired.extend(holding.mark);
    }

    /// Forgets all allocations, so that `remove_leftovers` removes their rules and routes.
    pub fn disown_all(&mut self) {
        self.policy.want_nothing();
        self.marks = Marks::new(self.settings.mark_mask);
        self.retired.clear();
        self.held.clear();
        self.abandoned.clear();
    }

    pub fn remove_leftovers(&mut self) -> io::Result<usize> {
        self.survey()?;
        // Asking for our routes in every table at once would have the kernel walk the main one.
        let mut tables: BTreeSet<_> = self.candidates().collect();
        tables.extend(self.policy.tagged_tables());
        tables.retain(|table| !is_reserved(*table) && !self.held.contains(table));
        self.policy.forget_leftovers();
        let mut removed = self.policy.prune(&mut self.netlink)?;
        for table in tables {
            for version in VERSIONS {
                removed += Fib { version, table }.clear(&mut self.netlink)?;
            }
        }
        Ok(removed)
    }

    pub fn own_networks(&mut self, table: &Table) -> io::Result<Vec<Prefix>> {
        let netlink = &mut self.netlink;
        let (own, rules) = match table {
            Table::Main => (None, Vec::new()),
            Table::Number(table) => (Some(*table), Vec::new()),
            Table::Device(name) => (links::vrf_table(netlink, name)?, Rule::list(netlink)?),
        };
        let own = own.filter(|table| !is_reserved(*table));
        let mut networks = BTreeSet::new();
        for version in VERSIONS {
            // The local table serves a VRF's traffic too, unless its rule has been moved down.
            let first = (rules.iter().filter(|rule| rule.version == version))
                .map(|rule| rule.action)
                .find(|action| matches!(action, Action::LookupVrf | Action::Lookup(LOCAL)));
            let local = (first != Some(Action::LookupVrf)).then_some(LOCAL);
            for table in own.into_iter().chain(local) {
                networks.extend(Fib { version, table }.own_networks(netlink)?);
            }
        }
        Ok(networks.into_iter().collect())
    }

    fn goal(&mut self, version: IpVersion, way: &Way) -> Result<Goal, Unroutable> {
        let (target, within) = match way {
            Way::Table(table) => return self.number_of(table).map(Goal::Table),
            Way::Address { address, within } => (address.to_canonical(), within),
        };
        screen(target)?;
        let within = match within {
            Table::Main => None,
            table => Some(self.number_of(table)?),
        };
        if let Some(table) = within {
            (self
                .policy
                .allow_probes(&mut self.netlink, IpVersion::of(target), table))
            .map_err(|error| self.refused("add a policy rule", &error))?;
        }
        resolve(&mut self.netlink, version, target, within).map(Goal::Path)
    }

    fn number_of(&mut self, table: &Table) -> Result<u32, Unroutable> {
        let number = match table {
            Table::Main => MAIN,
            Table::Number(0) => {
                return Err(Unroutable::new("0 is not the number of a routing table"));
            }
            Table::Number(number) => *number,
            Table::Device(name) => links::vrf_table(&mut self.netlink, name)
                .map_err(|error| self.refused("describe an interface", &error))?
                .ok_or_else(|| Unroutable::new(format!("there is no VRF device {name:?}")))?,
        };
        self.shunned.insert(number);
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
        path: &Path,
        holding: &mut Holding,
    ) -> Result<u32, Unroutable> {
        let found = self.find_table(version, holding);
        let (fib, routes) = found
            .map_err(|error| self.refused("list a routing table", &error))?
            .ok_or_else(|| {
                let first = self.settings.first_table;
                Unroutable::new(format!(
                    "none of the routing tables from {first} on is free"
                ))
            })?;
        (fib.follow(&mut self.netlink, &routes, path))
            .map_err(|error| self.refused("copy the route to the target", &error))?;
        Ok(fib.table)
    }

    /// Returns the allocated table and its routes, or a new table if none is ours alone.
    fn find_table(
        &mut self,
        version: IpVersion,
        holding: &mut Holding,
    ) -> io::Result<Option<(Fib, Vec<Route>)>> {
        if let Some(table) = holding.table.filter(|table| !self.shunned.contains(table)) {
            let fib = Fib { version, table };
            let routes = fib.routes(&mut self.netlink)?;
            if routes.iter().all(|route| route.is_ours) {
                return Ok(Some((fib, routes)));
            }
        }
        self.abandon_table(version, holding);
        holding.table = self.vacant_table()?;
        self.held.extend(holding.table);
        Ok((holding.table).map(|table| (Fib { version, table }, Vec::new())))
    }

    fn vacant_table(&mut self) -> io::Result<Option<u32>> {
        self.shunned.extend(links::vrf_tables(&mut self.netlink)?);
        let tagged: HashSet<_> = self.policy.tagged_tables().collect();
        for table in self.candidates() {
            if [&self.held, &self.shunned, &tagged]
                .iter()
                .any(|set| set.contains(&table))
            {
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
                self.shunned.insert(table);
            }
        }
        Ok(None)
    }

    fn candidates(&self) -> impl Iterator<Item = u32> + use<> {
        let first = self.settings.first_table;
        (first..=first.saturating_add(TABLES - 1)).filter(|table| !is_reserved(*table))
    }

    fn abandon_table(&mut self, version: IpVersion, holding: &mut Holding) {
        let fib = holding.table.take().map(|table| Fib { version, table });
        self.abandoned.extend(fib);
    }

    fn refused(&self, step: &str, error: &io::Error) -> Unroutable {
        Unroutable::refused(step, &self.netlink, error)
    }
}
