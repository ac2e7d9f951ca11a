//! Chooses and changes the XDP and tc hooks of one interface.

use std::io;

use floodwall_classifier::VrfScope;

use super::fallback::{Fallback, try_xdp};
use super::netdev::{Netdev, is_gone};
use super::tc::TcHook;
use super::xdp::XdpLink;
use super::{Hook, InterfaceConfig, InterfaceStatus};
use crate::error::{Context, Error, Result};
use crate::maps::control::Control;
use crate::maps::grace::GraceWaiter;
use crate::maps::program::Program;
use crate::netlink::Netlink;
use crate::restart::{Lease, PinDir};

const MERGED_BENEATH: &str = "generic XDP takes the packets that GRO has merged beneath it for one, so lengths and limits are wrong: set hook = \"auto\"";

/// The resources that all interfaces share while their hooks change.
pub struct HookContext<'a> {
    pub netlink: &'a mut Netlink,
    pub lease: &'a mut Lease,
    pub control: &'a Control,
    pub program: &'a Program,
    pub grace: &'a GraceWaiter,
    /// Where links are pinned, if the filter lingers.
    pub pin_dir: Option<&'a PinDir>,
}

pub struct InterfaceHooks {
    pub device: Netdev,
    pub config: InterfaceConfig,
    xdp: Option<XdpLink>,
    tc: TcHook,
    /// What our program does at tc. It is `None` if `tc` is empty or still an earlier daemon's.
    tc_role: Option<TcRole>,
    /// The XDP mode that was last tried, so that it is not retried at every change.
    tried: Option<Hook>,
    fallback: Option<Fallback>,
    /// The other programs that see packets before our tc program does.
    ahead: Vec<String>,
    pub failure: Option<Error>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum TcRole {
    Alone,
    BehindXdp,
}

impl InterfaceHooks {
    pub fn new(device: Netdev) -> Self {
        Self::inherit(device, None, TcHook::default())
    }

    pub fn inherit(device: Netdev, xdp: Option<XdpLink>, tc: TcHook) -> Self {
        Self {
            device,
            config: InterfaceConfig::new("", Hook::Auto),
            xdp,
            tc,
            tc_role: None,
            tried: None,
            fallback: None,
            ahead: Vec::new(),
            failure: None,
        }
    }

    /// Forgets hooks that have disappeared. The interface may be a new one with the old index, or
    /// may have lost its qdiscs by moving to another namespace and back.
    pub fn refresh(&mut self, netlink: &mut Netlink, device: Netdev) -> Result<()> {
        (self.device, self.failure) = (device, None);
        if let Some(xdp) = &self.xdp
            && xdp.locate(&[device]).context("describe a hook")?.is_none()
        {
            self.tried = None;
            self.remove_xdp()?;
            self.device = device;
        }
        if self.tc.is_attached() {
            (self.tc.refresh(netlink, device.index)).context("list tc filters")?;
            if !self.tc.is_attached() {
                (self.tc_role, self.tried) = (None, None);
            }
        }
        Ok(())
    }

    pub fn has_own_xdp(&self) -> bool {
        self.xdp.as_ref().is_some_and(|xdp| !xdp.inherited)
    }

    pub fn has_own_tc(&self) -> bool {
        self.tc_role.is_some()
    }

    /// Returns whether tc still does work that our XDP hook should take over.
    pub fn must_narrow_tc(&self, steering: bool) -> bool {
        let is_narrow = steering && self.tc_role == Some(TcRole::BehindXdp);
        self.has_own_xdp() && self.tc.is_attached() && !is_narrow
    }

    pub fn waits_for_upper_device(&self) -> bool {
        matches!(self.fallback, Some(Fallback::Upper(_)))
    }

    /// Attaches the tc program, which steering needs whichever hook filters.
    pub fn steer(&mut self, cx: &mut HookContext<'_>) -> Result<()> {
        if self.has_own_tc() {
            return Ok(());
        }
        self.put_tc(cx, self.xdp.is_some())
    }

    /// Makes our tc program, if attached, do all the work as if there were no XDP.
    pub fn widen_tc(&mut self, cx: &mut HookContext<'_>) -> Result<()> {
        if !self.has_own_tc() {
            return Ok(());
        }
        self.put_tc(cx, false)
    }

