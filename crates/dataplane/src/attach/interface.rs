//! Chooses and changes the XDP and tc hooks of one interface.

use std::collections::BTreeMap;
use std::{fmt, io};

use floodwall_classifier::VrfScope;

use super::netdev::{Netdev, is_gone};
use super::tc::TcFilter;
use super::xdp::{XdpLink, is_taken};
use super::{Hook, InterfaceConfig, InterfaceStatus};
use crate::error::{Context, Error, Result};
use crate::maps::control::Control;
use crate::maps::program::Program;
use crate::netlink::Netlink;
use crate::restart::{Lease, NamespaceLock, PinDir, remove_pins};

/// The resources that all interfaces share while their hooks change.
pub struct HookContext<'a> {
    pub netlink: &'a mut Netlink,
    pub lease: &'a mut Lease,
    pub control: &'a Control,
    pub program: &'a Program,
    /// Where XDP links are pinned, if the filter lingers.
    pub pin_dir: Option<&'a PinDir>,
}

pub struct InterfaceHooks {
    pub device: Netdev,
    pub config: InterfaceConfig,
    xdp: Option<XdpLink>,
    tc: TcState,
    /// The XDP modes that were last tried, so that they are not retried at every change.
    tried: Option<&'static [Hook]>,
    fallback: Option<Fallback>,
    pub failure: Option<Error>,
}

#[derive(Clone, Copy)]
enum TcState {
    Absent,
    /// The tc filter still runs an earlier daemon's program.
    Inherited,
    Ours {
        filter: TcFilter,
        behind_xdp: bool,
    },
}

/// Why an interface does not have the hook that it prefers.
enum Fallback {
    RawIp,
    Bond,
    Taken,
    Mirrors,
    NoNative(io::Error),
    NoXdp(io::Error),
}

impl fmt::Display for Fallback {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::RawIp => f.write_str("it has no Ethernet header, which XDP needs: using tc"),
            Self::Bond => f.write_str(
                "native XDP cannot tell that a bond observes or is in a VRF: using generic XDP, which is slower",
            ),
            Self::Taken => f.write_str("another program has its XDP hook: using tc"),
            Self::Mirrors => f.write_str(
                "generic XDP would filter a mirror's copies again: using tc while a rule mirrors",
            ),
            Self::NoNative(error) => write!(
                f,
                "its driver refuses native XDP ({error}): falling back to generic XDP, which is slower"
            ),
            Self::NoXdp(error) => write!(f, "the kernel refuses XDP on it ({error}): using tc"),
        }
    }
}

impl InterfaceHooks {
    pub fn new(device: Netdev) -> Self {
        Self {
            device,
            config: InterfaceConfig::new("", Hook::Auto),
            xdp: None,
            tc: TcState::Absent,
            tried: None,
            fallback: None,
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
        }
        if !matches!(self.tc, TcState::Absent)
            && (TcFilter::find(netlink, device.index).context("list tc filters")?).is_none()
        {
            (self.tc, self.tried) = (TcState::Absent, None);
        }
        Ok(())
    }

    pub fn has_own_xdp(&self) -> bool {
        self.xdp.as_ref().is_some_and(|xdp| !xdp.inherited)
    }

    pub fn has_own_tc(&self) -> bool {
        matches!(self.tc, TcState::Ours { .. })
    }

    /// Returns whether tc still does work that our XDP hook should take over.
    pub fn must_narrow_tc(&self, steering: bool) -> bool {
        self.has_own_xdp()
            && match self.tc {
                TcState::Absent => false,
                TcState::Inherited => true,
                TcState::Ours { behind_xdp, .. } => !(steering && behind_xdp),
            }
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
        let behind_xdp = matches!(self.tc, TcState::Ours { behind_xdp, .. } if behind_xdp);
        self.publish_interface(cx.control, behind_xdp && self.xdp.is_some())?;
        let modes = self.modes(mirrors);
        if self.tried != Some(modes) {
            let is_best = |xdp: &mut XdpLink| {
                modes.first() == Some(&xdp.mode) && xdp.switch_to(cx.program.xdp()).is_ok()
            };
            if self.xdp.as_mut().is_some_and(is_best) {
                self.fallback = None;
            } else {
                self.replace_xdp(cx, modes)?;
            }
            self.tried = Some(modes);
        }
        if modes.is_empty() {
            self.fallback = match self.config.hook {
                Hook::Tc => None,
                _ if self.device.is_raw_ip => Some(Fallback::RawIp),
                _ => Some(Fallback::Mirrors),
            };
        } else if self.is_native_unsafe() && self.config.hook != Hook::XdpGeneric {
            self.fallback.get_or_insert(Fallback::Bond);
        } else {
            self.fallback.take_if(|why| matches!(why, Fallback::Bond));
        }
        match &mut self.xdp {
            Some(xdp) => xdp.set_pinned(cx.pin_dir).context("pin a hook"),
            None => self.put_tc(cx, false),
        }
    }

