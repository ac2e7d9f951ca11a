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

/// The hook that a link attaches to. tcx is always at ingress.
#[derive(Clone, Copy)]
pub enum LinkKind {
    Xdp,
    Tcx,
}

/// Attaches `program` as `flags` say, for as long as the returned link is open.
pub fn create_link(
    kind: LinkKind,
    program: BorrowedFd<'_>,
    interface: u32,
    flags: u32,
) -> io::Result<OwnedFd> {
    let hook = match kind {
        LinkKind::Xdp => bpf::BPF_XDP,
        LinkKind::Tcx => bpf::BPF_TCX_INGRESS,
    };
    let options = bpf::bpf_link_create_opts {
        sz: size_of::<bpf::bpf_link_create_opts>() as _,
        flags,
        ..Default::default()
    };
    let (program, interface) = (program.as_raw_fd(), interface as i32);
    // SAFETY: `options` is initialised and outlives the call.
    let link = checked(unsafe { bpf::bpf_link_create(program, interface, hook, &options) })?;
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

pub struct LinkInfo {
    pub id: u32,
    pub program: u32,
    /// Zero once the link is detached.
    pub interface: u32,
}

pub fn describe_link(kind: LinkKind, link: BorrowedFd<'_>) -> io::Result<LinkInfo> {
    let mut info = bpf::bpf_link_info::default();
    let mut size = size_of_val(&info) as u32;
    // SAFETY: the kernel writes at most `size` octets to `info`, whose pointers are all null.
    checked(unsafe { bpf::bpf_link_get_info_by_fd(link.as_raw_fd(), &mut info, &mut size) })?;
    let interface = match (kind, info.type_) {
        // SAFETY: the union began as zeros, and this member is an integer.
        (LinkKind::Xdp, bpf::BPF_LINK_TYPE_XDP) => unsafe { info.__bindgen_anon_1.xdp.ifindex },
        // SAFETY: the union began as zeros, and this member is an integer.
        (LinkKind::Tcx, bpf::BPF_LINK_TYPE_TCX) => unsafe { info.__bindgen_anon_1.tcx.ifindex },
        _ => return Err(io::Error::other("it is another kind of link")),
    };
    Ok(LinkInfo {
        id: info.id,
        program: info.prog_id,
        interface,
    })
}

pub struct TcxProgram {
    pub id: u32,
    /// The id of the program's link, or zero if it has none.
    pub link: u32,
}

/// Lists the programs at an interface's tcx ingress, in the order in which they run.
pub fn query_tcx(interface: u32) -> io::Result<Vec<TcxProgram>> {
    /// The kernel's `BPF_MPROG_MAX`.
    const MOST: usize = 64;
    let (mut programs, mut links) = ([0; MOST], [0; MOST]);
    let mut options = bpf::bpf_prog_query_opts {
        sz: size_of::<bpf::bpf_prog_query_opts>() as _,
        prog_ids: programs.as_mut_ptr(),
        link_ids: links.as_mut_ptr(),
        ..Default::default()
    };
    options.__bindgen_anon_1.count = MOST as u32;
    let interface = interface.cast_signed();
    // SAFETY: the kernel writes at most `count` ids to each array, and both outlive the call.
    checked(unsafe { bpf::bpf_prog_query_opts(interface, bpf::BPF_TCX_INGRESS, &mut options) })?;
    let listed = programs.into_iter().zip(links).filter(|(id, _)| *id != 0);
    Ok(listed.map(|(id, link)| TcxProgram { id, link }).collect())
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

/// Runs `program` `repeat` times (BPF_PROG_TEST_RUN), transmitting nothing. Returns its last return
/// code, the frame afterwards, and for a tc program the packet's mark.
pub fn test_run(
    program: BorrowedFd<'_>,
    frame: &[u8],
    is_tc: bool,
    repeat: u32,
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
        repeat: repeat.try_into().map_err(io::Error::other)?,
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