    /// Moves to the best available hook. The kernel allows one XDP hook at a time, so tc filters
    /// alone while one replaces another.
    pub fn choose_hook(&mut self, cx: &mut HookContext<'_>, mirrors: bool) -> Result<()> {
        let behind_xdp = self.tc_role == Some(TcRole::BehindXdp) && self.xdp.is_some();
        self.publish_interface(cx.control, behind_xdp)?;
        match self.xdp_mode(mirrors) {
            Ok(mode) => self.use_xdp(cx, mode)?,
            Err(why) => {
                self.leave_xdp(cx)?;
                (self.tried, self.fallback) = (None, why);
            }
        }
        match &mut self.xdp {
            Some(xdp) => xdp.link.set_pinned(cx.pin_dir).context("pin a hook"),
            None => self.put_tc(cx, false),
        }
    }

    /// Reduces tc to steering, or removes it. Every packet bound for tc must have been through XDP.
    pub fn narrow_tc(&mut self, cx: &mut HookContext<'_>, steering: bool) -> Result<()> {
        if steering && self.has_own_tc() {
            return self.put_tc(cx, true);
        }
        self.tc_role = None;
        (self.tc.remove(cx.netlink, self.device.index)).context("remove a tc filter")
    }

    /// Moves our tc program from a tc filter to tcx, and notes what runs ahead of it.
    ///
    /// Both run for a moment, and each would mirror the other's copies without end. So while a rule
    /// mirrors, the program stays where it is.
    pub fn settle_tc(&mut self, cx: &mut HookContext<'_>, mirrors: bool) -> Result<()> {
        self.ahead.clear();
        if !self.has_own_tc() {
            return Ok(());
        }
        let index = self.device.index;
        if !mirrors {
            self.tc.try_tcx(index, cx.program.tc()?);
        }
        self.tc.set_pinned(cx.pin_dir).context("pin a hook")?;
        if self.tc.has_spare_filter() {
            cx.grace.wait()?;
            (self.tc.remove_filter(cx.netlink, index)).context("remove a tc filter")?;
        }
        if let (None, Some((_, id))) = (&self.xdp, self.device.xdp)
            && !matches!(self.fallback, Some(Fallback::Taken))
        {
            self.ahead.push(format!("XDP program {id}"));
        }
        let at_tc = self.tc.ahead(cx.netlink, index);
        self.ahead.extend(at_tc.context("list tc filters")?);
        Ok(())
    }

    pub fn switch_to(&mut self, netlink: &mut Netlink, program: &Program) -> Result<()> {
        if self.has_own_tc() {
            match self.tc.put(netlink, self.device.index, program.tc()?) {
                Err(error) if !is_gone(&error) => return Err(self.tc_error(error)),
                _ => {}
            }
        }
        let xdp = self.xdp.as_mut();
        (xdp.map_or(Ok(()), |xdp| xdp.switch_to(program.xdp()))).context("swap the filter")
    }

    pub fn release(mut self, netlink: &mut Netlink) -> Result<()> {
        let xdp = self.remove_xdp();
        (self
            .tc
            .remove(netlink, self.device.index)
            .context("remove a tc filter"))
        .and(xdp)
    }

    /// Takes the error, if any, that keeps the interface from being filtered as configured.
    pub fn take_fatal_error(&mut self) -> Option<Error> {
        match &self.fallback {
            Some(Fallback::Refused { reason, .. }) if self.config.hook == Hook::Xdp => Some(
                Error::NoNativeHook(self.config.name.clone(), reason.clone()),
            ),
            _ => self.failure.take(),
        }
    }

    pub fn status(&self) -> InterfaceStatus {
        let xdp = self.xdp.as_ref().filter(|xdp| !xdp.inherited);
        let hook = (xdp.map(|xdp| xdp.mode)).or(self.has_own_tc().then_some(Hook::Tc));
        let sees_merged = hook == Some(Hook::XdpGeneric) && self.device.is_stacked;
        let ahead = match &self.ahead[..] {
            [] => None,
            [one] => Some(format!("{one} sees its packets first")),
            several => Some(format!("{} see its packets first", several.join(" and "))),
        };
        let problems: Vec<String> = match &self.failure {
            Some(failure) => vec![failure.to_string()],
            None => (self.fallback.iter().map(Fallback::to_string))
                .chain(sees_merged.then(|| MERGED_BENEATH.into()))
                .chain(ahead)
                .collect(),
        };
        InterfaceStatus {
            name: self.config.name.clone(),
            index: Some(self.device.index),
            mtu: Some(self.device.mtu),
            hook,
            problem: (!problems.is_empty()).then(|| problems.join("; ")),
        }
    }

