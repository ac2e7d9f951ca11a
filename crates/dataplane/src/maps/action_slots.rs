//! What the program keeps for each counter of a rule that acts. collect.h and limit.h have the layout.

use std::os::fd::AsFd;
use std::sync::atomic::Ordering::{AcqRel, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use floodwall_classifier::Role;

use crate::error::{Context, Error};
use crate::sys::MappedArray;

const ROLE_WORDS: usize = 4;
const OWNER: usize = 2;
const ACCOUNT_WORDS: usize = 4;

pub struct Roles {
    roles: MappedArray<AtomicU32>,
    /// A stretch of `slots`, and another for the interfaces that observe, if any does.
    accounts: MappedArray<AtomicU64>,
    slots: usize,
    closed_until: MappedArray<AtomicU64>,
    /// One past the highest counter that has had a role, so that growing copies no more than that.
    extent: std::cell::Cell<usize>,
}

impl Roles {
    pub fn map(
        roles: &impl AsFd,
        accounts: &impl AsFd,
        closed_until: &impl AsFd,
        slots: usize,
        stretches: usize,
    ) -> Result<Self, Error> {
        Ok(Self {
            roles: MappedArray::map(roles, ROLE_WORDS * slots).context("map the roles")?,
            accounts: MappedArray::map(accounts, ACCOUNT_WORDS * slots * stretches)
                .context("map the budgets")?,
            slots,
            closed_until: MappedArray::map(closed_until, slots).context("map the budgets")?,
            extent: 0.into(),
        })
    }

    pub fn assign(&self, roles: &[Role]) {
        for role in roles {
            let counter = role.counter as usize;
            self.extent.set(self.extent.get().max(counter + 1));
            let cells = &self.roles.cells()[ROLE_WORDS * counter..];
            cells[OWNER].store(role.owner, Relaxed);
            cells[usize::from(role.continues)].store(role.deed, Release);
            if role.renews {
                (self.stretches())
                    .flat_map(|stretch| &stretch[ACCOUNT_WORDS * counter..][..ACCOUNT_WORDS])
                    .for_each(|cell| cell.store(0, Relaxed));
            }
            // A packet that closes it after this sees the new deed, and opens it again.
            self.closed_until.cells()[counter].swap(0, AcqRel);
        }
    }

    /// Takes over the roles and budgets of a program with no more counters than this one.
    pub fn copy_from(&self, old: &Self) {
        let extent = old.extent.get();
        self.extent.set(extent);
        for (new, old) in self
            .roles
            .cells()
            .iter()
            .zip(&old.roles.cells()[..ROLE_WORDS * extent])
        {
            new.store(old.load(Relaxed), Relaxed);
        }
        for (new, old) in (self.stretches().zip(old.stretches()))
            .flat_map(|(new, old)| new.iter().zip(&old[..ACCOUNT_WORDS * extent]))
        {
            new.store(old.load(Relaxed), Relaxed);
        }
    }

    fn stretches(&self) -> impl Iterator<Item = &[AtomicU64]> {
        self.accounts
            .cells()
            .chunks_exact(ACCOUNT_WORDS * self.slots)
    }
}
