//! Taking over from an earlier daemon, and leaving the kernel to the next.

use std::time::{Duration, Instant};

use floodwall_dataplane::{
    Error, Filter, InheritedRule, InheritedState, InterfaceConfig, InterfaceStatus, NamespaceLock,
    NetlinkChanges, NetlinkWatcher, PrivilegedHelper, RedirectClient, detach_leftovers,
    remove_all_routes,
};
use floodwall_flowspec::{ComponentSet, Nlri, ParseOptions};
use foldhash::HashMap;
use serde::Serialize;
use tracing::{info, warn};

use super::{Abilities, Audience, Enforcer, Guard, Observers, Steering, Vrfs};
use crate::config::Config;
use crate::model::LogLimit;

/// How long before an unreadable filter lapses ours takes its place, as we look only once a second.
const MARGIN: Duration = Duration::from_secs(2);

/// The right to filter here, and what an earlier daemon left. Dropping it disturbs nothing.
pub struct Estate {
    warden: PrivilegedHelper,
    linger: Duration,
    inheritance: InheritedState,
    abilities: Abilities,
}

/// What is left of an earlier daemon.
#[derive(Default)]
pub struct Succession {
    /// Its rules that nobody has announced again, and when each goes.
    rules: HashMap<Nlri, Instant>,
    /// Nothing in `rules` goes before this.
    next_due: Option<Instant>,
    /// When all of it has gone at the latest; `None` once it has.
    until: Option<Instant>,
    /// The interfaces to attach to, while the hooks are left to a filter whose rules cannot be read.
    held_up: Option<Vec<InterfaceConfig>>,
    /// Whether our own filter will outlive us.
    lingers: bool,
}

/// What [`detach`] removed.
#[derive(Serialize)]
pub struct Detached {
    /// The interfaces that the filter was taken off.
    pub interfaces: usize,
    /// The routes and policy routing rules of redirects.
    pub routes: usize,
}

/// Removes all that daemons have left in this network namespace, unless one is running.
pub fn detach(config: &Config) -> Result<Detached, Error> {
    let claim = NamespaceLock::take(Duration::ZERO)?;
    let interfaces = detach_leftovers(&claim)?;
    let routes = remove_all_routes(config.route_settings())?;
    Ok(Detached { interfaces, routes })
}

impl Estate {
    /// With no interface in `config` there is none, nor a `warden`, and the kernel is left alone.
    pub fn claim(config: &Config, warden: Option<PrivilegedHelper>) -> Result<Option<Self>, Error> {
        let Some((abilities, warden)) = Abilities::of(config).zip(warden) else {
            return Ok(None);
        };
        let (linger, inheritance) = warden.lock(&ParseOptions {
            declared: config.vocabulary().codes(),
            ..ParseOptions::default()
        })?;
        Ok(Some(Self {
            warden,
            linger,
            inheritance,
            abilities,
        }))
    }

    /// Whether an earlier daemon's filter is still at work.
    pub fn is_filtering(&self) -> bool {
        !matches!(self.inheritance, InheritedState::None)
    }
}

impl Enforcer {
    /// Puts the filter on its interfaces, with the guard and the inherited rules in it already.
    ///
    /// `wake` is called when the host has changed, and asks for a [`commit`](Self::commit).
    pub fn start(
        config: &Config,
        estate: Estate,
        wake: impl Fn() + Send + 'static,
    ) -> anyhow::Result<Self> {
        let Estate {
            warden,
            linger,
            inheritance,
            abilities,
        } = estate;
        let mut enforcer = Self::load(config, warden, abilities, NetlinkWatcher::start(wake)?)?;
        enforcer.guard.follow(&mut enforcer.filter)?;
        enforcer.succession.lingers = !linger.is_zero();
        enforcer.succession.held_up = Some(enforcer.vrfs.interfaces(config));
        match inheritance {
            InheritedState::None => {}
            InheritedState::Rules(rules) => enforcer.inherit(rules),
            InheritedState::Unreadable { until } => {
                enforcer.succession.until = until.checked_sub(MARGIN).or(Some(until));
                return Ok(enforcer);
            }
        }
        enforcer.attach()?;
        if enforcer.succession.until.is_none() {
            enforcer.remove_leftovers();
        }
        Ok(enforcer)
    }

    /// Does away with what is left of the earlier daemon, once the neighbours have `sent_all` their
    /// rules or the time is up.
    pub fn succeed(&mut self, sent_all: impl FnOnce() -> bool) -> Result<(), Error> {
        let is_over = |until: &mut Instant| *until <= Instant::now() || sent_all();
        if self.succession.until.take_if(is_over).is_none() {
            return Ok(());
        }
        let stale = std::mem::take(&mut self.succession.rules);
        stale.keys().for_each(|nlri| self.disinherit(nlri));
        self.attach()?;
        self.remove_leftovers();
        info!(
            "the takeover is complete; inherited rules that were not announced again, and have gone: {}",
            stale.len()
        );
        Ok(())
    }

