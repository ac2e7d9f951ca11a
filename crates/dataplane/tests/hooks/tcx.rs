//! Checks the filter's place among other tcx programs, and its move from a tc filter to tcx.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::ptr::null_mut;

use floodwall_dataplane::{Hook, tcx_program_ids};
use floodwall_testkit::host::{ip, skip_for_kernel, tc};
use libbpf_sys as bpf;

use crate::network::*;
use crate::steering::steer;

/// A tcx program's verdicts: let the next program see the packet, or hide it from all the rest.
const NEXT: i32 = -1;
const PASS: i32 = 0;

/// Attaches a program that always returns `verdict`, ahead of the interface's other programs.
#[expect(unsafe_code)]
fn attach_other(name: &str, verdict: i32) -> io::Result<OwnedFd> {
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
}

pub fn has_tcx() -> bool {
    attach_other("lo", NEXT).is_ok()
}

/// Leaves no room at the interface's tcx hook, so that floodwall attaches a tc filter, as its first
/// release did on every kernel.
pub fn fill_tcx(name: &str) -> Vec<OwnedFd> {
    Vec::from_iter((0..64).map_while(|_| attach_other(name, NEXT).ok()))
}

fn network_with_tcx() -> Option<Network> {
    let network = Network::new()?;
    if !has_tcx() {
        skip_for_kernel("a kernel with tcx");
        return None;
    }
    Some(network)
}

fn has_tc_filter() -> bool {
    tc("filter show dev near ingress").contains("floodwall")
}

#[test]
fn the_filter_goes_ahead_of_other_programs_and_names_those_that_overtake_it() {
    let Some(network) = network_with_tcx() else {
        return;
    };
    let _earlier = attach_other("near", PASS).unwrap();
    let theirs = tcx_program_ids("near");
    let mut filter = filtering(Hook::Tc);
    assert_eq!(status(&filter), (Some(Hook::Tc), ""));
    assert!(network.drops() && !has_tc_filter());

    let later = attach_other("near", PASS).unwrap();
    filter.poll_interfaces().unwrap();
    let id = tcx_program_ids("near")[0];
    let problem = format!("tcx program {id} sees its packets first");
    assert_eq!(status(&filter), (Some(Hook::Tc), &*problem));
    assert!(!network.drops());

    drop(later);
    eventually("the problem is over", || {
        filter.sync_interfaces().unwrap();
        status(&filter).1.is_empty()
    });
    assert!(network.drops());
    drop(filter);
    assert_eq!(tcx_program_ids("near"), theirs);
}

#[test]
fn a_link_that_somebody_detached_is_put_back() {
    let Some(network) = network_with_tcx() else {
        return;
    };
    let mut filter = attach(loaded(), "near", Hook::Tc, LONG);
    let folder = std::fs::read_dir("/sys/fs/bpf/floodwall").unwrap().next();
    let all = std::fs::read_dir(folder.unwrap().unwrap().path()).unwrap();
    let mut paths = all.map(|pin| pin.unwrap().path());
    let pin = paths.find(|path| path.to_string_lossy().contains("tcx-"));
    libbpf_rs::Link::open(pin.unwrap())
        .unwrap()
        .detach()
        .unwrap();
    assert!(!network.drops());
    filter.poll_interfaces().unwrap();
    assert!(network.drops());
    assert_eq!(pins(), ["deadline", "journal", "tcx-"]);
}

#[test]
fn a_successor_moves_from_a_tc_filter_to_tcx_with_no_gap() {
    for (hook, mirrors) in [(Hook::Tc, false), (Hook::Xdp, false), (Hook::Tc, true)] {
        let Some(network) = network_with_tcx() else {
            return;
        };
        let start = || {
            let mut filter = loaded();
            steer(&mut filter, mirrors);
            attach(filter, "near", hook, LONG)
        };
        let full = fill_tcx("near");
        let first = start();
        assert!(has_tc_filter() && status(&first).1.ends_with("see its packets first"));
        drop((first, full));

        let mut successor = None;
        network.under_traffic(&[MARKED, STEERED], || successor = Some(start()));
        let mut successor = successor.unwrap();
        assert_eq!(has_tc_filter(), mirrors);
        network.under_traffic(&[MARKED], || {
            successor.set_steering(true, false).unwrap();
            assert_eq!(status(&successor), (Some(hook), ""));
            drop(successor);
        });
        assert_eq!(tcx_program_ids("near").len(), 1);
        assert!(!tc("qdisc show dev near").contains("clsact") && network.drops());
    }
}
