//! Attaches tcx programs that stand for another tool's.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::ptr::null_mut;

use floodwall_testkit::host::ip;
use libbpf_sys as bpf;

/// A tcx program's verdicts: let the next program see the packet, or hide it from all the rest.
const NEXT: i32 = -1;
pub const PASS: i32 = 0;

/// Detaches its link when dropped. Closing it would not do while another test's child has a copy.
pub struct OtherProgram(OwnedFd);

impl Drop for OtherProgram {
    #[expect(unsafe_code)]
    fn drop(&mut self) {
        // SAFETY: it takes only a descriptor.
        unsafe { bpf::bpf_link_detach(self.0.as_raw_fd()) };
    }
}

/// Attaches a program that always returns `verdict`, ahead of the interface's other programs.
#[expect(unsafe_code)]
pub fn attach_other(name: &str, verdict: i32) -> io::Result<OtherProgram> {
    let owned = |result: i32| match result {
        ..0 => Err(io::Error::from_raw_os_error(-result)),
        // SAFETY: the kernel has just opened this descriptor, and nothing else has it.
        _ => Ok(unsafe { OwnedFd::from_raw_fd(result) }),
    };
    // `r0 = verdict`, and `exit`.
    let code = [(0xb7, verdict), (0x95, 0)].map(|(code, imm)| bpf::bpf_insn {
        code,
        imm,
        ..Default::default()
    });
    let (kind, label, license) = (
        bpf::BPF_PROG_TYPE_SCHED_CLS,
        c"other".as_ptr(),
        c"MIT".as_ptr(),
    );
    // SAFETY: the strings end in zeros, `code` has two instructions, and the options may be null.
    let program =
        owned(unsafe { bpf::bpf_prog_load(kind, label, license, code.as_ptr(), 2, null_mut()) })?;
    let options = bpf::bpf_link_create_opts {
        sz: size_of::<bpf::bpf_link_create_opts>() as _,
        flags: bpf::BPF_F_BEFORE,
        ..Default::default()
    };
    let shown = ip(&format!("link show {name}"));
    let index = shown.split_once(':').unwrap().0.parse().unwrap();
    // SAFETY: `options` is initialised and outlives the call.
    owned(unsafe {
        bpf::bpf_link_create(program.as_raw_fd(), index, bpf::BPF_TCX_INGRESS, &options)
    })
    .map(OtherProgram)
}

pub fn has_tcx() -> bool {
    attach_other("lo", NEXT).is_ok()
}

/// Leaves no room at the interface's tcx hook, so that floodwall attaches a tc filter, as its first
/// release did on every kernel.
pub fn fill_tcx(name: &str) -> Vec<OtherProgram> {
    Vec::from_iter((0..64).map_while(|_| attach_other(name, NEXT).ok()))
}
