//! Keeps the hooks of all interfaces in line with the configuration.
//!
//! A hook stops doing part of the work only after another has started doing it. In that moment a
//! packet may be counted twice, but none goes unfiltered, unmarked or unsteered.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use super::interface::{HookContext, InterfaceHooks};
use super::leftovers::find_leftovers;
use super::netdev::Netdev;
use super::{InterfaceConfig, InterfaceStatus};
use crate::error::{Context, Error, Result};
use crate::maps::control::Control;
use crate::maps::grace::GraceWaiter;
use crate::maps::program::Program;
use crate::netlink::Netlink;
use crate::restart::{Lease, NamespaceLock};

/// Whether any rule steers (redirects or mirrors), which only the tc program can do.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct SteeringNeeds {
    pub redirects: bool,
    pub mirrors: bool,
}

/// The hooks of all interfaces. On drop they linger if they are pinned or still an earlier
/// daemon's, and are removed otherwise.
pub struct HookManager {
    pub configs: Vec<InterfaceConfig>,
    pub statuses: Vec<InterfaceStatus>,
    hooks: BTreeMap<u32, InterfaceHooks>,
    marks_left_to_tc: bool,
    netlink: Netlink,
    control: Control,
    grace: GraceWaiter,
    lease: Lease,
    lock: NamespaceLock,
}

impl HookManager {
    /// Adopts the hooks that an earlier daemon left, which run unchanged until `start`.
    pub fn new(
        lock: NamespaceLock,
        configs: Vec<InterfaceConfig>,
        control: Control,
    ) -> Result<Self> {
        let mut netlink = Netlink::open().context("open a netlink socket")?;
        for interface in configs.iter().filter(|_| !lock.is_taking_over()) {
            Netdev::named(&mut netlink, &interface.name)?
                .ok_or_else(|| Error::NoInterface(interface.name.clone()))?;
        }
        Ok(Self {
            configs,
            statuses: Vec::new(),
            hooks: find_leftovers(&mut netlink, lock.pin_dir())?,
            marks_left_to_tc: false,
            netlink,
            grace: GraceWaiter::new(GraceWaiter::create_maps()?),
            lease: Lease::new(control.clone(), lock.linger()),
            control,
            lock,
        })
    }

    pub fn lock(&self) -> &NamespaceLock {
        &self.lock
    }

    /// Does the first `sync`. Any interface's failure is fatal, unless this is a takeover.
    pub fn start(&mut self, program: &Program, steering: SteeringNeeds) -> Result<()> {
        if let Some(pin_dir) = self.lock.pins() {
            self.lease.publish(pin_dir)?;
        }
        self.sync(program, steering)?;
        if !self.lock.is_taking_over()
            && let Some(error) = self
                .hooks
                .values_mut()
                .find_map(|each| each.take_fatal_error())
        {
            return self.remove().and(Err(error));
        }
        self.lock.end_takeover();
        self.lock.clear_unless_lingering()
    }

    /// Brings the hooks in line with the configuration. A failure on one interface goes in its
    /// status, and is retried at the next call.
    pub fn sync(&mut self, program: &Program, steering: SteeringNeeds) -> Result<()> {
        let unwanted = self.resolve_names()?;
        let synced = self.move_hooks(program, steering);
        // Old hooks go last, since their traffic may be what the new hooks are meant to see.
        self.release(unwanted).and(synced)?;
        // The XDP program on an upper device may have been one of ours, and have just left.
        if (self.hooks.values()).any(InterfaceHooks::waits_for_upper_device) {
            self.move_hooks(program, steering)?;
        }
        self.for_each(program, |each, cx| each.settle_tc(cx, steering.mirrors));
        Ok(())
    }

    /// Takes the error of an interface that cannot steer, if there is one.
    pub fn take_steering_failure(&mut self) -> Option<Error> {
        self.hooks.values_mut().find_map(|each| each.failure.take())
    }

