//! Checks the filter's place among other tcx programs, and its move from a tc filter to tcx.

use floodwall_dataplane::{Hook, tcx_program_ids};
use floodwall_testkit::host::{skip_for_kernel, tc};

use crate::network::*;
use crate::other_programs::{PASS, attach_other, fill_tcx, has_tcx};
use crate::steering::steer;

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
