//! Chooses and changes the XDP and tc hooks of one interface.

use std::collections::BTreeMap;
use std::{fmt, io};

use floodwall_classifier::Scope;

use super::link::{Link, is_gone};
use super::tc::TcFilter;
use super::xdp::{XdpLink, is_taken};
use super::{Hook, InterfaceConfig, InterfaceStatus};
use crate::error::{Context, Error};
use crate::maps::control::Control;
use crate::maps::program::Program;
use crate::netlink::Netlink;
use crate::restart::{Claim, Folder, Lease};

/// The resources that all interfaces share while their hooks change.
pub struct Tools<'a> {
    pub netlink: &'a mut Netlink,
    pub lease: &'a mut Lease,
    pub control: &'a Control,
    pub program: &'a Program,
    /// Where XDP links are pinned, if the filter lingers.
    pub folder: Option<&'a Folder>,
}

pub struct Port {
    pub link: Link,
    pub wanted: InterfaceConfig,
    xdp: Option<XdpLink>,
    tc: Tc,
    /// The XDP modes that were last tried, so that they are not retried at every change.
    tried: Option<&'static [Hook]>,
    detour: Option<Detour>,
    pub failure: Option<Error>,
}

#[derive(Clone, Copy)]
enum Tc {
    Absent,
    /// The tc filter still runs an earlier daemon's program.
    Inherited,
    Ours {
        filter: TcFilter,
        behind_xdp: bool,
    },
}

/// Why an interface does not have the hook that it prefers.
enum Detour {
    Bare,
    Bond,
    Taken,
    Mirrors,
    NoNative(io::Error),
    NoXdp(io::Error),
}

impl fmt::Display for Detour {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bare => f.write_str("it has no Ethernet header, which XDP needs: using tc"),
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

impl Port {
    pub fn new(link: Link) -> Self {
        Self {
            link,
            wanted: InterfaceConfig::new("", Hook::Auto),
            xdp: None,
            tc: Tc::Absent,
            tried: None,
            detour: None,
            failure: None,
        }
    }

    /// Forgets hooks that have disappeared. The interface may be a new one with the old index, or
    /// may have lost its qdiscs by moving to another namespace and back.
    pub fn refresh(&mut self, netlink: &mut Netlink, link: Link) -> Result<(), Error> {
        (self.link, self.failure) = (link, None);
        if let Some(xdp) = &self.xdp
            && xdp
                .place_among(&[link])
                .context("describe a hook")?
                .is_none()
        {
            self.tried = None;
            self.remove_xdp()?;
        }
        if !matches!(self.tc, Tc::Absent)
            && (TcFilter::find(netlink, link.index).context("list tc filters")?).is_none()
        {
            (self.tc, self.tried) = (Tc::Absent, None);
        }
        Ok(())
    }

    pub fn has_own_xdp(&self) -> bool {
        self.xdp.as_ref().is_some_and(|xdp| !xdp.inherited)
    }

    pub fn has_own_tc(&self) -> bool {
        matches!(self.tc, Tc::Ours { .. })
    }

    /// Returns whether tc still does work that our XDP hook should take over.
    pub fn has_tc_to_relieve(&self, steering: bool) -> bool {
        self.has_own_xdp()
            && match self.tc {
                Tc::Absent => false,
                Tc::Inherited => true,
                Tc::Ours { behind_xdp, .. } => !(steering && behind_xdp),
            }
    }

    /// Attaches the tc program, which steering needs whichever hook filters.
    pub fn steer(&mut self, tools: &mut Tools<'_>) -> Result<(), Error> {
        if self.has_own_tc() {
            return Ok(());
        }
        self.put_tc(tools, self.xdp.is_some())
    }

    /// Makes our tc program, if attached, do all the work as if there were no XDP.
    pub fn widen_tc(&mut self, tools: &mut Tools<'_>) -> Result<(), Error> {
        if !self.has_own_tc() {
            return Ok(());
        }
        self.put_tc(tools, false)
    }