    /// Returns the XDP mode to try, or else why the interface gets tc if it did not ask for that.
    ///
    /// Generic XDP is never a fallback, as it cannot undo GRO. A mirror's copy re-enters the
    /// interface after native XDP but before generic XDP, which would filter it again.
    fn xdp_mode(&self, mirrors: bool) -> Result<Hook, Option<Fallback>> {
        match self.config.hook {
            Hook::Tc => Err(None),
            _ if self.device.is_raw_ip => Err(Some(Fallback::RawIp)),
            Hook::XdpGeneric if mirrors => Err(Some(Fallback::Mirrors)),
            Hook::XdpGeneric => Ok(Hook::XdpGeneric),
            Hook::Auto | Hook::Xdp if self.is_native_unsafe() => Err(Some(Fallback::Bond)),
            Hook::Auto | Hook::Xdp => Ok(Hook::Xdp),
        }
    }

    /// Returns whether native XDP would enforce the wrong rules: on a bond it sees only the index
    /// of a bonded port, and so would miss the bond's VRF, groups or observe setting.
    fn is_native_unsafe(&self) -> bool {
        let config = &self.config;
        self.device.is_bond
            && (config.observes || config.scope != VrfScope::GLOBAL || config.is_in_group())
    }

    /// Puts our program on the XDP hook in this mode, or records why that is not possible.
    fn use_xdp(&mut self, cx: &mut HookContext<'_>, mode: Hook) -> Result<()> {
        let may_work_now =
            (self.fallback.as_ref()).is_some_and(|why| why.may_be_over(&self.device));
        if self.tried == Some(mode) && !may_work_now {
            return Ok(());
        }
        let is_kept =
            |xdp: &mut XdpLink| xdp.mode == mode && xdp.switch_to(cx.program.xdp()).is_ok();
        if self.xdp.as_mut().is_some_and(is_kept) {
            self.fallback = None;
        } else {
            self.leave_xdp(cx)?;
            (self.xdp, self.fallback) =
                match try_xdp(cx.netlink, cx.program.xdp(), &self.device, mode)? {
                    Ok(xdp) => (Some(xdp), None),
                    Err(why) => (None, Some(why)),
                };
        }
        self.tried = Some(mode);
        Ok(())
    }

    /// Removes our XDP hook, if there is one, once tc does all the work.
    fn leave_xdp(&mut self, cx: &mut HookContext<'_>) -> Result<()> {
        if self.xdp.is_some()
            && let Err(error) = self.put_tc(cx, false)
        {
            // Keep the wrong hook rather than leave packets unfiltered.
            self.switch_to(cx.netlink, cx.program)?;
            return Err(error);
        }
        self.remove_xdp()
    }

    fn put_tc(&mut self, cx: &mut HookContext<'_>, behind_xdp: bool) -> Result<()> {
        self.publish_interface(cx.control, behind_xdp)?;
        if !self.has_own_tc() {
            cx.lease.start()?;
            (self.tc.put(cx.netlink, self.device.index, cx.program.tc()?))
                .map_err(|error| self.tc_error(error))?;
        }
        self.tc_role = Some(match behind_xdp {
            true => TcRole::BehindXdp,
            false => TcRole::Alone,
        });
        self.tc.set_pinned(cx.pin_dir).context("pin a hook")
    }

    fn publish_interface(&self, control: &Control, behind_xdp: bool) -> Result<()> {
        if self.device.is_unsupported {
            return Err(Error::UnsupportedLinkType(self.config.name.clone()));
        }
        let (scope, member, observes) =
            (self.config.scope, self.config.member, self.config.observes);
        let (index, is_raw_ip) = (self.device.index, self.device.is_raw_ip);
        control.set_interface(index, scope, member, observes, is_raw_ip, behind_xdp)
    }

    fn remove_xdp(&mut self) -> Result<()> {
        let Some(xdp) = self.xdp.take() else {
            return Ok(());
        };
        self.device.xdp = None;
        xdp.link.remove().context("remove an XDP hook")
    }

    fn tc_error(&self, error: io::Error) -> Error {
        Error::NoTcHook(self.config.name.clone(), error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bond_that_observes_or_is_in_a_vrf_is_kept_from_native_xdp() {
        let mode = |is_bond, observes, scope, mirrors| {
            let mut hooks = InterfaceHooks::new(Netdev {
                is_bond,
                ..Netdev::default()
            });
            (hooks.config.observes, hooks.config.scope) = (observes, scope);
            hooks.xdp_mode(mirrors).ok()
        };
        let vrf = VrfScope::vrf(0).unwrap();
        assert_eq!(mode(true, false, VrfScope::GLOBAL, false), Some(Hook::Xdp));
        assert_eq!(mode(false, true, vrf, false), Some(Hook::Xdp));
        assert_eq!(mode(true, true, VrfScope::GLOBAL, false), None);
        assert_eq!(mode(true, false, vrf, false), None);
        assert_eq!(mode(true, false, vrf, true), None);
    }
}
