//! Finds and removes the hooks that an earlier daemon left.

use std::collections::BTreeMap;

use super::interface::InterfaceHooks;
use super::link::Link;
use super::netdev::Netdev;
use super::tc::TcHook;
use super::tc_filter::TcFilter;
use super::xdp::XdpLink;
use crate::error::{Context, Result};
use crate::netlink::Netlink;
use crate::restart::{NamespaceLock, PinDir, remove_pins};
use crate::sys::LinkKind;

/// Returns the interfaces that an earlier daemon left hooks on, by index.
pub fn find_leftovers(
    netlink: &mut Netlink,
    pin_dir: Option<&PinDir>,
) -> Result<BTreeMap<u32, InterfaceHooks>> {
    const STEP: &str = "open a pinned hook";
    let devices = Netdev::all(netlink)?;
    let (mut xdp_links, mut tc_hooks) = (BTreeMap::new(), BTreeMap::new());
    for link in Link::inherit(LinkKind::Xdp, pin_dir).context(STEP)? {
        let found = XdpLink::inherit(link, &devices).context(STEP)?;
        xdp_links.extend(found.map(|(device, xdp)| (device.index, xdp)));
    }
    for link in Link::inherit(LinkKind::Tcx, pin_dir).context(STEP)? {
        let found = TcHook::inherit(link, &devices).context(STEP)?;
        tc_hooks.extend(found.map(|(device, tc)| (device.index, tc)));
    }
    let mut interfaces = BTreeMap::new();
    for device in devices {
        let xdp = xdp_links.remove(&device.index);
        let mut tc = tc_hooks.remove(&device.index).unwrap_or_default();
        tc.has_filter =
            (TcFilter::find(netlink, device.index).context("list tc filters")?).is_some();
        if xdp.is_some() || tc.is_attached() {
            interfaces.insert(device.index, InterfaceHooks::inherit(device, xdp, tc));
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