    /// How many rules are there only because an earlier daemon had them, and until when at the latest.
    pub fn inherited(&self) -> Option<(usize, Instant)> {
        Some((self.succession.rules.len(), self.succession.until?))
    }

    /// Removes the filter and its routes, unless they `may_linger` and can.
    pub fn close(mut self, may_linger: bool) -> Result<(), Error> {
        if may_linger && (self.succession.lingers || self.succession.is_held_up()) {
            self.filter.commit()?;
            info!("the filter lingers, for the next daemon to take over");
            return Ok(());
        }
        // The claim goes with the hooks, and a successor's routes must not be taken for ours.
        let routes = self.steering.routes.remove_all();
        self.filter.detach().and(routes)
    }

    fn load(
        config: &Config,
        warden: PrivilegedHelper,
        abilities: Abilities,
        watcher: NetlinkWatcher,
    ) -> Result<Self, Error> {
        Ok(Self {
            filter: Filter::load_with_helper(warden.clone())?,
            abilities,
            redeclared: ComponentSet::default(),
            vrfs: Vrfs::default().followed_by(config),
            guard: Guard::new(config),
            steering: Steering::new(RedirectClient::new(warden)),
            tracked: HashMap::default(),
            waiting: HashMap::default(),
            succession: Succession::default(),
            deferred: HashMap::default(),
            observers: Observers::of(config),
            audience: Audience::default(),
            watcher,
            unfollowed: NetlinkChanges::default(),
            quiet_ticks: 0,
            log: LogLimit::default(),
        })
    }

    fn inherit(&mut self, rules: Vec<InheritedRule>) {
        for InheritedRule { rule, until } in rules {
            // Actions that interfere were enforced only if they were to be picked from.
            if let Ok(actions) = rule.attributes.resolved_actions() {
                self.filter
                    .record(&rule.nlri, &rule.attributes, Some(until));
                // One that cannot be enforced yet waits like any other.
                let _ = self.take_on(&rule.nlri, &rule.attributes, &actions, false);
                self.succession.rules.insert(rule.nlri, until);
            }
        }
        let succession = &mut self.succession;
        succession.next_due = succession.rules.values().copied().min();
        succession.until = succession.rules.values().copied().max();
        info!(
            "taking over a filter; rules inherited: {}, unenforced among them: {}",
            succession.rules.len(),
            self.waiting.len()
        );
    }

    /// Commits, and takes the hooks if they are not ours yet.
    fn attach(&mut self) -> Result<(), Error> {
        self.filter.commit()?;
        (self.succession.held_up.take()).map_or(Ok(()), |wanted| self.filter.attach(wanted))
    }

    fn remove_leftovers(&mut self) {
        if let Err(error) = self.steering.routes.remove_leftovers() {
            warn!("cannot remove an earlier daemon's routes: {error}");
        }
    }
}

impl Succession {
    /// Notes that a rule no longer rests on the inheritance.
    pub fn supersede(&mut self, nlri: &Nlri) {
        if !self.rules.is_empty() {
            self.rules.remove(nlri);
        }
    }

    /// Whether a rule is in the filter only because it was inherited.
    pub fn has(&self, nlri: &Nlri) -> bool {
        self.rules.contains_key(nlri)
    }

    /// The rules whose time is up ahead of the rest, as they were inherited more than once.
    pub fn take_expired(&mut self, now: Instant) -> Vec<Nlri> {
        if self.next_due.is_none_or(|due| now < due) || self.until.is_none_or(|end| end <= now) {
            return Vec::new();
        }
        let expired = self.rules.extract_if(|_, until| *until <= now);
        let expired = expired.map(|(nlri, _)| nlri).collect();
        self.next_due = self.rules.values().copied().min();
        expired
    }

    /// Whether the hooks are still the earlier daemon's.
    pub fn is_held_up(&self) -> bool {
        self.held_up.is_some()
    }

    /// Changes the interfaces to attach to, if that is still to come.
    pub fn want(&mut self, interfaces: &[InterfaceConfig]) {
        if let Some(wanted) = &mut self.held_up {
            *wanted = interfaces.into();
        }
    }

    /// How the interfaces stand, if attaching to them is still to come.
    pub fn awaited_interfaces(&self) -> Option<Vec<InterfaceStatus>> {
        let status = |wanted: &InterfaceConfig| InterfaceStatus {
            name: wanted.name.clone(),
            problem: Some("it is left to an earlier daemon's filter for now".into()),
            ..InterfaceStatus::default()
        };
        Some(self.held_up.as_ref()?.iter().map(status).collect())
    }
}
