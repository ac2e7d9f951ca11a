//! Checks where marked packets go.

use std::collections::BTreeSet;
use std::process::Command;

use floodwall_dataplane::{Table, Way};
use floodwall_testkit::host::{add_device, ip};

use crate::router::*;

/// Returns the neighbours that 64 flows reach.
fn fates(router: &Router, plan: &Plan, mark: u32) -> Vec<usize> {
    Vec::from_iter(
        (0..64)
            .map(|_| router.fate(plan, mark))
            .collect::<BTreeSet<_>>(),
    )
}

#[test]
fn a_table_routes_marked_packets_or_nothing_does() {
    let Some(mut router) = Router::new() else {
        return;
    };
    for plan in &PLANS {
        let mark = router.acquire(plan, &Way::Table(Table::Number(666)));
        router.assert_dropped(plan, mark);
        plan.ip(&format!(
            "route add default via {} table 666",
            plan.neighbour(SCRUBBER)
        ));
        assert_eq!(router.fate(plan, mark), SCRUBBER);
        assert_eq!(router.fate(plan, mark | 0xffff_cf00), SCRUBBER);
        for others in [0, 1, 0xff, 0xca6c, 0x4000, 0x8_0000, 0xffff_0f00] {
            assert_eq!(router.fate(plan, others), NORMAL);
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
        assert_eq!(router.fate(plan, on_link), SPARE);

        let way = to(plan.remote);
        let changed = [(plan.version, way.clone())];
        assert_eq!(
            router.reason(plan, &way),
            format!("there is no route to {}", plan.remote)
        );
        plan.route_via(SCRUBBER);
        assert_eq!(router.routes.refresh(), changed);
        let mark = router.acquire(plan, &way);
        assert_eq!(router.fate(plan, mark), SCRUBBER);

        plan.route(&format!("via {} mtu 1400", plan.neighbour(SPARE)));
        assert_eq!(router.routes.refresh(), []);
        assert_eq!(router.fate(plan, mark), SPARE);
        assert!(plan.decision(mark).contains("mtu 1400"));

        plan.ip(&format!("route delete {}", plan.remote));
        assert_eq!(router.routes.refresh(), changed);
        router.assert_dropped(plan, mark);
        plan.route_via(SCRUBBER);
        assert_eq!(router.routes.refresh(), changed);
        assert_eq!(router.acquire(plan, &way), mark);
        assert_eq!(router.fate(plan, mark), SCRUBBER);
    }
}

#[test]
fn an_address_is_looked_up_only_within_its_table() {
    let Some(mut router) = Router::new() else {
        return;
    };
    for plan in &PLANS {
        plan.route_via(SPARE);
        let way = to_within(plan.remote, Table::Number(666));
        let reason = format!("there is no route to {} in table 666", plan.remote);
        assert_eq!(router.reason(plan, &way), reason);
        plan.route(&format!("via {} table 666", plan.neighbour(SCRUBBER)));
        router.routes.refresh();
        let mark = router.acquire(plan, &way);
        assert_eq!(router.fate(plan, mark), SCRUBBER);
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
        assert_eq!(fates(&router, plan, mark), [SCRUBBER, SPARE]);
        assert!(plan.decision(mark).contains("dev out2 weight 2"));

        plan.ip(&format!(
            "nexthop add id {} via {scrubber} dev out2",
            id + 2
        ));
        plan.ip(&format!("nexthop add id {} via {spare} dev out3", id + 3));
        plan.ip(&format!("route delete {}", plan.remote));
        for spelt_out in [0, 1] {
            set("ipv4/nexthop_compat_mode", spelt_out);
            plan.route(&format!("nhid {}", id + 3));
            assert_eq!(router.routes.refresh(), []);
            assert_eq!(fates(&router, plan, mark), [SPARE]);
            ip(&format!(
                "nexthop replace id {id} group {}/{},2",
                id + 2,
                id + 3
            ));
            plan.route(&format!("nhid {id}"));
            assert_eq!(router.routes.refresh(), []);
            assert_eq!(fates(&router, plan, mark), [SCRUBBER, SPARE]);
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
        assert_eq!(router.fate(plan, mark), SPARE);
    }
}

#[test]
fn traffic_and_target_may_differ_in_version_where_linux_allows() {
    let Some(mut router) = Router::new() else {
        return;
    };
    let [v4, v6] = &PLANS;
    v4.route("via inet6 fd00:2::2");
    for (plan, target, fate) in [
        (v4, "fd00:3::2", SPARE),
        (v4, "::ffff:10.0.3.2", SPARE),
        (v4, v4.remote, SCRUBBER),
        (v6, v4.remote, SCRUBBER),
    ] {
        let mark = router.acquire(plan, &to(target));
        assert_eq!(router.fate(plan, mark), fate);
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
    for target in &PLANS {
        for how in ["dev pipe".into(), format!("via {}", target.neighbour(9))] {
            target.route(&how);
            router.routes.refresh();
            for plan in &PLANS {
                let mark = router.acquire(plan, &to(target.remote));
                assert!(plan.decision(mark).contains("dev pipe"));
                router.assert_no_leak(plan, mark);
            }
        }
    }
}

/// Builds a router whose scrubber is also 10.0.9.2 and fd00:9::2, through a VXLAN tunnel.
fn tunnelled(near_end: &str) -> Option<Router> {
    let kind = format!("vxlan dstport 4789 {near_end}");
    if !floodwall_testkit::host::isolate() || !add_device("trial", &kind) {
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
        for target in [&plan.neighbour(9), plan.remote] {
            let mark = router.acquire(plan, &to(target));
            assert_eq!(router.fate(plan, mark), SCRUBBER);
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
        assert_eq!(router.fate(plan, mark), SCRUBBER);
        plan.route(&format!("encap ip id 8 dst 10.0.2.2 via {gateway}"));
        router.routes.refresh();
        assert!(plan.decision(mark).contains("encap ip id 8"));
    }
}

#[test]
fn what_cannot_be_reached_is_explained_and_leaves_no_trace() {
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
    for (way, words) in [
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
        (Way::Table(Table::Number(0)), "not the number"),
        (Way::Table(Table::Device("out1".into())), "no VRF device"),
        (Way::Table(Table::Device("x".repeat(99))), "no VRF device"),
    ] {
        let reason = router.reason(&PLANS[0], &way);
        assert!(reason.contains(words), "{way:?}: {reason}");
    }
    assert!(!everything().concat().contains("proto 241"));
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
    let refusal = Command::new("ip").args(words.split(' ')).output().unwrap();
    assert!(!refusal.status.success());
    set("ipv4/conf/all/rp_filter", 0);
    assert!(ip(&words).contains("dev out2"));
}

#[test]
fn own_networks_are_what_the_kernel_delivers() {
    let Some(mut router) = Router::new() else {
        return;
    };
    script(&[
        "route add local 10.7.0.0/16 dev lo",
        "route add local 10.6.0.0/16 dev lo table 666",
    ]);
    let mut own = |table, address: &str| {
        let networks = router.routes.own_networks(&table).unwrap();
        networks
            .iter()
            .any(|network| network.contains(address.parse().unwrap()))
    };
    for address in [
        "10.0.1.1",
        "10.0.1.255",
        "10.7.3.4",
        "127.0.0.9",
        "fd00:1::1",
    ] {
        assert!(
            own(Table::Main, address) && own(Table::Number(666), address),
            "{address}"
        );
    }
    for address in ["10.0.1.2", "10.6.0.1", "fd00:1::2", "203.0.113.1"] {
        assert!(!own(Table::Main, address), "{address}");
    }
    assert!(own(Table::Number(666), "10.6.0.1"));
}

#[test]
fn a_vrf_device_is_used_once_it_appears() {
    let Some(mut router) = Router::new() else {
        return;
    };
    let vrf = Table::Device("scrub".into());
    let ways = |plan: &Plan| [Way::Table(vrf.clone()), to_within(plan.remote, vrf.clone())];
    for plan in &PLANS {
        for way in ways(plan) {
            assert_eq!(
                router.reason(plan, &way),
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
        plan.ip(&format!(
            "route add default via {} vrf scrub",
            plan.neighbour(SCRUBBER)
        ));
    }
    assert_eq!(router.routes.refresh().len(), 4);
    for plan in &PLANS {
        for way in ways(plan) {
            let mark = router.acquire(plan, &way);
            assert_eq!(router.fate(plan, mark), SCRUBBER);
        }
    }

    let mut own = |address: &str| {
        let networks = router.routes.own_networks(&vrf).unwrap();
        networks
            .iter()
            .any(|network| network.contains(address.parse().unwrap()))
    };
    assert!(own("10.0.2.1") && own("fd00:2::1") && own("10.0.1.1"));
    script(&[
        "rule add priority 2000 lookup local",
        "rule delete priority 0",
    ]);
    assert!(own("10.0.2.1") && !own("10.0.1.1"));

    // Packets can be redirected out of a VRF, too.
    ip("link set in master scrub");
    for plan in &PLANS {
        let mark = router.acquire(plan, &to(&plan.neighbour(SPARE)));
        assert_eq!(router.fate(plan, mark), SPARE);
        assert_eq!(router.fate(plan, 0), SCRUBBER);
    }
    ip("link delete scrub");
    assert_eq!(router.routes.refresh().len(), 4);
}