    /// Reduces tc to steering, or removes it. Every packet bound for tc must have been through XDP.
    pub fn narrow_tc(&mut self, cx: &mut HookContext<'_>, steering: bool) -> Result<()> {
        if steering && self.has_own_tc() {
            return self.put_tc(cx, true);
        }
        TcFilter::remove(cx.netlink, self.device.index).context("remove a tc filter")?;
        self.tc = TcState::Absent;
        Ok(())
    }

    pub fn switch_to(&mut self, netlink: &mut Netlink, program: &Program) -> Result<()> {
        if self.has_own_tc() {
            match TcFilter::put(netlink, self.device.index, program.tc()?) {
                Err(error) if !is_gone(&error) => return Err(self.tc_error(error)),
                _ => {}
            }
        }
        let xdp = self.xdp.as_mut();
        (xdp.map_or(Ok(()), |xdp| xdp.switch_to(program.xdp()))).context("swap the filter")
    }

    pub fn release(mut self, netlink: &mut Netlink) -> Result<()> {
        let xdp = self.remove_xdp();
        (TcFilter::remove(netlink, self.device.index).context("remove a tc filter")).and(xdp)
    }

    /// Takes the error, if any, that keeps the interface from being filtered as configured.
    pub fn take_fatal_error(&mut self) -> Option<Error> {
        let is_fatal = |fallback: &mut Fallback| {
            self.config.hook == Hook::Xdp && matches!(fallback, Fallback::NoNative(_))
        };
        match self.fallback.take_if(is_fatal) {
            Some(Fallback::NoNative(error)) => {
                Some(Error::NoNativeHook(self.config.name.clone(), error))
            }
            _ => self.failure.take(),
        }
    }

    pub fn status(&self) -> InterfaceStatus {
        let xdp = self.xdp.as_ref().filter(|xdp| !xdp.inherited);
        let is_late = matches!(self.tc, TcState::Ours { filter, .. } if !filter.is_first());
        let problems: Vec<String> = match &self.failure {
            Some(failure) => vec![failure.to_string()],
            None => (self.fallback.iter().map(Fallback::to_string))
                .chain(is_late.then(|| "another tc filter sees its packets first".into()))
                .collect(),
        };
        InterfaceStatus {
            name: self.config.name.clone(),
            index: Some(self.device.index),
            mtu: Some(self.device.mtu),
            hook: (xdp.map(|xdp| xdp.mode)).or(self.has_own_tc().then_some(Hook::Tc)),
            problem: (!problems.is_empty()).then(|| problems.join("; ")),
        }
    }

