//! The order of rules, compared with a literal implementation of RFC 8955 5.1 and RFC 8956 4.

use std::cmp::Ordering;

use floodwall_flowspec::{Family, IpVersion, Nlri};
use floodwall_testkit::nlri_strategies::{RawNlri, any_family, any_raw_nlri, raw_nlri, seeded};
use proptest::collection::vec;
use proptest::prelude::*;

fn assert_sorted(family: Family, rules: &[&str]) {
    let parse = |digits: &&str| Nlri::parse(family, &hex::decode(digits).unwrap()).unwrap();
    let rules: Vec<_> = rules.iter().map(parse).collect();
    for (index, first) in rules.iter().enumerate() {
        for second in &rules[index + 1..] {
            assert!(first < second, "{first} must come before {second}");
        }
    }
}

#[test]
fn ipv4_rules_in_order() {
    assert_sorted(
        Family::Flow4,
        &[
            "0301080a",               // the lowest address, though a shorter prefix
            "060120c00002ff",         // a host, ahead of its network
            "080118c0000202080a",     // with a source
            "0a0118c000020301118106", // bytes count, not values: no end bit on the first term
            "080118c00002038106",
            "080118c00002038111",
            "090118c0000203910001", // two octets sort after one
            "080118c00002048119",   // a later type
            "050118c00002",         // nothing more
            "020100",
            "03020801", // no destination
            "03038106",
        ],
    );
}

#[test]
fn the_lowest_offset_comes_first() {
    assert_sorted(
        Family::Flow6,
        &[
            "0701200020010db8",
            "050110002001",
            "03010000",
            "04011008ff",
            "0401484000",
        ],
    );
}

#[test]
fn components_count_before_the_route_distinguisher() {
    assert_sorted(
        Family::VpnFlow4,
        &["0b0000000100000002038106", "0b0000000100000001038111"],
    );
}

/// Returns a prefix's offset, and its bits as a string of ones and zeros.
fn pattern(version: IpVersion, octets: &[u8]) -> (u8, String) {
    let (offset, rest) = match version {
        IpVersion::V4 => (0, &octets[1..]),
        IpVersion::V6 => (octets[1], &octets[2..]),
    };
    let bits: String = rest.iter().map(|octet| format!("{octet:08b}")).collect();
    (offset, bits[..usize::from(octets[0] - offset)].into())
}

/// Compares the common part first. If that is equal, the longer string sorts first.
fn compare_strings(a: &[u8], b: &[u8]) -> Ordering {
    let common = a.len().min(b.len());
    a[..common].cmp(&b[..common]).then(b.len().cmp(&a.len()))
}

fn compare_as_the_rfcs_do(a: &RawNlri, b: &RawNlri) -> Ordering {
    for index in 0..a.components.len().max(b.components.len()) {
        let Some((a_type, a_octets)) = a.components.get(index) else {
            return Ordering::Greater;
        };
        let Some((b_type, b_octets)) = b.components.get(index) else {
            return Ordering::Less;
        };
        let order = if a_type != b_type {
            a_type.cmp(b_type)
        } else if *a_type <= 2 {
            let [a, b] = [a_octets, b_octets].map(|octets| pattern(a.family.version(), octets));
            a.0.cmp(&b.0)
                .then(compare_strings(a.1.as_bytes(), b.1.as_bytes()))
        } else {
            compare_strings(a_octets, b_octets)
        };
        if order.is_ne() {
            return order;
        }
    }
    Ordering::Equal
}

/// Generates rules of one family that share components, so that comparisons reach later ones.
fn similar_rules() -> impl Strategy<Value = Vec<RawNlri>> {
    let parents = any_family().prop_flat_map(|family| vec(raw_nlri(family), 5));
    (parents, vec(any::<u32>(), 12)).prop_map(|(parents, choices)| {
        let pool: Vec<_> = parents
            .iter()
            .flat_map(|parent| &parent.components)
            .collect();
        let child = |choice: &u32| {
            let chosen = pool
                .iter()
                .enumerate()
                .filter(|(index, _)| choice >> index & 1 != 0);
            let mut components: Vec<_> = chosen.map(|(_, &component)| component.clone()).collect();
            components.sort_by_key(|(code, _)| *code);
            components.dedup_by_key(|(code, _)| *code);
            (!components.is_empty()).then(|| RawNlri {
                components,
                ..parents[*choice as usize % 2].clone()
            })
        };
        choices
            .iter()
            .filter_map(child)
            .chain(parents.clone())
            .collect()
    })
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn the_order_is_that_of_the_rfcs(rules in similar_rules()) {
        let keys: Vec<_> = rules.iter().map(|rule| (rule, rule.nlri())).collect();
        for (a, a_key) in &keys {
            for (b, b_key) in &keys {
                let expected = compare_as_the_rfcs_do(a, b)
                    .then(a.distinguisher.cmp(&b.distinguisher))
                    .then(a_key.as_bytes().cmp(b_key.as_bytes()));
                prop_assert_eq!(a_key.cmp(b_key), expected, "{} and {}", a_key, b_key);
            }
        }
    }

    #[test]
    fn the_order_is_total(rules in similar_rules(), others in vec(any_raw_nlri(), 4)) {
        let mut keys: Vec<_> = rules.iter().chain(&others).map(RawNlri::nlri).collect();
        keys.sort();
        keys.dedup();
        for (a_index, a) in keys.iter().enumerate() {
            for (b_index, b) in keys.iter().enumerate() {
                prop_assert_eq!(a.cmp(b), a_index.cmp(&b_index));
            }
        }
    }
}