    /// Moves to the best available hook. The kernel allows one XDP hook at a time, so tc filters
    /// alone while one replaces another.
    pub fn settle(&mut self, tools: &mut Tools<'_>, mirrors: bool) -> Result<(), Error> {
        let behind_xdp = matches!(
            self.tc,
            Tc::Ours {
                behind_xdp: true,
                ..
            }
        );
        self.describe(tools.control, behind_xdp && self.xdp.is_some())?;
        let modes = self.modes(mirrors);
        if self.tried != Some(modes) {
            let is_best = |xdp: &mut XdpLink| {
                modes.first() == Some(&xdp.mode) && xdp.switch_to(tools.program.xdp()).is_ok()
            };
            if self.xdp.as_mut().is_some_and(is_best) {
                self.detour = None;
            } else {
                self.replace_xdp(tools, modes)?;
            }
            self.tried = Some(modes);
        }
        if modes.is_empty() {
            self.detour = match self.wanted.hook {
                Hook::Tc => None,
                _ if self.link.bare => Some(Detour::Bare),
                _ => Some(Detour::Mirrors),
            };
        } else if self.is_lost_on_members() && self.wanted.hook != Hook::XdpGeneric {
            self.detour.get_or_insert(Detour::Bond);
        } else {
            self.detour.take_if(|detour| matches!(detour, Detour::Bond));
        }
        match &mut self.xdp {
            Some(xdp) => xdp.keep_in(tools.folder).context("pin a hook"),
            None => self.put_tc(tools, false),
        }
    }

    /// Reduces tc to steering, or removes it. Every packet bound for tc must have been through XDP.
    pub fn relieve_tc(&mut self, tools: &mut Tools<'_>, steering: bool) -> Result<(), Error> {
        if steering && self.has_own_tc() {
            return self.put_tc(tools, true);
        }
        TcFilter::remove(tools.netlink, self.link.index).context("remove a tc filter")?;
        self.tc = Tc::Absent;
        Ok(())
    }

    pub fn switch_to(&mut self, netlink: &mut Netlink, program: &Program) -> Result<(), Error> {
        if self.has_own_tc() {
            match TcFilter::put(netlink, self.link.index, program.tc()?) {
                Err(error) if !is_gone(&error) => return Err(self.no_tc(error)),
                _ => {}
            }
        }
        let xdp = self.xdp.as_mut();
        (xdp.map_or(Ok(()), |xdp| xdp.switch_to(program.xdp()))).context("swap the filter")
    }

    pub fn release(mut self, netlink: &mut Netlink) -> Result<(), Error> {
        let xdp = self.remove_xdp();
        (TcFilter::remove(netlink, self.link.index).context("remove a tc filter")).and(xdp)
    }

    /// Takes the error, if any, that keeps the interface from being filtered as configured.
    pub fn take_objection(&mut self) -> Option<Error> {
        let is_fatal = |detour: &mut Detour| {
            self.wanted.hook == Hook::Xdp && matches!(detour, Detour::NoNative(_))
        };
        match self.detour.take_if(is_fatal) {
            Some(Detour::NoNative(error)) => {
                Some(Error::NoNativeHook(self.wanted.name.clone(), error))
            }
            _ => self.failure.take(),
        }
    }

    pub fn status(&self) -> InterfaceStatus {
        let xdp = self.xdp.as_ref().filter(|xdp| !xdp.inherited);
        let is_late = matches!(self.tc, Tc::Ours { filter, .. } if !filter.is_first());
        let problems: Vec<String> = match &self.failure {
            Some(failure) => vec![failure.to_string()],
            None => (self.detour.iter().map(Detour::to_string))
                .chain(is_late.then(|| "another tc filter sees its packets first".into()))
                .collect(),
        };
        InterfaceStatus {
            name: self.wanted.name.clone(),
            index: Some(self.link.index),
            mtu: Some(self.link.mtu),
            hook: (xdp.map(|xdp| xdp.mode)).or(self.has_own_tc().then_some(Hook::Tc)),
            problem: (!problems.is_empty()).then(|| problems.join("; ")),
        }
    }

    /// Returns the XDP modes to try, best first. A mirror's copy re-enters the interface after
    /// native XDP but before generic XDP, which would filter it again.
    fn modes(&self, mirrors: bool) -> &'static [Hook] {
        let hook = match self.wanted.hook {
            Hook::Auto | Hook::Xdp if self.is_lost_on_members() => Hook::XdpGeneric,
            hook => hook,
        };
        match (hook, mirrors) {
            _ if self.link.bare => &[],
            (Hook::Tc, _) | (Hook::XdpGeneric, true) => &[],
            (Hook::XdpGeneric, false) => &[Hook::XdpGeneric],
            (Hook::Auto | Hook::Xdp, true) => &[Hook::Xdp],
            (Hook::Auto | Hook::Xdp, false) => &[Hook::Xdp, Hook::XdpGeneric],
        }
    }

    /// Returns whether native XDP would enforce the wrong rules: on a bond it sees only the index
    /// of a bonded port, and so would miss the bond's VRF or observe setting.
    fn is_lost_on_members(&self) -> bool {
        self.link.is_bond && (self.wanted.observes || self.wanted.scope != Scope::GLOBAL)
    }

