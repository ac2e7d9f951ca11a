//! Drops capabilities permanently.

use std::io;

use rustix::io::Errno;
use rustix::process::{DumpableBehavior, set_dumpable_behavior};
use rustix::thread::{
    CapabilitiesSecureBits, CapabilitySet, CapabilitySets, capabilities, capabilities_secure_bits,
    remove_capability_from_bounding_set, set_capabilities, set_capabilities_secure_bits,
    set_no_new_privs,
};

/// Limits this thread, and threads that it starts, to `kept`, with no way to gain more by running a
/// program. Other processes of the same user can then no longer read or trace this one.
pub fn keep_only(kept: CapabilitySet) -> io::Result<()> {
    let permitted = capabilities(None)?.permitted;
    if permitted.contains(CapabilitySet::SETPCAP) {
        // A change of user clears the effective set, so raise CAP_SETPCAP again.
        narrow_to(CapabilitySet::SETPCAP | kept)?;
        seal()?;
    }
    narrow_to(kept)?;
    set_no_new_privs(true)?;
    Ok(set_dumpable_behavior(DumpableBehavior::NotDumpable)?)
}

/// Limits this thread to `kept`. Clearing the inheritable set also clears the ambient one.
pub fn narrow_to(kept: CapabilitySet) -> io::Result<()> {
    let held = capabilities(None)?;
    let sets = CapabilitySets {
        effective: held.permitted & kept,
        permitted: held.permitted & kept,
        inheritable: CapabilitySet::empty(),
    };
    // A system call filter may forbid `capset` to a process that has nothing to give up.
    if (held.permitted, held.effective, held.inheritable)
        != (sets.permitted, sets.effective, sets.inheritable)
    {
        set_capabilities(None, sets)?;
    }
    Ok(())
}

/// Empties the bounding set, and removes root's special treatment on exec.
fn seal() -> io::Result<()> {
    for bit in 0..u64::BITS {
        match remove_capability_from_bounding_set(CapabilitySet::from_bits_retain(1 << bit)) {
            // The kernel knows no more capabilities.
            Err(Errno::INVAL) => break,
            removed => removed?,
        }
    }
    let bits = CapabilitiesSecureBits::NO_ROOT
        | CapabilitiesSecureBits::NO_ROOT_LOCKED
        | CapabilitiesSecureBits::NO_CAP_AMBIENT_RAISE
        | CapabilitiesSecureBits::NO_CAP_AMBIENT_RAISE_LOCKED;
    match set_capabilities_secure_bits(capabilities_secure_bits()? | bits) {
        // Our parent has locked the secure bits. `no_new_privs` has the same effect.
        Err(Errno::PERM) => Ok(()),
        set => Ok(set?),
    }
}
