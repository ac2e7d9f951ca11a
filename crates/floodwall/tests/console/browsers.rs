//! Lends browsers to tests, since one takes longer to start than most tests take to run.

use std::ops::Deref;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use floodwall_testkit::e2e::browser::Browser;

use crate::flood::FloodLink;

/// Bounds the memory on a machine that runs many tests at once.
const MAX_BROWSERS: usize = 4;

static POOL: Mutex<Pool> = Mutex::new(Pool {
    idle: Vec::new(),
    lent: 0,
    waiting: 0,
});
static RETURNED: Condvar = Condvar::new();

struct Pool {
    idle: Vec<Host>,
    lent: usize,
    waiting: usize,
}

/// A network namespace with a browser and a veth.
pub struct Host {
    pub browser: Browser,
    pub link: FloodLink,
}

/// A [`Host`] that one test has to itself. The last test to return one closes them all.
pub struct LentHost(Option<Host>);

impl LentHost {
    /// Moves this thread to an idle host, or else makes a host of its namespace, which must be new.
    pub fn enter() -> Self {
        let mut pool = lock_pool();
        pool.waiting += 1;
        let is_full = |pool: &mut Pool| pool.lent == MAX_BROWSERS;
        pool = (RETURNED.wait_while(pool, is_full)).unwrap_or_else(PoisonError::into_inner);
        pool.waiting -= 1;
        pool.lent += 1;
        let mut lent = Self(pool.idle.pop());
        drop(pool);
        let host = lent.0.get_or_insert_with(|| Host {
            link: FloodLink::create(),
            browser: Browser::start(),
        });
        host.link.enter();
        lent
    }
}

impl Deref for LentHost {
    type Target = Host;

    fn deref(&self) -> &Host {
        self.0.as_ref().unwrap()
    }
}

impl Drop for LentHost {
    fn drop(&mut self) {
        let mut pool = lock_pool();
        pool.lent -= 1;
        pool.idle.extend(self.0.take());
        if pool.lent + pool.waiting == 0 {
            pool.idle.clear();
        }
        RETURNED.notify_one();
    }
}

fn lock_pool() -> MutexGuard<'static, Pool> {
    POOL.lock().unwrap_or_else(PoisonError::into_inner)
}
