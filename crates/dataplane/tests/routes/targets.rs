//! Checks where marked packets go.

use std::collections::BTreeSet;
use std::process::Command;

use floodwall_dataplane::{RedirectTarget, RoutingTable};
use floodwall_testkit::host::{add_device, ip};

use crate::router::*;

/// Returns the neighbours that 64 flows reach.
fn receivers(router: &Router, plan: &AddressPlan, mark: u32) -> Vec<usize> {
    let reached = BTreeSet::from_iter((0..64).map(|_| router.receiver(plan, mark)));
    reached.into_iter().collect()
}

#[test]
fn marked_packets_follow_their_table_or_are_dropped() {
    let Some(mut router) = Router::new() else {
        return;
    };
    for plan in &PLANS {
        let mark = router.acquire(plan, &to_table(666));
        router.assert_dropped(plan, mark);
        plan.default_via(SCRUBBER, "table 666");
        assert_eq!(router.receiver(plan, mark), SCRUBBER);
        assert_eq!(router.receiver(plan, mark | 0xffff_cf00), SCRUBBER);
        for others in [0, 1, 0xff, 0xca6c, 0x4000, 0x8_0000, 0xffff_0f00] {
            assert_eq!(router.receiver(plan, others), NORMAL);
        }
        assert_eq!(plan.ip("route show table 666").lines().count(), 1);
    }
}

#[test]
fn an_address_is_followed_as_its_route_changes() {
    let Some(mut router) = Router::new() else {
        return;
    };
    for plan in &PLANS {
        let on_link = router.acquire(plan, &to(&plan.neighbour(SPARE)));
        assert_eq!(router.receiver(plan, on_link), SPARE);

        let target = to(plan.remote);
        let changed = [(plan.version, target.clone())];
        assert_eq!(
            router.reason(plan, &target),
            format!("there is no route to {}", plan.remote)
        );
        plan.route_via(SCRUBBER);
        assert_eq!(router.routes.refresh(), changed);
        let mark = router.acquire(plan, &target);
        assert_eq!(router.receiver(plan, mark), SCRUBBER);

        plan.route(&format!("via {} mtu 1400", plan.neighbour(SPARE)));
        assert_eq!(router.routes.refresh(), []);
        assert_eq!(router.receiver(plan, mark), SPARE);
        assert!(plan.decision(mark).contains("mtu 1400"));

        plan.ip(&format!("route delete {}", plan.remote));
        assert_eq!(router.routes.refresh(), changed);
        router.assert_dropped(plan, mark);
        plan.route_via(SCRUBBER);
        assert_eq!(router.routes.refresh(), changed);
        assert_eq!(router.acquire(plan, &target), mark);
        assert_eq!(router.receiver(plan, mark), SCRUBBER);
    }
}

#[test]
fn an_address_is_looked_up_only_within_its_table() {
    let Some(mut router) = Router::new() else {
        return;
    };
    for plan in &PLANS {
        plan.route_via(SPARE);
        let target = to_within(plan.remote, RoutingTable::Number(666));
        let reason = format!("there is no route to {} in table 666", plan.remote);
        assert_eq!(router.reason(plan, &target), reason);
        plan.route(&format!("via {} table 666", plan.neighbour(SCRUBBER)));
        router.routes.refresh();
        let mark = router.acquire(plan, &target);
        assert_eq!(router.receiver(plan, mark), SCRUBBER);
    }
}

#[test]
fn nothing_leaks_while_the_next_hop_is_silent_or_its_link_is_down() {
    let Some(mut router) = Router::new() else {
        return;
    };
    let silent = [("10.0.2.99", &PLANS[0]), ("fd00:2::99", &PLANS[1])];
    let marks = silent.map(|(address, plan)| (plan, router.acquire(plan, &to(address))));
    for (plan, mark) in marks {
        router.assert_no_leak(plan, mark);
    }
    ip("link set out2 down");
    for (plan, mark) in marks {
        router.assert_dropped(plan, mark);
    }
    configure("out2", SCRUBBER, 1);
    assert_eq!(router.routes.refresh(), []);
    for (plan, mark) in marks {
        assert!(plan.decision(mark).contains("dev out2"));
    }
}

