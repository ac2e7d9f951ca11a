//! Checks what `status` says when the kernel refuses XDP, and that XDP is tried again.

use std::time::Duration;

use floodwall_dataplane::{Hook, InterfaceConfig};
use floodwall_testkit::host::{add_device, ethtool, ip};

use crate::network::*;

#[test]
fn a_driver_is_quoted_and_asked_again_when_the_queues_or_the_mtu_change() {
    let Some(network) = Network::new() else {
        return;
    };
    // A veth needs a receive queue for each of its peer's transmit queues.
    ip("link add name card numrxqueues 2 type veth peer name peer numtxqueues 2");
    let mut filter = filtering(Hook::Xdp);
    for change in [|| ethtool("-L card rx 2"), || ip("link set card mtu 1400")] {
        set_hooks(&mut filter, &[("near", Hook::Xdp)]);
        ethtool("-L card rx 1");
        ethtool("-L peer tx 2");
        set_hooks(&mut filter, &[("card", Hook::Auto), ("near", Hook::Xdp)]);
        let problem = "its driver refuses native XDP (veth: XDP expects number of rx queues not less than peer tx queues): using tc";
        assert_eq!(status(&filter), (Some(Hook::Tc), problem));
        assert_eq!(hooks_on("card"), [Hook::Tc]);

        // The driver would now agree, but is not asked until its own device changes.
        ethtool("-L peer tx 1");
        filter.sync_interfaces().unwrap();
        assert_eq!(status(&filter), (Some(Hook::Tc), problem));
        change();
        filter.sync_interfaces().unwrap();
        assert_eq!(status(&filter), (Some(Hook::Xdp), ""));
        assert_eq!(hooks_on("card"), [Hook::Xdp]);
    }
    assert!(network.drops());
}

#[test]
fn our_own_program_on_a_bond_is_named_and_its_port_gets_xdp_once_it_leaves() {
    let Some(_network) = Network::new() else {
        return;
    };
    if !add_device("upper", "bond mode active-backup") {
        return;
    }
    ip("link set near down");
    ip("link set near master upper");
    check_upper_device(Hook::Xdp);
}

#[test]
fn our_own_program_on_a_bridge_is_named_and_its_port_gets_xdp_once_it_leaves() {
    let Some(_network) = Network::new() else {
        return;
    };
    assert!(add_device("upper", "bridge"));
    ip("link set near master upper");
    check_upper_device(Hook::XdpGeneric);
}

#[test]
fn our_own_program_on_a_macvlan_is_named_and_its_link_gets_xdp_once_it_leaves() {
    let Some(_network) = Network::new() else {
        return;
    };
    if add_device("upper link near", "macvlan") {
        check_upper_device(Hook::XdpGeneric);
    }
}

fn check_upper_device(hook: Hook) {
    let mut filter = attach(loaded(), "upper", hook, LONG);
    assert_eq!(status(&filter).1.contains("GRO"), hook == Hook::XdpGeneric);
    set_hooks(&mut filter, &[("near", Hook::Auto), ("upper", hook)]);
    let (used, problem) = status(&filter);
    assert_eq!(used, Some(Hook::Tc));
    let start = "floodwall has the XDP hook of \"upper\", which is above it";
    assert!(problem.starts_with(start), "{problem}");

    // The successor finds the upper device's program still there when it comes to `near`.
    drop(filter);
    let mut successor = loaded();
    let configs = vec![InterfaceConfig::new("near", Hook::Auto)];
    (successor.attach_with_lock(take_lock(Duration::ZERO), configs)).unwrap();
    assert_eq!(status(&successor), (Some(Hook::Xdp), ""));
    assert_eq!(["near", "upper"].map(hooks_on), [vec![Hook::Xdp], vec![]]);
}
