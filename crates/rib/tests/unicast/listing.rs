//! Tests the listing of one neighbour's routes.

use std::collections::BTreeSet;

use fastrand::Rng;
use floodwall_rib::{RouteFacts, RouteListing};

use crate::*;

/// Lists in pages of `limit` routes and jobs of `steps`. Also returns the number of jobs.
fn list(
    unicast: &UnicastRib,
    from: &NeighborInfo,
    wanted: Option<Prefix>,
    (limit, steps): (usize, usize),
) -> (Vec<(Destination, RouteFacts)>, usize) {
    let (mut all, mut jobs) = (Vec::<(Destination, _)>::new(), 0);
    loop {
        let mut page = RouteListing::new(wanted, all.last().map(|it| it.0), limit);
        jobs += 1;
        while !unicast.list(from.address, &mut page, steps) {
            jobs += 1;
        }
        assert!(page.routes.len() <= limit);
        all.extend_from_slice(&page.routes);
        if page.routes.len() < limit {
            return (all, jobs);
        }
    }
}

#[test]
fn pages_hold_each_route_of_the_neighbour_once_and_in_order() {
    let (mut rng, mut unicast) = (Rng::with_seed(floodwall_testkit::seed()), tables());
    let order = |it: Destination| {
        let prefix = it.prefix;
        let rd = it.route_distinguisher;
        (
            rd.is_some(),
            prefix.version(),
            rd,
            prefix.bits(),
            prefix.length(),
            it,
        )
    };
    let mut own = BTreeSet::new();
    for _ in 0..6000 {
        let vpn = ["", "", "1 ", "2 "][rng.usize(..4)];
        let (high, low) = (rng.u8(..4), rng.u8(..));
        let text = match rng.bool() {
            true => format!("{vpn}10.{high}.{low}.0/{}", rng.u8(..=32)),
            false => format!("{vpn}2001:db8:{high}:{low}::/{}", rng.u8(..=128)),
        };
        let from = [A, A2, B][rng.usize(..3)];
        unicast.announce(&from, &text, path(&[from.asn]));
        own.extend((from == A2).then(|| order(to(&text))));
    }
    for wanted in [
        None,
        Some("10.1.0.0/16"),
        Some("10.2.7.1/32"),
        Some("2001:db8:3::/48"),
    ] {
        let wanted = wanted.map(|text| to(text).prefix);
        let expected = own.iter().map(|it| it.5);
        let expected =
            expected.filter(|it| wanted.is_none_or(|wanted| wanted.overlaps(&it.prefix)));
        let expected = Vec::from_iter(expected);
        assert!(!expected.is_empty());
        for (limit, steps) in [(1, 1), (7, 100), (100, 7), (10_000, 10)] {
            let (found, jobs) = list(&unicast, &A2, wanted, (limit, steps));
            assert_eq!(Vec::from_iter(found.iter().map(|it| it.0)), expected);
            assert!(
                jobs >= own.len() / steps,
                "a job must pause, even if it finds nothing"
            );
        }
    }
}

#[test]
fn a_route_says_whether_it_is_stale_or_ignored() {
    let mut unicast = tables();
    unicast.announce(&A, "10.0.0.0/8", ending_in_set(path(&[A.asn, 7])));
    unicast.mark_stale(A.address, floodwall_bgp::FamilySet::ALL);
    unicast.announce(&A, "11.0.0.0/8", path(&[9, 8]));
    let facts = |first_asn, origin_asn, as_path_length, is_stale, is_ignored| RouteFacts {
        first_asn: Some(first_asn),
        origin_asn,
        as_path_length,
        is_stale,
        is_ignored,
    };
    let expected = [
        (to("10.0.0.0/8"), facts(A.asn, None, 3, true, false)),
        (to("11.0.0.0/8"), facts(9, Some(8), 2, false, true)),
    ];
    assert_eq!(list(&unicast, &A, None, (10, 10)).0, expected);
}
