//! Keeps the hooks of all interfaces in line with the configuration.
//!
//! A hook stops doing part of the work only after another has started doing it. In that moment a
//! packet may be counted twice, but none goes unfiltered, unmarked or unsteered.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use super::interface::{Port, Tools, leftovers};
use super::link::Link;
use super::{InterfaceConfig, InterfaceStatus};
use crate::error::{Context, Error};
use crate::maps::control::Control;
use crate::maps::grace::Grace;
use crate::maps::program::Program;
use crate::netlink::Netlink;
use crate::restart::{Claim, Lease};

/// Whether any rule steers (redirects or mirrors), which only the tc program can do.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Steering {
    pub redirects: bool,
    pub mirrors: bool,
}

/// The hooks of all interfaces. On drop they linger if they are pinned or still an earlier
/// daemon's, and are removed otherwise.
pub struct Hooks {
    pub wanted: Vec<InterfaceConfig>,
    pub statuses: Vec<InterfaceStatus>,
    ports: BTreeMap<u32, Port>,
    marks_left_to_tc: bool,
    netlink: Netlink,
    control: Control,
    grace: Grace,
    lease: Lease,
    claim: Claim,
}

impl Hooks {
    /// Adopts the hooks that an earlier daemon left, which run unchanged until `start`.
    pub fn new(
        claim: Claim,
        wanted: Vec<InterfaceConfig>,
        control: Control,
    ) -> Result<Self, Error> {
        let mut netlink = Netlink::open().context("open a netlink socket")?;
        for interface in wanted.iter().filter(|_| !claim.is_taking_over()) {
            Link::named(&mut netlink, &interface.name)?
                .ok_or_else(|| Error::NoInterface(interface.name.clone()))?;
        }
        Ok(Self {
            wanted,
            statuses: Vec::new(),
            ports: leftovers(&mut netlink, claim.folder())?,
            marks_left_to_tc: false,
            netlink,
            grace: Grace::new(Grace::make_maps()?),
            lease: Lease::new(control.clone(), claim.linger()),
            control,
            claim,
        })
    }

    pub fn claim(&self) -> &Claim {
        &self.claim
    }

    /// Does the first `sync`. Any interface's failure is fatal, unless this is a takeover.
    pub fn start(&mut self, program: &Program, steering: Steering) -> Result<(), Error> {
        if let Some(folder) = self.claim.pins() {
            self.lease.publish(folder)?;
        }
        self.arrange(program, steering)?;
        if !self.claim.is_taking_over()
            && let Some(objection) = self.ports.values_mut().find_map(Port::take_objection)
        {
            return self.remove().and(Err(objection));
        }
        self.claim.end_takeover();
        self.claim.clear_unless_lingering()
    }

    /// Brings the hooks in line with the configuration. A failure on one interface goes in its
    /// status, and is retried at the next call.
    pub fn arrange(&mut self, program: &Program, steering: Steering) -> Result<(), Error> {
        let unwanted = self.look()?;
        let arranged = self.move_hooks(program, steering);
        // Old hooks go last, since their traffic may be what the new hooks are meant to see.
        self.release(unwanted).and(arranged)
    }

    /// Takes the error of an interface that cannot steer, if there is one.
    pub fn take_steering_failure(&mut self) -> Option<Error> {
        self.ports.values_mut().find_map(|port| port.failure.take())
    }

    /// Updates the statuses, and logs those that changed.
    pub fn report(&mut self) {
        let before = std::mem::take(&mut self.statuses);
        for InterfaceConfig { name, .. } in &self.wanted {
            let port = self.ports.values().find(|port| port.wanted.name == *name);
            let status = port.map(Port::status).unwrap_or_else(|| InterfaceStatus {
                name: name.clone(),
                problem: Some(match Link::named(&mut self.netlink, name) {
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
    pub fn switch_to(&mut self, program: &Program) -> Result<(), Error> {
        (self.ports.values_mut()).try_for_each(|port| port.switch_to(&mut self.netlink, program))
    }

    /// Removes every hook and pin.
    pub fn remove(&mut self) -> Result<(), Error> {
        self.claim.stop_lingering();
        let ports = std::mem::take(&mut self.ports);
        self.release(ports).and(self.claim.clear_unless_lingering())
    }

    /// Looks up the configured names, and removes and returns the interfaces no longer named.
    fn look(&mut self) -> Result<BTreeMap<u32, Port>, Error> {
        let mut named = Vec::new();
        for wanted in &self.wanted {
            if let Some(link) = Link::named(&mut self.netlink, &wanted.name)?
                && !named.contains(&link.index)
            {
                let port = self.ports.entry(link.index);
                let port = port.or_insert_with(|| Port::new(link));
                port.wanted = wanted.clone();
                port.refresh(&mut self.netlink, link)?;
                named.push(link.index);
            }
        }
        let unwanted = self.ports.extract_if(.., |index, _| !named.contains(index));
        Ok(unwanted.collect())
    }

    fn move_hooks(&mut self, program: &Program, steering: Steering) -> Result<(), Error> {
        let steers = steering.redirects || steering.mirrors;
        if steers {
            // An earlier daemon's XDP program may rely on tc to set the DSCP, so ours must do so.
            if !self.ports.values().any(Port::has_own_xdp) {
                self.leave_marks_to_tc(true);
            }
            self.each(program, Port::steer);
        }
        let tc_everywhere = steers && self.ports.values().all(Port::has_own_tc);
        if self.marks_left_to_tc && !tc_everywhere {
            // Otherwise neither hook would set the DSCP of a packet that is between the two.
            self.each(program, Port::widen_tc);
            self.grace.wait()?;
        }
        self.leave_marks_to_tc(tc_everywhere);
        self.each(program, |port, tools| port.settle(tools, steering.mirrors));
        if (self.ports.values()).any(|port| port.has_tc_to_relieve(steers)) {
            self.grace.wait()?;
            self.each(program, |port, tools| {
                match port.has_tc_to_relieve(steers) {
                    true => port.relieve_tc(tools, steers),
                    false => Ok(()),
                }
            });
        }
        Ok(())
    }

    fn each(
        &mut self,
        program: &Program,
        step: impl Fn(&mut Port, &mut Tools<'_>) -> Result<(), Error>,
    ) {
        let mut tools = Tools {
            netlink: &mut self.netlink,
            lease: &mut self.lease,
            control: &self.control,
            program,
            folder: self.claim.pins(),
        };
        for port in self.ports.values_mut() {
            if let Err(error) = step(port, &mut tools) {
                port.failure.get_or_insert(error);
            }
        }
    }

    fn leave_marks_to_tc(&mut self, leave: bool) {
        self.control.leave_marks_to_tc(leave);
        self.marks_left_to_tc = leave;
    }

    fn release(&mut self, ports: BTreeMap<u32, Port>) -> Result<(), Error> {
        let mut result = Ok(());
        for (index, port) in ports {
            let released = port.release(&mut self.netlink);
            result = result.and(released.and_then(|()| self.control.remove_interface(index)));
        }
        result
    }
}

impl Drop for Hooks {
    fn drop(&mut self) {
        if self.claim.pins().is_none()
            && !self.claim.is_taking_over()
            && let Err(error) = self.remove()
        {
            warn!("cannot remove the filter: {error}");
        }
    }
}
