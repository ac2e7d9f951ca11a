//! Checks which hook an interface gets, and that other programs' hooks are left alone.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::time::Duration;

use floodwall_dataplane::{Error, Hook, InterfaceConfig, detach_leftovers, tcx_program_ids};
use floodwall_testkit::host::{ip, tc};
use floodwall_testkit::workloads::{dropping, udp, victims};
use floodwall_testkit::{Framing, frame};

use crate::network::*;
use crate::other_programs::{fill_tcx, has_tcx};

#[test]
fn each_hook_filters_and_goes_with_the_filter() {
    let Some(network) = Network::new() else {
        return;
    };
    let explicit = HOOKS.into_iter().zip(HOOKS);
    for (asked, used) in explicit.chain([(Hook::Auto, Hook::Xdp)]) {
        let filter = filtering(asked);
        assert_eq!(status(&filter), (Some(used), ""));
        assert_eq!(filter.interfaces()[0].mtu, Some(1500));
        assert_eq!((hooks_on("near"), pins()), (vec![used], vec![]));
        assert!(network.drops());
        drop(filter);
        assert_eq!(hooks_on("near"), []);
        eventually("packets pass", || !network.drops());
    }
}

#[test]
fn what_cannot_be_filtered_as_asked_is_an_error_at_start_and_leaves_nothing() {
    let Some(_network) = Network::new() else {
        return;
    };
    let failure = |name: &str| {
        let configs = vec![
            InterfaceConfig::new("near", Hook::Tc),
            InterfaceConfig::new(name, Hook::Xdp),
        ];
        let error = loaded()
            .attach_with_lock(take_lock(LONG), configs)
            .unwrap_err();
        assert_eq!(
            (hooks_on("near"), hooks_on("lo"), pins()),
            (vec![], vec![], vec![])
        );
        error
    };
    assert!(matches!(failure("lo"), Error::NoNativeHook(..)));
    for name in ["absent", "", &"long".repeat(32), "lo\0"] {
        assert!(matches!(failure(name), Error::NoInterface(_)), "{name:?}");
    }
    let filter = attach(loaded(), "lo", Hook::Auto, Duration::ZERO);
    assert!(
        matches!(status(&filter), (Some(Hook::Tc), problem) if problem.contains("refuses native XDP"))
    );
}

#[test]
fn another_xdp_program_is_never_displaced() {
    for theirs in [Hook::Xdp, Hook::XdpGeneric] {
        let Some(network) = Network::new() else {
            return;
        };
        // Attach a filter in the other namespace. Its program moves here with the interface.
        ip(&format!("link set near netns {}", network.far_path()));
        let mut other = network.at_far(|| filtering(theirs));
        other.remove(&rule(BLOCKED));
        other.commit().unwrap();
        network.bring_back();
        let program = || String::from(ip("link show near").split_once("prog/xdp").unwrap().1);
        let before = program();
        for ours in [Hook::Auto, Hook::Xdp, Hook::XdpGeneric] {
            let filter = filtering(ours);
            let expected = (Some(Hook::Tc), "another program has its XDP hook: using tc");
            assert_eq!(status(&filter), expected);
            assert!(network.drops());
        }
        let id = before.split_whitespace().nth(1).unwrap();
        let ahead = format!("XDP program {id} sees its packets first");
        assert_eq!(status(&filtering(Hook::Tc)), (Some(Hook::Tc), &*ahead));
        assert_eq!(detach_leftovers(&take_lock(LONG)).unwrap(), 0);
        assert_eq!(program(), before);
    }
}

