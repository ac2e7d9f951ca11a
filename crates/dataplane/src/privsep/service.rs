//! The privileged helper's own side: checks each request and carries it out.

use std::os::fd::{AsFd, OwnedFd};

use floodwall_classifier::Scope;

use super::config::{HelperConfig, Limits};
use super::protocol::{Course, Reply, Request, Scoped};
use crate::attach::{Hooks, InterfaceConfig, detach_leftovers};
use crate::error::{Context, Error};
use crate::host;
use crate::maps::control::Control;
use crate::maps::grace::Grace;
use crate::maps::program::{Capacity, Program};
use crate::maps::settings::FilterSettings;
use crate::restart::{Claim, Folder, Words, journal, unpin};
use crate::routes::{Routes, Table, Way};
use crate::sys::{duplicate, heap};

/// About two thousand times the number of marks in the default mask.
const MAX_WAYS: usize = 1 << 20;

pub struct Service {
    charter: HelperConfig,
    /// If `None`, every interface and table is allowed.
    limits: Option<Limits>,
    /// Held here until `hooks` takes it over.
    pub claim: Option<Claim>,
    hooks: Option<Hooks>,
    control: Option<Control>,
    program: Option<Program>,
    /// A program that is loaded, but on no hook yet.
    next: Option<Program>,
    journal: Option<OwnedFd>,
    routes: Routes,
}

impl Service {
    pub(super) fn new(charter: HelperConfig, limits: Option<Limits>) -> Self {
        Self {
            routes: Routes::new(charter.routes),
            charter,
            limits,
            claim: None,
            hooks: None,
            control: None,
            program: None,
            next: None,
            journal: None,
        }
    }

    /// Carries out a request. Returns the reply, and the maps to send with it.
    pub fn answer(&mut self, request: Request) -> Result<(Reply, Vec<OwnedFd>), Error> {
        let (mut reply, mut maps) = (Reply::Done, Vec::new());
        match request {
            Request::Claim => return self.take_claim(),
            Request::Permit(grant) => {
                (self.limits.iter_mut()).try_for_each(|limits| limits.widen_to(&grant))?
            }
            Request::Open => maps = self.open()?,
            Request::LoadProgram {
                capacity,
                has_observers,
            } => maps = self.load(capacity, has_observers)?,
            Request::Advance => {
                let next = self.next.take().ok_or_else(out_of_turn)?;
                (self.hooks.iter_mut()).try_for_each(|hooks| hooks.switch_to(&next))?;
                self.program = Some(next);
            }
            Request::Retreat => self.on_hooks(Hooks::switch_to)?,
            Request::EnforceIpv6(Scoped(scope, enforces)) => {
                self.control()?.set_enforces_ipv6(scope, enforces)
            }
            Request::MakeJournal(words) => {
                refuse_unless(words <= journal::MAX_WORDS, "the journal is too large")?;
                let made = Words::make("floodwall_rules", words)?;
                maps.push(duplicate(self.journal.insert(made))?);
            }
            Request::PinJournal => {
                let journal = self.journal.as_ref().ok_or_else(out_of_turn)?;
                (self.pins()?.pin(journal::PIN, journal.as_fd())).context("pin the journal")?
            }
            Request::UnpinJournal => {
                self.journal = None;
                unpin(&self.pins()?.path(journal::PIN)).context("unpin the journal")?
            }
            Request::TakeCharge(wanted) => reply = self.take_charge(wanted)?,
            Request::Start(steering) => self.on_hooks(|hooks, program| {
                hooks.start(program, steering).map(|()| hooks.report())
            })?,
            Request::Arrange(wanted, steering) => {
                self.check_interfaces(&wanted)?;
                self.on_hooks(|hooks, program| {
                    hooks.wanted = wanted;
                    let arranged = hooks.arrange(program, steering);
                    hooks.report();
                    arranged
                })?
            }
            Request::Statuses => {
                reply = Reply::Statuses(self.on_hooks(|hooks, _| Ok(hooks.statuses.clone()))?)
            }
            Request::CheckSteering => {
                self.on_hooks(|hooks, _| hooks.take_steering_failure().map_or(Ok(()), Err))?
            }
            Request::Detach => match (&mut self.hooks, &self.claim) {
                (Some(hooks), _) => hooks.remove()?,
                (None, Some(claim)) => detach_leftovers(claim).map(drop)?,
                (None, None) => {}
            },
            Request::Release => (self.hooks, self.claim) = (None, None),
            Request::AcquireWay(Course(version, way)) => {
                let (Way::Table(table) | Way::Address { within: table, .. }) = &way;
                self.check_table(table)?;
                refuse_unless(self.routes.count() < MAX_WAYS, "there are too many ways")?;
                self.routes()?.acquire(version, &way);
                reply = Reply::Mark(self.routes.mark(version, &way));
            }
            Request::ReleaseWay(Course(version, way)) => self.routes.release(version, &way),
            Request::RefreshWays => reply = self.refresh_ways()?,
            Request::NoteOwnNetworks(tables) => self.note_own_networks(&tables)?,
            Request::RemoveLeftoverRoutes => self.routes()?.remove_leftovers().map(drop)?,
            Request::RemoveAllRoutes => self.routes()?.remove_all().map(drop)?,
        }
        Ok((reply, maps))
    }

