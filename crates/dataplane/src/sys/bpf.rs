//! `bpf()` commands on raw descriptors: links, pins and test runs.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use libbpf_sys as bpf;

use super::checked;

/// Stores `inner` at index 0 of the array of maps `outer`.
pub fn set_inner_map(outer: BorrowedFd<'_>, inner: BorrowedFd<'_>) -> io::Result<()> {
    let (key, value) = (0_u32, inner.as_raw_fd());
    let (key, value) = ((&raw const key).cast(), (&raw const value).cast());
    // SAFETY: the kernel only reads the two, and an array of maps has four octets in each.
    checked(unsafe { bpf::bpf_map_update_elem(outer.as_raw_fd(), key, value, 0) }).map(drop)
}

/// Attaches `program` in the mode that `flags` name, for as long as the returned link is open.
pub fn link_xdp(program: BorrowedFd<'_>, interface: u32, flags: u32) -> io::Result<OwnedFd> {
    let options = bpf::bpf_link_create_opts {
        sz: size_of::<bpf::bpf_link_create_opts>() as _,
        flags,
        ..Default::default()
    };
    let (program, interface) = (program.as_raw_fd(), interface as i32);
    // SAFETY: `options` is initialised and outlives the call.
    let link =
        checked(unsafe { bpf::bpf_link_create(program, interface, bpf::BPF_XDP, &options) })?;
    // SAFETY: the kernel has just opened this descriptor, and nothing else has it.
    Ok(unsafe { OwnedFd::from_raw_fd(link) })
}

/// Swaps a link's program atomically.
pub fn update_link(link: BorrowedFd<'_>, program: BorrowedFd<'_>) -> io::Result<()> {
    let (link, program) = (link.as_raw_fd(), program.as_raw_fd());
    // SAFETY: the options may be null.
    checked(unsafe { bpf::bpf_link_update(link, program, std::ptr::null()) }).map(drop)
}

/// Detaches a link from its hook, even if other descriptors or pins refer to it.
pub fn detach_link(link: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: it takes only a descriptor.
    checked(unsafe { bpf::bpf_link_detach(link.as_raw_fd()) }).map(drop)
}

pub struct XdpLinkInfo {
    pub id: u32,
    pub program: u32,
    /// Zero once the link is detached.
    pub interface: u32,
}

pub fn describe_xdp_link(link: BorrowedFd<'_>) -> io::Result<XdpLinkInfo> {
    let mut info = bpf::bpf_link_info::default();
    let mut size = size_of_val(&info) as u32;
    // SAFETY: the kernel writes at most `size` octets to `info`, whose pointers are all null.
    checked(unsafe { bpf::bpf_link_get_info_by_fd(link.as_raw_fd(), &mut info, &mut size) })?;
    if info.type_ != bpf::BPF_LINK_TYPE_XDP {
        return Err(io::Error::other("it is not an XDP link"));
    }
    Ok(XdpLinkInfo {
        id: info.id,
        program: info.prog_id,
        // SAFETY: the union began as zeros, and this member is an integer.
        interface: unsafe { info.__bindgen_anon_1.xdp.ifindex },
    })
}

/// Keeps a link or a map alive for as long as `path`, in bpffs, exists.
pub fn pin(object: BorrowedFd<'_>, path: &Path) -> io::Result<()> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: `path` ends in a zero and outlives the call.
    checked(unsafe { bpf::bpf_obj_pin(object.as_raw_fd(), path.as_ptr()) }).map(drop)
}

pub fn open_pinned(path: &Path) -> io::Result<OwnedFd> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: `path` ends in a zero and outlives the call.
    let object = checked(unsafe { bpf::bpf_obj_get(path.as_ptr()) })?;
    // SAFETY: the kernel has just opened this descriptor, and nothing else has it.
    Ok(unsafe { OwnedFd::from_raw_fd(object) })
}

/// Runs `program` once (BPF_PROG_TEST_RUN), transmitting nothing. Returns its return code, the
/// frame afterwards, and for a tc program the packet's mark.
pub fn test_run(
    program: BorrowedFd<'_>,
    frame: &[u8],
    is_tc: bool,
) -> io::Result<(u32, Vec<u8>, u32)> {
    /// The offset of `mark` in `struct __sk_buff`, in words.
    const MARK: usize = 2;
    let size = u32::try_from(frame.len()).map_err(io::Error::other)?;
    let (mut after, mut context) = (vec![0_u8; frame.len()], [0_u32; 128]);
    let mut options = bpf::bpf_test_run_opts {
        sz: size_of::<bpf::bpf_test_run_opts>() as _,
        data_in: frame.as_ptr().cast(),
        data_size_in: size,
        data_out: after.as_mut_ptr().cast(),
        data_size_out: size,
        ..Default::default()
    };
    if is_tc {
        (options.ctx_out, options.ctx_size_out) =
            (context.as_mut_ptr().cast(), size_of_val(&context) as u32);
    }
    // SAFETY: `options` points at buffers that outlive the call, each with its length.
    checked(unsafe { bpf::bpf_prog_test_run_opts(program.as_raw_fd(), &mut options) })?;
    Ok((options.retval, after, context[MARK]))
}