    /// Updates the statuses, and logs those that changed.
    pub fn update_statuses(&mut self) {
        let before = std::mem::take(&mut self.statuses);
        for InterfaceConfig { name, .. } in &self.configs {
            let found = self.hooks.values().find(|each| each.config.name == *name);
            let status = found.map(InterfaceHooks::status);
            let status = status.unwrap_or_else(|| InterfaceStatus {
                name: name.clone(),
                problem: Some(match Netdev::named(&mut self.netlink, name) {
                    Ok(Some(_)) => "it is configured under another of its names too".into(),
                    _ => "there is no such interface: it is filtered once it appears".into(),
                }),
                ..InterfaceStatus::default()
            });
            let old = before.iter().find(|old| old.name == *name);
            if let Some(problem) = &status.problem
                && old.is_none_or(|old| old.problem != status.problem)
            {
                warn!("interface {name:?}: {problem}");
            }
            if let Some(hook) = status.hook
                && old.is_none_or(|old| (old.index, old.hook) != (status.index, status.hook))
            {
                info!("filtering {} with {hook}", name.escape_debug());
            }
            self.statuses.push(status);
        }
    }

    /// Swaps the program on every hook.
    pub fn switch_to(&mut self, program: &Program) -> Result<()> {
        (self.hooks.values_mut()).try_for_each(|each| each.switch_to(&mut self.netlink, program))
    }

    /// Removes every hook and pin.
    pub fn remove(&mut self) -> Result<()> {
        self.lock.stop_lingering();
        let hooks = std::mem::take(&mut self.hooks);
        self.release(hooks).and(self.lock.clear_unless_lingering())
    }

    /// Looks up the configured names, and removes and returns the interfaces no longer named.
    fn resolve_names(&mut self) -> Result<BTreeMap<u32, InterfaceHooks>> {
        let mut named = Vec::new();
        for config in &self.configs {
            if let Some(device) = Netdev::named(&mut self.netlink, &config.name)?
                && !named.contains(&device.index)
            {
                let each = self.hooks.entry(device.index);
                let each = each.or_insert_with(|| InterfaceHooks::new(device));
                each.config = config.clone();
                each.refresh(&mut self.netlink, device)?;
                named.push(device.index);
            }
        }
        let unwanted = self.hooks.extract_if(.., |index, _| !named.contains(index));
        Ok(unwanted.collect())
    }

    fn move_hooks(&mut self, program: &Program, steering: SteeringNeeds) -> Result<()> {
        let steers = steering.redirects || steering.mirrors;
        if steers {
            // An earlier daemon's XDP program may rely on tc to set the DSCP, so ours must do so.
            if !self.hooks.values().any(InterfaceHooks::has_own_xdp) {
                self.leave_marks_to_tc(true);
            }
            self.for_each(program, InterfaceHooks::steer);
        }
        let tc_everywhere = steers && self.hooks.values().all(InterfaceHooks::has_own_tc);
        if self.marks_left_to_tc && !tc_everywhere {
            // Otherwise neither hook would set the DSCP of a packet that is between the two.
            self.for_each(program, InterfaceHooks::widen_tc);
            self.grace.wait()?;
        }
        self.leave_marks_to_tc(tc_everywhere);
        self.for_each(program, |each, cx| each.choose_hook(cx, steering.mirrors));
        if (self.hooks.values()).any(|each| each.must_narrow_tc(steers)) {
            self.grace.wait()?;
            self.for_each(program, |each, cx| match each.must_narrow_tc(steers) {
                true => each.narrow_tc(cx, steers),
                false => Ok(()),
            });
        }
        Ok(())
    }

    fn for_each(
        &mut self,
        program: &Program,
        step: impl Fn(&mut InterfaceHooks, &mut HookContext<'_>) -> Result<()>,
    ) {
        let mut cx = HookContext {
            netlink: &mut self.netlink,
            lease: &mut self.lease,
            control: &self.control,
            program,
            grace: &self.grace,
            pin_dir: self.lock.pins(),
        };
        for each in self.hooks.values_mut() {
            if let Err(error) = step(each, &mut cx) {
                each.failure.get_or_insert(error);
            }
        }
    }

    fn leave_marks_to_tc(&mut self, leave: bool) {
        self.control.leave_marks_to_tc(leave);
        self.marks_left_to_tc = leave;
    }

    fn release(&mut self, hooks: BTreeMap<u32, InterfaceHooks>) -> Result<()> {
        let mut result = Ok(());
        for (index, each) in hooks {
            let released = each.release(&mut self.netlink);
            result = result.and(released.and_then(|()| self.control.remove_interface(index)));
        }
        result
    }
}

impl Drop for HookManager {
    fn drop(&mut self) {
        if self.lock.pins().is_none()
            && !self.lock.is_taking_over()
            && let Err(error) = self.remove()
        {
            warn!("cannot remove the filter: {error}");
        }
    }
}
