//! Follows the rules of the `[[member]]`s, and reports this daemon's own to those who follow it.
//!
//! The members are followed on a thread of their own, so that their tables delay no BGP session.

mod follower;
mod placement;
mod report;
mod reporter;
mod table;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Context;
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;
use tokio::task::AbortHandle;

use crate::config::{Config, Member};
pub use placement::{NotReceived, Placement};
pub use reporter::{Reporter, rate_between};
use table::MemberId;
pub use table::Table;

/// What the members have reported. Every clone shares it.
#[derive(Clone, Default)]
pub struct SharedTable(Arc<Mutex<Table>>);

impl SharedTable {
    /// Locks the table. The wait can be long, so a task of the main runtime must not call this.
    pub fn lock(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The tasks that follow the members. Dropping this ends them.
#[derive(Default)]
pub struct Fleet {
    table: SharedTable,
    /// The runtime of the fleet's thread, and the sender whose drop ends that thread.
    thread: Option<(Handle, oneshot::Sender<()>)>,
    followers: Vec<Follower>,
    next_id: MemberId,
}

struct Follower {
    id: MemberId,
    member: Member,
    /// `None` until the table has the member.
    task: Option<AbortHandle>,
}

impl Fleet {
    pub fn table(&self) -> SharedTable {
        self.table.clone()
    }

    /// Starts the thread if `config` needs it, so that [`configure`](Self::configure) cannot fail.
    pub fn prepare(&mut self, config: &Config) -> anyhow::Result<()> {
        if self.thread.is_some() || config.members.is_empty() {
            return Ok(());
        }
        let (stop, stopped) = oneshot::channel();
        let started = Builder::new_current_thread().enable_all().build();
        let started = started.and_then(|runtime| {
            let handle = runtime.handle().clone();
            let thread = std::thread::Builder::new().name("fleet".into());
            thread.spawn(move || drop(runtime.block_on(stopped)))?;
            Ok((handle, stop))
        });
        self.thread = Some(started.context("cannot start the thread that follows the members")?);
        Ok(())
    }

    /// Follows the members of `config`. One whose settings are as before keeps its connection.
    pub async fn configure(&mut self, config: &Config) {
        let Some((runtime, _)) = &self.thread else {
            return;
        };
        let mut old = std::mem::take(&mut self.followers);
        for member in &config.members {
            let kept = old.iter().position(|it| it.member == *member);
            let follower = kept.map(|at| old.swap_remove(at)).unwrap_or_else(|| {
                self.next_id += 1;
                let (id, member, task) = (self.next_id, member.clone(), None);
                Follower { id, member, task }
            });
            self.followers.push(follower);
        }
        (old.iter().flat_map(|it| &it.task)).for_each(AbortHandle::abort);

        let names = |it: &Follower| (it.id, it.member.name.clone(), it.member.url.to_string());
        let (table, members) = (
            self.table(),
            Vec::from_iter(self.followers.iter().map(names)),
        );
        _ = (runtime.spawn(async move { table.lock().set_members(members) })).await;
        for Follower { id, member, task } in &mut self.followers {
            let follow = || follower::follow(*id, member.clone(), self.table.clone());
            task.get_or_insert_with(|| runtime.spawn(follow()).abort_handle());
        }
    }
}
