//! Checks redirects and mirrors, for which tc runs behind XDP.

use floodwall_dataplane::{Error, Filter, Hook, Placement};
use floodwall_flowspec::{Actions, IpTarget, Redirect};
use floodwall_testkit::host::{ip, tc};

use crate::network::*;
use crate::other_programs::fill_tcx;

/// Adds the rule for `STEERED`.
pub fn steer(filter: &mut Filter, mirror: bool) {
    filter.set_steering(!mirror, mirror).unwrap();
    let target = IpTarget {
        address: OPEN.into(),
        mirror,
    };
    let actions = Actions {
        redirect: Some(Redirect::Ip(vec![target])),
        ..Actions::default()
    };
    let mut placement = Placement::default();
    match mirror {
        true => placement.mirror.push(STEERING_MARK),
        false => placement.redirect.push(STEERING_MARK),
    }
    filter
        .insert_placed(&rule(STEERED), &actions, &placement)
        .unwrap();
    filter.commit().unwrap();
}

#[test]
fn steering_comes_and_goes_with_every_packet_filtered_and_marked() {
    for hook in HOOKS {
        let Some(network) = Network::new() else {
            return;
        };
        let mut filter = filtering(hook);
        network.under_traffic(&[MARKED], || {
            for (redirects, mirrors) in [
                (true, false),
                (false, false),
                (false, true),
                (true, false),
                (true, true),
                (false, false),
            ]
            .repeat(3)
            {
                filter.set_steering(redirects, mirrors).unwrap();
                let expected = match hook {
                    Hook::Tc => vec![Hook::Tc],
                    Hook::XdpGeneric if mirrors => vec![Hook::Tc],
                    _ if redirects || mirrors => vec![hook, Hook::Tc],
                    _ => vec![hook],
                };
                assert_eq!(
                    (status(&filter).0, hooks_on("near")),
                    (Some(expected[0]), expected)
                );
            }
        });
    }
}

#[test]
fn a_steered_packet_is_counted_once_and_steered_through_changes_of_hook() {
    for mirror in [false, true] {
        let Some(network) = Network::new() else {
            return;
        };
        let mut filter = filtering(Hook::Tc);
        steer(&mut filter, mirror);
        for hook in [
            Hook::Xdp,
            Hook::XdpGeneric,
            Hook::Tc,
            Hook::XdpGeneric,
            Hook::Xdp,
        ] {
            network.under_traffic(&[MARKED, STEERED], || {
                set_hooks(&mut filter, &[("near", hook)]);
            });
            let before = filter.counter(&rule(STEERED)).packets;
            let sent = network.under_traffic(&[STEERED], || {});
            assert_eq!(
                filter.counter(&rule(STEERED)).packets - before,
                sent,
                "{hook}"
            );
            assert_eq!(
                status(&filter).1.contains("mirror"),
                mirror && hook == Hook::XdpGeneric
            );
        }
    }
}

#[test]
fn an_interface_that_refuses_tc_cannot_steer_but_still_filters_and_marks() {
    let Some(network) = Network::new() else {
        return;
    };
    ip("link add name second type veth peer name third");
    tc("qdisc add dev near ingress_block 7 clsact");
    let full = fill_tcx("near");
    let mut filter = attach(loaded(), "second", Hook::Xdp, LONG);
    filter.set_steering(true, false).unwrap();
    set_hooks(&mut filter, &[("near", Hook::Xdp), ("second", Hook::Xdp)]);
    network.under_traffic(&[MARKED], || {
        assert!(matches!(filter.set_steering(true, false), Err(Error::NoTcHook(name, _)) if name == "near"));
        assert!(matches!(status(&filter), (Some(Hook::Xdp), problem) if problem.contains("block")));
        tc("qdisc del dev near clsact");
        drop(full);
        filter.set_steering(true, false).unwrap();
        assert_eq!(status(&filter), (Some(Hook::Xdp), ""));
    });
}
