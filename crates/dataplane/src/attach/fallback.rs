//! Why an interface is filtered at tc although its configuration prefers XDP.

use std::fmt;
use std::os::fd::BorrowedFd;

use libbpf_rs::Program;

use super::Hook;
use super::netdev::Netdev;
use super::xdp::{XdpLink, explain_refusal};
use crate::error::{Context, Result};
use crate::netlink::Netlink;

pub enum Fallback {
    RawIp,
    Bond,
    Mirrors,
    Taken,
    /// An upper device has an XDP program. The device is named if the program is ours.
    Upper(Option<String>),
    Refused {
        mode: Hook,
        /// The kernel's own words.
        reason: String,
        limits: DriverLimits,
    },
}

/// The settings that most often make a driver refuse XDP.
#[derive(PartialEq, Eq)]
pub struct DriverLimits {
    mtu: u32,
    queues: Option<[u32; 8]>,
}

impl DriverLimits {
    fn of(device: &Netdev) -> Self {
        Self {
            mtu: device.mtu,
            queues: device.queues(),
        }
    }
}

impl Fallback {
    /// Returns whether XDP should be tried again. A driver is asked only after a change, since even
    /// a refusal may reset the card. A hook that another program has left is kept for its return.
    pub fn may_be_over(&self, device: &Netdev) -> bool {
        match self {
            Self::Upper(_) => true,
            Self::Refused { limits, .. } => *limits != DriverLimits::of(device),
            Self::RawIp | Self::Bond | Self::Mirrors | Self::Taken => false,
        }
    }
}

impl fmt::Display for Fallback {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::RawIp => f.write_str("it has no Ethernet header, which XDP needs: using tc"),
            Self::Bond => f.write_str(
                "native XDP cannot tell that a bond observes or is in a VRF or group: using tc",
            ),
            Self::Mirrors => f.write_str(
                "generic XDP would filter a mirror's copies again: using tc while a rule mirrors",
            ),
            Self::Taken => f.write_str("another program has its XDP hook: using tc"),
            Self::Upper(None) => {
                f.write_str("another program has the XDP hook of a device above it: using tc")
            }
            Self::Upper(Some(name)) => write!(
                f,
                "floodwall has the XDP hook of {name:?}, which is above it: using tc, and packets that cross both are filtered twice"
            ),
            Self::Refused {
                mode: Hook::XdpGeneric,
                reason,
                ..
            } => write!(f, "the kernel refuses XDP on it ({reason}): using tc"),
            Self::Refused { reason, .. } => {
                write!(f, "its driver refuses native XDP ({reason}): using tc")
            }
        }
    }
}

/// Attaches `program` to an XDP hook, or finds out why that is not possible.
pub fn try_xdp(
    netlink: &mut Netlink,
    program: BorrowedFd<'_>,
    device: &Netdev,
    mode: Hook,
) -> Result<Result<XdpLink, Fallback>> {
    // Read these first, so that a change during the attempt leads to another.
    let limits = DriverLimits::of(device);
    let attach = || XdpLink::attach(program, device.index, mode);
    let error = match attach() {
        Ok(xdp) => return Ok(Ok(xdp)),
        Err(error) => error,
    };
    match error.raw_os_error() {
        Some(libc::EBUSY) => return Ok(Err(Fallback::Taken)),
        Some(libc::EEXIST) => return find_holder(netlink, program, device).map(Err),
        _ => {}
    }
    let explained = explain_refusal(netlink, program, device.index, mode);
    let attached = match explained.context("remove an XDP hook")? {
        Some(reason) => Err(reason),
        None => attach().map_err(|error| error.to_string()),
    };
    Ok(attached.map_err(|reason| Fallback::Refused {
        mode,
        reason,
        limits,
    }))
}

/// Explains `EEXIST`: there is a program in the other XDP mode, or on an upper device.
fn find_holder(
    netlink: &mut Netlink,
    program: BorrowedFd<'_>,
    device: &Netdev,
) -> Result<Fallback> {
    let ours = Program::id_from_fd(program).context("describe a program")?;
    let devices = Netdev::all(netlink)?;
    let mut hooked = devices.iter().filter(|each| each.xdp.is_some());
    if hooked.clone().any(|each| each.index == device.index) {
        return Ok(Fallback::Taken);
    }
    let own =
        hooked.find(|each| each.is_above(device) && each.xdp.is_some_and(|(_, id)| id == ours));
    Ok(Fallback::Upper(own.map(Netdev::name)))
}