    /// Returns the XDP modes to try, best first. A mirror's copy re-enters the interface after
    /// native XDP but before generic XDP, which would filter it again.
    fn modes(&self, mirrors: bool) -> &'static [Hook] {
        let hook = match self.config.hook {
            Hook::Auto | Hook::Xdp if self.is_native_unsafe() => Hook::XdpGeneric,
            hook => hook,
        };
        match (hook, mirrors) {
            _ if self.device.is_raw_ip => &[],
            (Hook::Tc, _) | (Hook::XdpGeneric, true) => &[],
            (Hook::XdpGeneric, false) => &[Hook::XdpGeneric],
            (Hook::Auto | Hook::Xdp, true) => &[Hook::Xdp],
            (Hook::Auto | Hook::Xdp, false) => &[Hook::Xdp, Hook::XdpGeneric],
        }
    }

    /// Returns whether native XDP would enforce the wrong rules: on a bond it sees only the index
    /// of a bonded port, and so would miss the bond's VRF or observe setting.
    fn is_native_unsafe(&self) -> bool {
        self.device.is_bond && (self.config.observes || self.config.scope != VrfScope::GLOBAL)
    }

    fn replace_xdp(&mut self, cx: &mut HookContext<'_>, modes: &[Hook]) -> Result<()> {
        if self.xdp.is_some()
            && let Err(error) = self.put_tc(cx, false)
        {
            // Keep the wrong hook rather than leave packets unfiltered.
            self.switch_to(cx.netlink, cx.program)?;
            return Err(error);
        }
        self.remove_xdp()?;
        self.fallback = None;
        for &mode in modes {
            let attached = XdpLink::attach(cx.program.xdp(), self.device.index, mode);
            self.fallback = Some(match attached {
                Ok(xdp) => {
                    self.xdp = Some(xdp);
                    break;
                }
                Err(error) if is_taken(&error) => Fallback::Taken,
                Err(error) if mode == Hook::XdpGeneric => Fallback::NoXdp(error),
                Err(error) if modes.contains(&Hook::XdpGeneric) => Fallback::NoNative(error),
                Err(_) => Fallback::Mirrors,
            });
        }
        Ok(())
    }

    fn put_tc(&mut self, cx: &mut HookContext<'_>, behind_xdp: bool) -> Result<()> {
        self.publish_interface(cx.control, behind_xdp)?;
        let filter = match self.tc {
            TcState::Ours { filter, .. } => filter,
            TcState::Absent | TcState::Inherited => {
                cx.lease.start()?;
                TcFilter::put(cx.netlink, self.device.index, cx.program.tc()?)
                    .map_err(|error| self.tc_error(error))?
            }
        };
        self.tc = TcState::Ours { filter, behind_xdp };
        Ok(())
    }

    fn publish_interface(&self, control: &Control, behind_xdp: bool) -> Result<()> {
        if self.device.is_unsupported {
            return Err(Error::UnsupportedLinkType(self.config.name.clone()));
        }
        let (scope, observes) = (self.config.scope, self.config.observes);
        let (index, is_raw_ip) = (self.device.index, self.device.is_raw_ip);
        control.set_interface(index, scope, observes, is_raw_ip, behind_xdp)
    }

    fn remove_xdp(&mut self) -> Result<()> {
        (self.xdp.take().map_or(Ok(()), XdpLink::remove)).context("remove an XDP hook")
    }

    fn tc_error(&self, error: io::Error) -> Error {
        Error::NoTcHook(self.config.name.clone(), error)
    }
}

/// Returns the interfaces that an earlier daemon left hooks on, by index.
pub fn find_leftovers(
    netlink: &mut Netlink,
    pin_dir: Option<&PinDir>,
) -> Result<BTreeMap<u32, InterfaceHooks>> {
    let devices = Netdev::all(netlink)?;
    let mut interfaces = BTreeMap::new();
    let pins = pin_dir.map_or(Ok(Vec::new()), PinDir::links);
    for pin in pins.context("list the pinned hooks")? {
        let found = XdpLink::inherit(pin, &devices).context("open a pinned hook")?;
        if let Some((device, xdp)) = found {
            let mut hooks = InterfaceHooks::new(device);
            hooks.xdp = Some(xdp);
            interfaces.insert(device.index, hooks);
        }
    }
    for device in devices {
        if (TcFilter::find(netlink, device.index).context("list tc filters")?).is_some() {
            let entry = interfaces.entry(device.index);
            entry.or_insert_with(|| InterfaceHooks::new(device)).tc = TcState::Inherited;
        }
    }
    Ok(interfaces)
}

/// Removes the hooks and pins that earlier daemons left in the locked namespace. Returns how many
/// interfaces had a hook.
pub fn detach_leftovers(_lock: &NamespaceLock) -> Result<usize> {
    let pin_dir = PinDir::find().context("identify the network namespace")?;
    let mut netlink = Netlink::open().context("open a netlink socket")?;
    let interfaces = find_leftovers(&mut netlink, pin_dir.as_ref())?;
    let mut result = Ok(interfaces.len());
    for hooks in interfaces.into_values() {
        result = hooks.release(&mut netlink).and(result);
    }
    result.and_then(|count| remove_pins(pin_dir).map(|()| count))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bond_that_observes_or_is_in_a_vrf_is_kept_from_native_xdp() {
        let modes = |is_bond, observes, scope, mirrors| {
            let mut hooks = InterfaceHooks::new(Netdev {
                index: 2,
                mtu: 1500,
                is_raw_ip: false,
                is_unsupported: false,
                is_bond,
                xdp: None,
            });
            (hooks.config.observes, hooks.config.scope) = (observes, scope);
            hooks.modes(mirrors)
        };
        let vrf = VrfScope::vrf(0).unwrap();
        assert_eq!(modes(true, false, VrfScope::GLOBAL, false)[0], Hook::Xdp);
        assert_eq!(modes(false, true, vrf, false)[0], Hook::Xdp);
        assert_eq!(
            modes(true, true, VrfScope::GLOBAL, false),
            [Hook::XdpGeneric]
        );
        assert_eq!(modes(true, false, vrf, false), [Hook::XdpGeneric]);
        assert_eq!(modes(true, false, vrf, true), []);
    }
}