    pub fn control(&self) -> Result<&Control, Error> {
        self.control.as_ref().ok_or_else(out_of_turn)
    }

    pub fn program(&self) -> Result<&Program, Error> {
        self.program.as_ref().ok_or_else(out_of_turn)
    }

    fn take_claim(&mut self) -> Result<(Reply, Vec<OwnedFd>), Error> {
        if self.held_claim().is_ok() {
            return Err(out_of_turn());
        }
        let claim = self.claim.insert(Claim::take(self.charter.linger)?);
        let (linger, (bequest, journal)) = (claim.linger(), claim.bequest().unzip());
        let maps = Vec::from_iter(journal.flatten());
        Ok((Reply::Claimed { linger, bequest }, maps))
    }

    fn open(&mut self) -> Result<Vec<OwnedFd>, Error> {
        if self.control.is_some() {
            return Err(out_of_turn());
        }
        host::check()?;
        let ring = duplicate(self.control.insert(Control::new()?).samples())?;
        Ok([ring].into_iter().chain(Grace::make_maps()?).collect())
    }

    fn load(&mut self, capacity: Capacity, has_observers: bool) -> Result<Vec<OwnedFd>, Error> {
        refuse_unless(capacity.is_possible(), "the maps cannot have that size")?;
        let settings = FilterSettings {
            has_observers,
            ..self.charter.settings.clone()
        };
        let program = Program::load(&settings, self.control()?, capacity)?;
        if self.limits.is_some() {
            // In the child process, return the memory that loading freed to the system.
            heap::trim();
        }
        self.next.insert(program).shared_maps()
    }

    fn take_charge(&mut self, wanted: Vec<InterfaceConfig>) -> Result<Reply, Error> {
        self.check_interfaces(&wanted)?;
        let control = self.control()?.clone();
        let claim = self.claim.take().ok_or_else(out_of_turn)?;
        let hooks = self.hooks.insert(Hooks::new(claim, wanted, control)?);
        Ok(Reply::InCharge(hooks.claim().pins().is_some()))
    }

    fn refresh_ways(&mut self) -> Result<Reply, Error> {
        let routes = self.routes()?;
        let changed = routes.refresh().into_iter().map(|(version, way)| {
            let mark = routes.mark(version, &way);
            (Course(version, way), mark)
        });
        Ok(Reply::Refreshed {
            changed: changed.collect(),
            is_idle: routes.is_idle(),
        })
    }

    fn note_own_networks(&mut self, tables: &[Scoped<Table>]) -> Result<(), Error> {
        let is_modest = tables.len() <= Scope::MAX_VRFS + 1;
        refuse_unless(is_modest, "there are more tables than scopes")?;
        let mut networks = Vec::new();
        for Scoped(scope, table) in tables {
            self.check_table(table)?;
            let own = self.routes.own_networks(table)?;
            networks.extend(own.into_iter().map(|network| (*scope, network)));
        }
        self.control()?.set_own_networks(&networks)
    }

    fn on_hooks<T>(
        &mut self,
        work: impl FnOnce(&mut Hooks, &Program) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let both = self.hooks.as_mut().zip(self.program.as_ref());
        let (hooks, program) = both.ok_or_else(out_of_turn)?;
        work(hooks, program)
    }

    fn held_claim(&self) -> Result<&Claim, Error> {
        (self.hooks.as_ref().map(Hooks::claim))
            .or(self.claim.as_ref())
            .ok_or_else(out_of_turn)
    }

    fn pins(&self) -> Result<&Folder, Error> {
        self.held_claim()?.pins().ok_or_else(out_of_turn)
    }

    /// Requires the lock, since without it routes with our tag may be another daemon's.
    fn routes(&mut self) -> Result<&mut Routes, Error> {
        self.held_claim()?;
        Ok(&mut self.routes)
    }

    fn check_interfaces(&self, wanted: &[InterfaceConfig]) -> Result<(), Error> {
        self.limits.as_ref().map_or(Ok(()), |limits| {
            (wanted.iter()).try_for_each(|each| limits.check_interface(&each.name))
        })
    }

    fn check_table(&self, table: &Table) -> Result<(), Error> {
        (self.limits.as_ref()).map_or(Ok(()), |limits| limits.check_table(table))
    }
}

fn refuse_unless(is_allowed: bool, reason: &str) -> Result<(), Error> {
    match is_allowed {
        true => Ok(()),
        false => Err(Error::Refused(reason.into())),
    }
}

fn out_of_turn() -> Error {
    Error::Refused("the request is out of turn".into())
}