#[test]
fn flows_are_shared_among_the_hops_of_a_route_or_a_nexthop_group() {
    let Some(mut router) = Router::new() else {
        return;
    };
    set("ipv4/fib_multipath_hash_policy", 1);
    set("ipv6/fib_multipath_hash_policy", 1);
    for (plan, id) in PLANS.iter().zip([10, 20]) {
        let (scrubber, spare) = (plan.neighbour(SCRUBBER), plan.neighbour(SPARE));
        plan.route(&format!(
            "nexthop via {scrubber} weight 2 nexthop via {spare}"
        ));
        let mark = router.acquire(plan, &to(plan.remote));
        assert_eq!(receivers(&router, plan, mark), [SCRUBBER, SPARE]);
        assert!(plan.decision(mark).contains("dev out2 weight 2"));

        plan.ip(&format!(
            "nexthop add id {} via {scrubber} dev out2",
            id + 2
        ));
        plan.ip(&format!("nexthop add id {} via {spare} dev out3", id + 3));
        plan.ip(&format!("route delete {}", plan.remote));
        for compat_mode in [0, 1] {
            set("ipv4/nexthop_compat_mode", compat_mode);
            plan.route(&format!("nhid {}", id + 3));
            assert_eq!(router.routes.refresh(), []);
            assert_eq!(receivers(&router, plan, mark), [SPARE]);
            ip(&format!(
                "nexthop replace id {id} group {}/{},2",
                id + 2,
                id + 3
            ));
            plan.route(&format!("nhid {id}"));
            assert_eq!(router.routes.refresh(), []);
            assert_eq!(receivers(&router, plan, mark), [SCRUBBER, SPARE]);
            assert!(plan.decision(mark).contains("dev out3 weight 2"));
        }
    }
}

#[test]
fn a_dead_hop_is_left_out() {
    let Some(mut router) = Router::new() else {
        return;
    };
    for plan in &PLANS {
        let (scrubber, spare) = (plan.neighbour(SCRUBBER), plan.neighbour(SPARE));
        plan.route(&format!("nexthop via {scrubber} nexthop via {spare}"));
    }
    ip("link set out2 down");
    for plan in &PLANS {
        let mark = router.acquire(plan, &to(plan.remote));
        assert_eq!(router.receiver(plan, mark), SPARE);
    }
}

#[test]
fn traffic_and_target_may_differ_in_version_where_linux_allows() {
    let Some(mut router) = Router::new() else {
        return;
    };
    let [v4, v6] = &PLANS;
    v4.route("via inet6 fd00:2::2");
    for (plan, address, receiver) in [
        (v4, "fd00:3::2", SPARE),
        (v4, "::ffff:10.0.3.2", SPARE),
        (v4, v4.remote, SCRUBBER),
        (v6, v4.remote, SCRUBBER),
    ] {
        let mark = router.acquire(plan, &to(address));
        assert_eq!(router.receiver(plan, mark), receiver);
    }
    let reason = "Linux cannot send IPv6 traffic to the IPv4 gateway 10.0.3.2";
    assert_eq!(router.reason(v6, &to("10.0.3.2")), reason);
}

#[test]
fn a_tun_device_takes_either_version_with_or_without_a_gateway() {
    let Some(mut router) = Router::new() else {
        return;
    };
    ip("tuntap add mode tun name pipe");
    configure("pipe", 9, 1);
    for address in &PLANS {
        for how in ["dev pipe".into(), format!("via {}", address.neighbour(9))] {
            address.route(&how);
            router.routes.refresh();
            for plan in &PLANS {
                let mark = router.acquire(plan, &to(address.remote));
                assert!(plan.decision(mark).contains("dev pipe"));
                router.assert_no_leak(plan, mark);
            }
        }
    }
}

/// Builds a router whose scrubber is also 10.0.9.2 and fd00:9::2, through a VXLAN tunnel.
fn tunnelled(near_end: &str) -> Option<Router> {
    let kind = format!("vxlan dstport 4789 {near_end}");
    if !floodwall_testkit::host::isolate() || !add_device("probe", &kind) {
        return None;
    }
    let router = Router::with(&[
        "link add name tunnel address 02:00:00:00:00:09 up type vxlan dstport 4789 id 9 remote 10.0.2.1",
        "address add 10.0.9.2/24 dev tunnel",
        "address add fd00:9::2/64 dev tunnel",
    ]);
    assert!(add_device("tunnel", &kind));
    configure("tunnel", 9, 1);
    router
}

#[test]
fn a_tunnel_is_not_steered_into_itself() {
    let Some(mut router) = tunnelled("id 9 remote 10.0.2.2") else {
        return;
    };
    for plan in &PLANS {
        plan.route_via(9);
        for address in [&plan.neighbour(9), plan.remote] {
            let mark = router.acquire(plan, &to(address));
            assert_eq!(router.receiver(plan, mark), SCRUBBER);
        }
    }
}

#[test]
fn lightweight_encapsulation_is_copied() {
    let Some(mut router) = tunnelled("external") else {
        return;
    };
    for plan in &PLANS {
        let gateway = plan.neighbour(9);
        plan.ip(&format!(
            "neighbour add {gateway} lladdr 02:00:00:00:00:09 dev tunnel"
        ));
        plan.route(&format!("encap ip id 9 dst 10.0.2.2 via {gateway}"));
        let mark = router.acquire(plan, &to(plan.remote));
        assert_eq!(router.receiver(plan, mark), SCRUBBER);
        plan.route(&format!("encap ip id 8 dst 10.0.2.2 via {gateway}"));
        router.routes.refresh();
        assert!(plan.decision(mark).contains("encap ip id 8"));
    }
}

