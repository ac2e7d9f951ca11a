//! The privileged helper's own side: checks each request and carries it out.

use std::os::fd::{AsFd, OwnedFd};

use floodwall_classifier::{MEMBERS, NO_MEMBER, VrfScope};

use super::config::{AccessPolicy, HelperConfig};
use super::protocol::{RedirectRoute, Request, Response, Scoped};
use crate::attach::{HookManager, InterfaceConfig, detach_leftovers};
use crate::error::{Context, Error, Result};
use crate::host;
use crate::maps::control::Control;
use crate::maps::grace::GraceWaiter;
use crate::maps::program::{Capacity, Program};
use crate::maps::settings::Variant;
use crate::restart::{NamespaceLock, PinDir, create_array, journal, unpin};
use crate::routes::{RedirectTarget, RouteManager, RoutingTable};
use crate::sys::{duplicate, heap};

/// About two thousand times the number of marks in the default mask.
const MAX_ROUTES: usize = 1 << 20;

#[derive(Default)]
pub struct HelperService {
    config: HelperConfig,
    /// If `None`, every interface and table is allowed.
    access: Option<AccessPolicy>,
    /// Held here until `hooks` takes it over.
    pub lock: Option<NamespaceLock>,
    hooks: Option<HookManager>,
    control: Option<Control>,
    program: Option<Program>,
    /// A program that is loaded, but on no hook yet.
    next: Option<Program>,
    journal: Option<OwnedFd>,
    routes: RouteManager,
}

impl HelperService {
    pub fn new(config: HelperConfig, access: Option<AccessPolicy>) -> Self {
        Self {
            routes: RouteManager::new(config.routes),
            config,
            access,
            ..Self::default()
        }
    }

    /// Carries out a request. Returns the reply, and the maps to send with it.
    pub fn handle(&mut self, request: Request) -> Result<(Response, Vec<OwnedFd>)> {
        let (mut reply, mut maps) = (Response::Done, Vec::new());
        match request {
            Request::Lock => return self.take_lock(),
            Request::Permit(allowed) => {
                (self.access.iter_mut()).try_for_each(|access| access.extend(&allowed))?
            }
            Request::CreateMaps => maps = self.create_maps()?,
            Request::LoadProgram { capacity, variant } => maps = self.load(capacity, variant)?,
            Request::ActivateProgram => {
                let next = self.next.take().ok_or_else(out_of_order)?;
                (self.hooks.iter_mut()).try_for_each(|hooks| hooks.switch_to(&next))?;
                self.program = Some(next);
            }
            Request::RestoreProgram => self.with_hooks(HookManager::switch_to)?,
            Request::TrafficMaps => maps = self.program()?.traffic_maps()?,
            Request::EnforceIpv6(Scoped(scope, enforces)) => {
                self.control()?.set_enforces_ipv6(scope, enforces)
            }
            Request::EnforceIpv6OnMember(member, enforces) => {
                let exists = member != NO_MEMBER && usize::from(member) < MEMBERS;
                require(exists, "there is no such member of a group")?;
                self.control()?.set_member_enforces_ipv6(member, enforces)
            }
            Request::SetDetectorHold(hold) => self.control()?.set_detector_hold(hold),
            Request::CreateJournal(words) => {
                require(words <= journal::MAX_WORDS, "the journal is too large")?;
                let made = create_array("floodwall_rules", words)?;
                maps.push(duplicate(self.journal.insert(made))?);
            }
            Request::PinJournal => {
                let journal = self.journal.as_ref().ok_or_else(out_of_order)?;
                (self.pins()?.pin(journal::PIN, journal.as_fd())).context("pin the journal")?
            }
            Request::UnpinJournal => {
                self.journal = None;
                unpin(&self.pins()?.path(journal::PIN)).context("unpin the journal")?
            }
            Request::AdoptHooks(configs) => reply = self.adopt_hooks(configs)?,
            Request::StartHooks(steering) => self.with_hooks(|hooks, program| {
                (hooks.start(program, steering)).map(|()| hooks.update_statuses())
            })?,
            Request::SyncHooks(configs, steering) => {
                self.check_interfaces(&configs)?;
                self.with_hooks(|hooks, program| {
                    hooks.configs = configs;
                    let synced = hooks.sync(program, steering);
                    hooks.update_statuses();
                    synced
                })?
            }
            Request::Statuses => {
                reply = Response::Statuses(self.with_hooks(|hooks, _| Ok(hooks.statuses.clone()))?)
            }
            Request::CheckSteering => {
                self.with_hooks(|hooks, _| hooks.take_steering_failure().map_or(Ok(()), Err))?
            }
            Request::Detach => match (&mut self.hooks, &self.lock) {
                (Some(hooks), _) => hooks.remove()?,
                (None, Some(lock)) => detach_leftovers(lock).map(drop)?,
                (None, None) => {}
            },
            Request::Ping => {}
            Request::Unlock => (self.hooks, self.lock) = (None, None),
            Request::AcquireRoute(RedirectRoute(version, target)) => {
                let (RedirectTarget::Table(table) | RedirectTarget::Address { within: table, .. }) =
                    &target;
                self.check_table(table)?;
                require(self.routes.count() < MAX_ROUTES, "there are too many ways")?;
                self.routes()?.acquire(version, &target);
                reply = Response::Mark(self.routes.mark(version, &target));
            }
            Request::ReleaseRoute(RedirectRoute(version, target)) => {
                self.routes.release(version, &target)
            }
            Request::RefreshRoutes => reply = self.refresh_routes()?,
            Request::FindOwnNetworks(tables) => reply = self.find_own_networks(&tables)?,
            Request::RemoveLeftoverRoutes => self.routes()?.remove_leftovers().map(drop)?,
            Request::RemoveAllRoutes => self.routes()?.remove_all().map(drop)?,
        }
        Ok((reply, maps))
    }

