//! Checks the kernel's version and this thread's capabilities.

use rustix::thread::{CapabilitySet, capabilities};

use crate::error::{Error, Result};

const OLDEST_KERNEL: (u32, u32) = (6, 1);

/// Returns the capabilities that this thread lacks for loading and attaching the filter.
pub fn missing_capabilities() -> Vec<&'static str> {
    missing_from(capabilities(None).map_or(CapabilitySet::empty(), |sets| sets.effective))
}

/// Returns the smallest set of this thread's capabilities that is enough for the filter.
pub fn needed_capabilities() -> CapabilitySet {
    let narrow = CapabilitySet::BPF | CapabilitySet::PERFMON | CapabilitySet::NET_ADMIN;
    match capabilities(None).is_ok_and(|sets| sets.effective.contains(narrow)) {
        true => narrow,
        false => narrow | CapabilitySet::SYS_ADMIN,
    }
}

fn missing_from(held: CapabilitySet) -> Vec<&'static str> {
    // Without CAP_PERFMON the verifier allows no arithmetic on the pointer to the index.
    let or_admin = |capability| capability | CapabilitySet::SYS_ADMIN;
    let needed = [
        ("CAP_BPF", or_admin(CapabilitySet::BPF)),
        ("CAP_PERFMON", or_admin(CapabilitySet::PERFMON)),
        ("CAP_NET_ADMIN", CapabilitySet::NET_ADMIN),
    ];
    let missing = |(name, any_of)| (!held.intersects(any_of)).then_some(name);
    needed.into_iter().filter_map(missing).collect()
}

pub fn check() -> Result<()> {
    check_release(&rustix::system::uname().release().to_string_lossy())?;
    match missing_capabilities() {
        missing if missing.is_empty() => Ok(()),
        missing => Err(Error::MissingCapabilities(missing)),
    }
}

/// Rejects a kernel that is too old. A release that cannot be parsed is left to the verifier.
fn check_release(release: &str) -> Result<()> {
    let mut numbers = release
        .split(|c: char| !c.is_ascii_digit())
        .map_while(|number| number.parse().ok());
    match numbers.next().zip(numbers.next()) {
        Some(version) if version < OLDEST_KERNEL => Err(Error::OldKernel(release.into())),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kernels_are_compared_by_number() {
        for release in ["6.1.0-47-amd64", "6.18.4", "7.0-rc1", "10.0", "custom"] {
            assert!(check_release(release).is_ok(), "{release}");
        }
        for release in ["6.0.19", "5.15.0-91-generic", "4.19+"] {
            let message = check_release(release).unwrap_err().to_string();
            assert!(
                message.contains(release) && message.contains("upgrade"),
                "{message}"
            );
        }
    }

    #[test]
    fn sys_admin_stands_in_for_the_bpf_capabilities() {
        assert_eq!(
            missing_from(CapabilitySet::empty()),
            ["CAP_BPF", "CAP_PERFMON", "CAP_NET_ADMIN"]
        );
        assert_eq!(missing_from(CapabilitySet::SYS_ADMIN), ["CAP_NET_ADMIN"]);
        assert_eq!(
            missing_from(CapabilitySet::BPF | CapabilitySet::NET_ADMIN),
            ["CAP_PERFMON"]
        );
    }
}