    fn replace_xdp(&mut self, tools: &mut Tools<'_>, modes: &[Hook]) -> Result<(), Error> {
        if self.xdp.is_some()
            && let Err(error) = self.put_tc(tools, false)
        {
            // Keep the wrong hook rather than leave packets unfiltered.
            self.switch_to(tools.netlink, tools.program)?;
            return Err(error);
        }
        self.remove_xdp()?;
        self.detour = None;
        for &mode in modes {
            self.detour = Some(
                match XdpLink::attach(tools.program.xdp(), self.link.index, mode) {
                    Ok(xdp) => {
                        self.xdp = Some(xdp);
                        break;
                    }
                    Err(error) if is_taken(&error) => Detour::Taken,
                    Err(error) if mode == Hook::XdpGeneric => Detour::NoXdp(error),
                    Err(error) if modes.contains(&Hook::XdpGeneric) => Detour::NoNative(error),
                    Err(_) => Detour::Mirrors,
                },
            );
        }
        Ok(())
    }

    fn put_tc(&mut self, tools: &mut Tools<'_>, behind_xdp: bool) -> Result<(), Error> {
        self.describe(tools.control, behind_xdp)?;
        let filter = match self.tc {
            Tc::Ours { filter, .. } => filter,
            Tc::Absent | Tc::Inherited => {
                tools.lease.begin()?;
                TcFilter::put(tools.netlink, self.link.index, tools.program.tc()?)
                    .map_err(|error| self.no_tc(error))?
            }
        };
        self.tc = Tc::Ours { filter, behind_xdp };
        Ok(())
    }

    fn describe(&self, control: &Control, behind_xdp: bool) -> Result<(), Error> {
        if self.link.is_foreign {
            return Err(Error::ForeignLink(self.wanted.name.clone()));
        }
        let (scope, observes) = (self.wanted.scope, self.wanted.observes);
        control.set_interface(self.link.index, scope, observes, self.link.bare, behind_xdp)
    }

    fn remove_xdp(&mut self) -> Result<(), Error> {
        (self.xdp.take().map_or(Ok(()), XdpLink::remove)).context("remove an XDP hook")
    }

    fn no_tc(&self, error: io::Error) -> Error {
        Error::NoTcHook(self.wanted.name.clone(), error)
    }
}

/// Returns the interfaces that an earlier daemon left hooks on, by index.
pub fn leftovers(
    netlink: &mut Netlink,
    folder: Option<&Folder>,
) -> Result<BTreeMap<u32, Port>, Error> {
    let links = Link::all(netlink)?;
    let mut ports = BTreeMap::new();
    for pin in folder
        .map_or(Ok(Vec::new()), Folder::links)
        .context("list the pinned hooks")?
    {
        if let Some((link, xdp)) = XdpLink::inherit(pin, &links).context("open a pinned hook")? {
            let port = ports.entry(link.index).insert_entry(Port::new(link));
            port.into_mut().xdp = Some(xdp);
        }
    }
    for link in links {
        if (TcFilter::find(netlink, link.index).context("list tc filters")?).is_some() {
            ports
                .entry(link.index)
                .or_insert_with(|| Port::new(link))
                .tc = Tc::Inherited;
        }
    }
    Ok(ports)
}

/// Removes the hooks and pins that earlier daemons left in the locked namespace. Returns how many
/// interfaces had a hook.
pub fn detach_leftovers(_lock: &Claim) -> Result<usize, Error> {
    let folder = Folder::find().context("identify the network namespace")?;
    let mut netlink = Netlink::open().context("open a netlink socket")?;
    let ports = leftovers(&mut netlink, folder.as_ref())?;
    let mut result = Ok(ports.len());
    for port in ports.into_values() {
        result = port.release(&mut netlink).and(result);
    }
    let count = result?;
    (folder.map_or(Ok(()), |folder| folder.remove())).context("remove the filter's pins")?;
    Ok(count)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bond_that_observes_or_is_in_a_vrf_is_kept_from_native_xdp() {
        let modes = |is_bond, observes, scope, mirrors| {
            let mut port = Port::new(Link {
                index: 2,
                mtu: 1500,
                bare: false,
                is_foreign: false,
                is_bond,
                xdp: None,
            });
            (port.wanted.observes, port.wanted.scope) = (observes, scope);
            port.modes(mirrors)
        };
        let vrf = Scope::vrf(0).unwrap();
        assert_eq!(modes(true, false, Scope::GLOBAL, false)[0], Hook::Xdp);
        assert_eq!(modes(false, true, vrf, false)[0], Hook::Xdp);
        assert_eq!(modes(true, true, Scope::GLOBAL, false), [Hook::XdpGeneric]);
        assert_eq!(modes(true, false, vrf, false), [Hook::XdpGeneric]);
        assert_eq!(modes(true, false, vrf, true), []);
    }
}
