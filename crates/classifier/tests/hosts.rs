//! The host table, which a trie node has only with more scattered hosts than the other tests use.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::net::Ipv4Addr;

use floodwall_classifier::{Classifier, Verdict, walk};
use floodwall_flowspec::{Actions, Nlri, Packet, Prefix};
use floodwall_testkit::Rng;
use floodwall_testkit::workloads::{dropping, udp, udp_rule};

fn rule(address: u32, length: u8) -> Nlri {
    let prefix = Prefix::new(Ipv4Addr::from_bits(address).into(), 0, length);
    udp_rule(Some(prefix.unwrap()), None, &[])
}

fn packet(address: u32) -> Packet {
    udp(
        [192, 0, 2, 1].into(),
        1,
        Ipv4Addr::from_bits(address).into(),
        1,
    )
}

/// Hosts that are dropped or accepted, under a /1 that is dropped.
struct HostRules {
    classifier: Classifier,
    drops: HashMap<u32, bool>,
}

impl HostRules {
    fn scatter(rng: &mut Rng) -> (Self, Vec<u32>) {
        let mut hosts = Self {
            classifier: Classifier::default(),
            drops: HashMap::new(),
        };
        hosts.classifier.insert(&rule(0, 1), &dropping()).unwrap();
        let addresses: Vec<u32> = (0..30_000).map(|_| rng.u32(..)).chain([0, !0]).collect();
        for &address in &addresses {
            hosts.set(address, Some(rng.bool()));
        }
        let retired = hosts.classifier.commit().retired;
        hosts.classifier.reclaim(retired);
        (hosts, addresses)
    }

    fn set(&mut self, address: u32, drop: Option<bool>) {
        match drop {
            Some(drop) => {
                let actions = Actions {
                    drop,
                    ..Actions::default()
                };
                self.classifier
                    .insert(&rule(address, 32), &actions)
                    .unwrap();
                self.drops.insert(address, drop);
            }
            None => {
                self.classifier.remove(&rule(address, 32));
                self.drops.remove(&address);
            }
        }
    }

    fn expected(&self, address: u32) -> Verdict {
        match self
            .drops
            .get(&address)
            .copied()
            .unwrap_or(address >> 31 == 0)
        {
            true => Verdict::Drop,
            false => Verdict::Pass,
        }
    }
}

#[test]
fn nearly_every_scattered_host_is_found_in_one_line_of_its_own() {
    let (hosts, addresses) = HostRules::scatter(&mut Rng::with_seed(1));
    let mut quick = 0;
    for &address in &addresses {
        let lines = RefCell::new(BTreeSet::new());
        let load = |word: usize| {
            lines.borrow_mut().insert(word / 16);
            hosts.classifier.index()[word]
        };
        assert_eq!(
            walk(load, &packet(address), |_| {}),
            hosts.expected(address)
        );
        // Two prefilters, the root, the node, the host's line, and its slab's rules.
        quick += usize::from(lines.into_inner().len() <= 6);
    }
    assert!(quick > addresses.len() * 8 / 10, "{quick}");
}

#[test]
fn a_walk_during_a_change_of_a_host_sees_the_old_rule_or_the_new() {
    let mut rng = Rng::with_seed(2);
    let (mut hosts, mut addresses) = HostRules::scatter(&mut rng);
    let copy = RefCell::new(hosts.classifier.index().to_vec());
    for _ in 0..40_000 {
        // Few hosts change, so that the cells of their lines are used again and again.
        let address = addresses[rng.usize(..3000)] ^ rng.u32(..2);
        let watched = [address, address ^ 1, addresses[rng.usize(..3000)]][rng.usize(..3)];
        let before = hosts.expected(watched);
        hosts.set(address, [None, Some(true), Some(false)][rng.usize(..3)]);
        let commit = hosts.classifier.commit();
        copy.borrow_mut().resize(hosts.classifier.index().len(), 0);
        let max_writes = commit.writes.len() / 8 + 1;
        let (writes, write_rng) = (RefCell::new(commit.writes.iter()), RefCell::new(rng.fork()));
        let apply = |count| {
            for write in writes.borrow_mut().by_ref().take(count) {
                copy.borrow_mut()[write.word as usize] = write.value;
            }
        };
        let load = |word| {
            apply(write_rng.borrow_mut().usize(..=max_writes));
            copy.borrow()[word]
        };
        let seen = walk(load, &packet(watched), |_| {});
        assert!(
            seen == before || seen == hosts.expected(watched),
            "{watched:x}"
        );
        apply(usize::MAX);
        hosts.classifier.reclaim(commit.retired);
        addresses.push(address);
    }
    for &address in &addresses {
        let seen = walk(|word| copy.borrow()[word], &packet(address), |_| {});
        assert_eq!(seen, hosts.expected(address), "{address:x}");
    }

    addresses
        .iter()
        .for_each(|&address| hosts.set(address, None));
    hosts.classifier.remove(&rule(0, 1));
    let retired = hosts.classifier.commit().retired;
    hosts.classifier.reclaim(retired);
    assert_eq!(
        hosts.classifier.live_bytes(),
        Classifier::default().live_bytes()
    );
}