    pub fn control(&self) -> Result<&Control> {
        self.control.as_ref().ok_or_else(out_of_order)
    }

    pub fn program(&self) -> Result<&Program> {
        self.program.as_ref().ok_or_else(out_of_order)
    }

    fn take_lock(&mut self) -> Result<(Response, Vec<OwnedFd>)> {
        if self.held_lock().is_ok() {
            return Err(out_of_order());
        }
        let lock = self.lock.insert(NamespaceLock::take(self.config.linger)?);
        let (linger, (pinned, journal)) = (lock.linger(), lock.pinned_state().unzip());
        let maps = Vec::from_iter(journal.flatten());
        Ok((Response::Locked { linger, pinned }, maps))
    }

    fn create_maps(&mut self) -> Result<Vec<OwnedFd>> {
        if self.control.is_some() {
            return Err(out_of_order());
        }
        host::check()?;
        let ring = duplicate(self.control.insert(Control::new()?).samples())?;
        let [outer, inner] = GraceWaiter::create_maps()?;
        Ok(vec![ring, outer, inner])
    }

    fn load(&mut self, capacity: Capacity, variant: Variant) -> Result<Vec<OwnedFd>> {
        require(capacity.is_possible(), "the maps cannot have that size")?;
        let settings = self.config.settings.with_variant(variant);
        let program = Program::load(&settings, self.control()?, capacity, self.program.as_ref())?;
        if self.access.is_some() {
            // In the child process, return the memory that loading freed to the system.
            heap::trim();
        }
        self.next.insert(program).shared_maps()
    }

    fn adopt_hooks(&mut self, configs: Vec<InterfaceConfig>) -> Result<Response> {
        self.check_interfaces(&configs)?;
        let control = self.control()?.clone();
        let lock = self.lock.take().ok_or_else(out_of_order)?;
        let hooks = self.hooks.insert(HookManager::new(lock, configs, control)?);
        Ok(Response::HooksAdopted(hooks.lock().pins().is_some()))
    }

    fn refresh_routes(&mut self) -> Result<Response> {
        let routes = self.routes()?;
        let changed = routes.refresh().into_iter().map(|(version, target)| {
            let mark = routes.mark(version, &target);
            (RedirectRoute(version, target), mark)
        });
        Ok(Response::Refreshed {
            changed: changed.collect(),
            is_idle: routes.is_idle(),
        })
    }

    fn find_own_networks(&mut self, tables: &[Scoped<RoutingTable>]) -> Result<Response> {
        let is_bounded = tables.len() <= VrfScope::MAX_VRFS + 1;
        require(is_bounded, "there are more tables than scopes")?;
        let mut networks = Vec::new();
        for Scoped(scope, table) in tables {
            self.check_table(table)?;
            let own = self.routes.own_networks(table)?;
            networks.extend(own.into_iter().map(|network| (*scope, network)));
        }
        self.control()?.set_own_networks(&networks)?;
        let found = networks
            .iter()
            .map(|(_, each)| (each.bits(), each.length()));
        Ok(Response::OwnNetworks(found.collect()))
    }

    fn with_hooks<T>(
        &mut self,
        work: impl FnOnce(&mut HookManager, &Program) -> Result<T>,
    ) -> Result<T> {
        let both = self.hooks.as_mut().zip(self.program.as_ref());
        let (hooks, program) = both.ok_or_else(out_of_order)?;
        work(hooks, program)
    }

    fn held_lock(&self) -> Result<&NamespaceLock> {
        (self.hooks.as_ref().map(HookManager::lock))
            .or(self.lock.as_ref())
            .ok_or_else(out_of_order)
    }

    fn pins(&self) -> Result<&PinDir> {
        self.held_lock()?.pins().ok_or_else(out_of_order)
    }

    /// Requires the lock, since without it routes with our tag may be another daemon's.
    fn routes(&mut self) -> Result<&mut RouteManager> {
        self.held_lock()?;
        Ok(&mut self.routes)
    }

    fn check_interfaces(&self, configs: &[InterfaceConfig]) -> Result<()> {
        self.access.as_ref().map_or(Ok(()), |access| {
            (configs.iter()).try_for_each(|each| access.check_interface(&each.name))
        })
    }

    fn check_table(&self, table: &RoutingTable) -> Result<()> {
        (self.access.as_ref()).map_or(Ok(()), |access| access.check_table(table))
    }
}

fn require(is_allowed: bool, reason: &str) -> Result<()> {
    match is_allowed {
        true => Ok(()),
        false => Err(Error::HelperRefused(reason.into())),
    }
}

fn out_of_order() -> Error {
    Error::HelperRefused("the request is out of turn".into())
}