#[test]
fn other_qdiscs_and_filters_stay_and_run() {
    let Some(network) = Network::new() else {
        return;
    };
    let theirs = |location: &str| {
        tc(&format!(
            "filter add dev near {location} protocol ip u32 match u32 0 0"
        ))
    };
    let shown = || {
        [
            "qdisc show dev near",
            "filter show dev near ingress",
            "filter show dev near egress",
        ]
        .map(tc)
    };
    if has_tcx() {
        // tcx runs before every tc filter.
        tc("qdisc add dev near clsact");
        theirs("ingress priority 1");
        let (before, filter) = (shown(), filtering(Hook::Tc));
        assert_eq!((status(&filter), shown()), ((Some(Hook::Tc), ""), before));
        tc("qdisc del dev near clsact");
    }
    let _full = fill_tcx("near");
    for (qdisc, location, is_behind) in [
        ("clsact", None, false),
        ("ingress", None, false),
        ("ingress", Some("ingress priority 9"), false),
        ("clsact", Some("ingress priority 1"), true),
    ] {
        tc(&format!("qdisc add dev near {qdisc}"));
        location.map(theirs);
        let before = shown();
        let filter = filtering(Hook::Tc);
        let (hook, problem) = status(&filter);
        assert_eq!(hook, Some(Hook::Tc));
        assert_eq!(
            problem.contains("another tc filter"),
            is_behind,
            "{problem}"
        );
        assert_eq!(problem.is_empty(), !is_behind && !has_tcx(), "{problem}");
        assert!(network.drops());
        drop(filter);
        assert_eq!(shown(), before);
        tc(&format!("qdisc del dev near {qdisc}"));
    }
    // Our own qdisc stays too, once somebody else uses it.
    for side in ["ingress", "egress"] {
        let filter = filtering(Hook::Tc);
        theirs(side);
        drop(filter);
        let left = tc(&format!("filter show dev near {side}"));
        assert!(
            left.contains("u32") && !left.contains("floodwall"),
            "{left}"
        );
        tc("qdisc del dev near clsact");
    }
}

#[expect(unsafe_code)]
fn open_tun(name: &str) -> File {
    let tun = File::options().write(true).open("/dev/net/tun").unwrap();
    let mut request = [0_u8; size_of::<libc::ifreq>()];
    request[..name.len()].copy_from_slice(name.as_bytes());
    let flags = (libc::IFF_TUN | libc::IFF_NO_PI) as u16;
    request[libc::IFNAMSIZ..][..2].copy_from_slice(&flags.to_ne_bytes());
    // SAFETY: the kernel reads and writes one `ifreq`, for which `request` has room.
    let result = unsafe { libc::ioctl(tun.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) };
    assert_eq!(result, 0, "{}", io::Error::last_os_error());
    tun
}

#[test]
fn a_link_with_no_ethernet_header_is_filtered_in_tc() {
    let Some(network) = Network::new() else {
        return;
    };
    let mut tun = open_tun("tunnel");
    ip("link set tunnel up");
    ip("route add 203.0.113.0/24 dev tunnel");
    for asked in [Hook::Auto, Hook::Xdp] {
        let filter = attach(loaded(), "tunnel", asked, Duration::ZERO);
        assert!(
            matches!(status(&filter), (Some(Hook::Tc), problem) if problem.contains("no Ethernet header"))
        );
        for to in [BLOCKED, OPEN, MARKED] {
            let mut packet = udp([203, 0, 113, 1].into(), 1, to.into(), PORT);
            packet.length = 32;
            let mut octets = frame(&packet, &Framing::default()).split_off(14);
            octets[28..].copy_from_slice(&to.octets());
            tun.write_all(&octets).unwrap();
        }
        assert_eq!([network.receive(), network.receive()], [OPEN, MARKED]);
        assert_eq!(filter.counter(&rule(BLOCKED)).packets, 1);
    }
}

#[test]
fn the_index_grows_under_traffic_with_no_gap_and_no_lost_count() {
    let others = victims(40_000, floodwall_flowspec::IpVersion::V4);
    for (hook, steering) in [
        (Hook::XdpGeneric, false),
        (Hook::Tc, false),
        (Hook::Xdp, true),
    ] {
        let Some(network) = Network::new() else {
            return;
        };
        let mut filter = filtering(hook);
        filter.set_steering(steering, false).unwrap();
        // An interface that has been deleted must not block the swap.
        ip("link add name gone type veth peer name too");
        set_hooks(&mut filter, &[("near", hook), ("gone", hook)]);
        ip("link del gone");
        let at_tc = || {
            format!(
                "{:?} {}",
                tcx_program_ids("near"),
                tc("filter show dev near ingress")
            )
        };
        let programs = || [ip("link show near"), at_tc()];
        let before = programs();
        let sent = network.under_traffic(&[MARKED], || {
            others
                .iter()
                .for_each(|(nlri, _)| filter.insert(nlri, &dropping()).unwrap());
            others.iter().for_each(|(nlri, _)| filter.remove(nlri));
            filter.commit().unwrap();
        });
        let after = programs();
        assert!(
            hook == Hook::Tc || after[0] != before[0],
            "XDP was never swapped"
        );
        assert!(
            hook == Hook::XdpGeneric || after[1] != before[1],
            "tc was never swapped"
        );
        assert_eq!(
            [BLOCKED, MARKED].map(|to| filter.counter(&rule(to)).packets),
            [sent; 2]
        );
    }
}