#[test]
fn an_unreachable_target_is_explained_and_leaves_no_trace() {
    let Some(mut router) = Router::new() else {
        return;
    };
    for plan in &PLANS {
        for kind in ["blackhole", "unreachable", "prohibit"] {
            plan.ip(&format!("route replace {kind} {}", plan.remote));
            router.routes.refresh();
            let reason = router.reason(plan, &to(plan.remote));
            assert!(
                reason.contains(kind) && reason.contains(plan.remote),
                "{reason}"
            );
        }
    }
    let vrf = |name: &str| RedirectTarget::Table(RoutingTable::Device(name.into()));
    for (target, words) in [
        (to("0.0.0.0"), "unspecified"),
        (to("::"), "unspecified"),
        (to("224.0.0.5"), "multicast"),
        (to("ff02::1"), "multicast"),
        (to("255.255.255.255"), "broadcast"),
        (to("10.0.2.255"), "broadcast"),
        (to("127.0.0.1"), "this host"),
        (to("10.0.2.1"), "this host"),
        (to("fd00:2::1"), "this host"),
        (to("fe80::1"), "link-local"),
        (to_table(0), "not the number"),
        (vrf("out1"), "no VRF device"),
        (vrf(&"x".repeat(99)), "no VRF device"),
    ] {
        let reason = router.reason(&PLANS[0], &target);
        assert!(reason.contains(words), "{target:?}: {reason}");
    }
    assert!(!kernel_state().concat().contains("proto 241"));
}

#[test]
fn strict_reverse_path_filtering_passes_steered_packets_unless_it_heeds_marks() {
    let Some(mut router) = Router::new() else {
        return;
    };
    let mark = router.acquire(&PLANS[0], &to("10.0.2.2"));
    ip("address add 10.0.8.1/24 dev in");
    set("ipv4/conf/all/rp_filter", 1);
    let words = format!("route get 203.0.113.1 from 10.0.8.2 iif in mark {mark}");
    assert!(ip(&words).contains("dev out2"));
    set("ipv4/conf/all/src_valid_mark", 1);
    let output = Command::new("ip").args(words.split(' ')).output().unwrap();
    assert!(!output.status.success());
    set("ipv4/conf/all/rp_filter", 0);
    assert!(ip(&words).contains("dev out2"));
}

#[test]
fn own_networks_are_what_the_kernel_delivers() {
    let Some(mut router) = Router::new() else {
        return;
    };
    run_ip(&[
        "route add local 10.7.0.0/16 dev lo",
        "route add local 10.6.0.0/16 dev lo table 666",
    ]);
    let mut own = |table, address: &str| router.is_own(&table, address);
    for address in [
        "10.0.1.1",
        "10.0.1.255",
        "10.7.3.4",
        "127.0.0.9",
        "fd00:1::1",
    ] {
        assert!(
            own(RoutingTable::Main, address) && own(RoutingTable::Number(666), address),
            "{address}"
        );
    }
    for address in ["10.0.1.2", "10.6.0.1", "fd00:1::2", "203.0.113.1"] {
        assert!(!own(RoutingTable::Main, address), "{address}");
    }
    assert!(own(RoutingTable::Number(666), "10.6.0.1"));
}

#[test]
fn a_vrf_device_is_used_once_it_appears() {
    let Some(mut router) = Router::new() else {
        return;
    };
    let vrf = RoutingTable::Device("scrub".into());
    let targets = |plan: &AddressPlan| {
        [
            RedirectTarget::Table(vrf.clone()),
            to_within(plan.remote, vrf.clone()),
        ]
    };
    for plan in &PLANS {
        for target in targets(plan) {
            assert_eq!(
                router.reason(plan, &target),
                "there is no VRF device \"scrub\""
            );
        }
    }
    if !add_device("scrub", "vrf table 666") {
        return;
    }
    ip("link set out2 master scrub");
    configure("out2", SCRUBBER, 1);
    for plan in &PLANS {
        plan.default_via(SCRUBBER, "vrf scrub");
    }
    assert_eq!(router.routes.refresh().len(), 4);
    for plan in &PLANS {
        for target in targets(plan) {
            let mark = router.acquire(plan, &target);
            assert_eq!(router.receiver(plan, mark), SCRUBBER);
        }
    }

    let mut own = |address: &str| router.is_own(&vrf, address);
    assert!(own("10.0.2.1") && own("fd00:2::1") && own("10.0.1.1"));
    run_ip(&[
        "rule add priority 2000 lookup local",
        "rule delete priority 0",
    ]);
    assert!(own("10.0.2.1") && !own("10.0.1.1"));

    // Packets can be redirected out of a VRF, too.
    ip("link set in master scrub");
    for plan in &PLANS {
        let mark = router.acquire(plan, &to(&plan.neighbour(SPARE)));
        assert_eq!(router.receiver(plan, mark), SPARE);
        assert_eq!(router.receiver(plan, 0), SCRUBBER);
    }
    ip("link delete scrub");
    assert_eq!(router.routes.refresh().len(), 4);
}
