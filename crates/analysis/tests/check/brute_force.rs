//! Compares `check` with brute force, on random rules over a space small enough to enumerate.

use std::collections::BTreeSet;

use fastrand::Rng;
use floodwall_analysis::check::{Checker, Finding, FindingKind, InputRule, NeighborDifference};
use floodwall_flowspec::reference::ReferenceMatcher;
use floodwall_flowspec::{Actions, Fragment, Packet, Transport};
use floodwall_syntax::Vocabulary;
use floodwall_testkit::workloads::udp;

use crate::numbered;

/// A packet, and its declared components.
type Probe = (Packet, Vec<(u8, u32)>);

fn random_rule(rng: &mut Rng, is_v6: bool) -> String {
    let (destinations, source) = match is_v6 {
        true => (
            ["a::/126", "a::/127", "a::2/127", "a::1"],
            "src ::1/127-128",
        ),
        false => (
            ["10.0.0.0/30", "10.0.0.0/31", "10.0.0.2/31", "10.0.0.1"],
            "src 0.0.0.0/1",
        ),
    };
    let tests: [&[&str]; 10] = [
        &[source],
        &["proto tcp", "proto udp", "proto tcp,udp", "proto !=6"],
        &["port 1", "port !=1", "port 1-2"],
        &["dport 1", "dport !=1", "dport true"],
        &["sport 2", "sport !=2"],
        &["icmp-type 8"],
        &["tcp-flags syn", "tcp-flags !syn"],
        &["length >=200", "length <200"],
        &["fragment later", "fragment !later", "fragment first"],
        &["component-200 1", "component-200 !=1"],
    ];
    let mut text = format!("dst {}", destinations[rng.usize(..4)]);
    for choices in tests {
        if rng.u8(..8) == 0 {
            text = format!("{text} {}", choices[rng.usize(..choices.len())]);
        }
    }
    let actions = [
        "drop",
        "drop",
        "accept",
        "accept",
        "mark 1",
        "mark 1 continue",
        "mark 2 continue",
        "limit 1pps continue",
        "sample continue",
        "drop continue",
    ];
    format!("{text} then {}", actions[rng.usize(..actions.len())])
}

/// Returns one packet of each kind that the random rules can distinguish.
fn probes(is_v6: bool) -> Vec<Probe> {
    let icmp = if is_v6 { 58 } else { 1 };
    let mut headers = Vec::from([6, 17, icmp, 47].map(|protocol| (Some(protocol), None)));
    headers.extend(is_v6.then_some((None, None)));
    headers.extend([0, 8].map(|kind| (Some(icmp), Some(Transport::Icmp { kind, code: 0 }))));
    for (source_port, destination_port) in (0..9).map(|both| (both / 3, both % 3)) {
        let udp = Transport::Udp {
            source_port,
            destination_port,
        };
        headers.push((Some(17), Some(udp)));
        let tcp = |flags| Transport::Tcp {
            source_port,
            destination_port,
            flags,
        };
        headers.extend([0, 2].map(|flags| (Some(6), Some(tcp(flags)))));
    }
    let mut probes = Vec::new();
    for case in 0..4 * 2 * 2 * 3 * 3 {
        let (host, side) = (case % 4, case / 4 % 2);
        let [from, to] = match is_v6 {
            true => [format!("::{side}"), format!("a::{host}")],
            false => [format!("{}.0.0.1", side * 128), format!("10.0.0.{host}")],
        };
        let mut packet = udp(from.parse().unwrap(), 0, to.parse().unwrap(), 0);
        (packet.length, packet.fragment) = ([100, 200][case / 8 % 2], Fragment::ALL[case / 16 % 3]);
        let declared = Vec::from_iter([None, Some((200, 0)), Some((200, 1))][case / 48]);
        for &(protocol, transport) in &headers {
            if transport.is_none() || !packet.fragment.is_later() {
                (packet.protocol, packet.transport) = (protocol, transport);
                probes.push((packet, declared.clone()));
            }
        }
    }
    probes
}

/// Evaluates rules with the reference matcher. A set of rules is a bitmap of their positions.
struct Oracle {
    tables: Vec<ReferenceMatcher>,
    actions: Vec<Actions>,
    order: Vec<usize>,
}

impl Oracle {
    fn new(rules: &[InputRule]) -> Self {
        let actions = Vec::from_iter(rules.iter().map(|it| it.rule.attributes.actions().unwrap()));
        let mut tables = vec![ReferenceMatcher::default(); rules.len()];
        for (table, it) in tables.iter_mut().zip(rules) {
            table.insert(it.rule.nlri.clone(), Actions::default());
        }
        let mut order = Vec::from_iter(0..rules.len());
        order.sort_by_key(|&at| &rules[at].rule.nlri);
        Self {
            tables,
            actions,
            order,
        }
    }

    fn matching(&self, (packet, declared): &Probe) -> u32 {
        let outcome = |at: usize| self.tables[at].evaluate_with(packet, declared);
        let matches = |at: &&usize| !outcome(**at).rules.is_empty();
        self.order.iter().filter(matches).map(|at| 1 << at).sum()
    }

    /// Returns the rules that match a finding's example, printed and parsed as for `explain`.
    fn matching_example(&self, finding: &Finding) -> u32 {
        let example = finding.example.as_ref().unwrap();
        let declared = example.declared.iter().map(|it| it.0.clone()).collect();
        let read = (Vocabulary { declared }.parse_packet(&example.to_string())).unwrap();
        assert_eq!(read.packet, example.packet);
        self.matching(&(read.packet, read.declared))
    }

    fn ends_walk(&self, at: usize) -> bool {
        self.actions[at].drop || !self.actions[at].continues
    }

    fn applied(&self, set: u32) -> Vec<usize> {
        let mut all = Vec::from_iter(self.order.iter().copied().filter(|at| set >> at & 1 != 0));
        let last = all.iter().position(|&at| self.ends_walk(at));
        all.truncate(last.map_or(all.len(), |last| last + 1));
        all
    }

    /// Returns whether the packet is dropped and sampled, the rule that limits it, and its mark.
    fn treatment(&self, set: u32) -> (bool, bool, Option<usize>, Option<u8>) {
        let applied = self.applied(set);
        let all = || applied.iter().map(|&at| (at, &self.actions[at]));
        let drop = all().any(|(_, it)| it.drop);
        let limit = all()
            .find_map(|(at, it)| it.packet_rate.map(|_| at))
            .filter(|_| !drop);
        let mark = all().find_map(|(_, it)| it.mark).filter(|_| !drop);
        (drop, all().any(|(_, it)| it.sample), limit, mark)
    }

    fn matters(&self, at: usize, set: u32) -> bool {
        let rest = set & !(1 << at);
        let is_last_accept = self.actions[at] == Actions::default()
            && self.applied(set).contains(&at)
            && !self
                .applied(rest)
                .iter()
                .any(|&other| self.ends_walk(other));
        self.treatment(set) != self.treatment(rest) || is_last_accept
    }

    /// Returns the rule that beats `at` with the opposite verdict, if `at` would win in file order.
    fn conflict_winner(&self, at: usize, set: u32) -> Option<usize> {
        let by_file = (0..self.order.len()).find(|&it| set >> it & 1 != 0 && self.ends_walk(it))?;
        let winner = self.applied(set).pop()?;
        (by_file == at && self.actions[winner].drop != self.actions[at].drop).then_some(winner)
    }

    fn loss(&self, at: usize, set: u32, neighbor: &Neighbor) -> Option<FindingKind> {
        let ours = self.treatment(set);
        let theirs = neighbor.copy.treatment(set & !neighbor.missing);
        let is_lost = neighbor.difference(self, at).is_some()
            && self.applied(set).contains(&at)
            && ours != theirs;
        is_lost.then_some(match theirs.0 && !ours.0 && self.ends_walk(at) {
            true => FindingKind::LostException,
            false => FindingKind::LostIntent,
        })
    }

    fn problems(&self, sets: &BTreeSet<u32>) -> BTreeSet<(usize, FindingKind)> {
        let (mut problems, mut removable) = (BTreeSet::new(), 0);
        for &at in &self.order {
            if !sets.iter().any(|&set| self.applied(set).contains(&at)) {
                let kind = match sets.iter().any(|set| set >> at & 1 != 0) {
                    true => FindingKind::Shadowed,
                    false => FindingKind::Unmatchable,
                };
                problems.insert((at, kind));
                removable |= 1 << at;
            }
        }
        for &at in self.order.iter().rev() {
            if removable >> at & 1 != 0 {
                continue;
            }
            if sets
                .iter()
                .any(|&set| self.conflict_winner(at, set).is_some())
            {
                problems.insert((at, FindingKind::Conflict));
            }
            if !(sets.iter())
                .any(|&set| self.matters(at, set) || self.matters(at, set & !removable))
            {
                problems.insert((at, FindingKind::Redundant));
                removable |= 1 << at;
            }
        }
        let is_unchanged = |&set: &u32| self.treatment(set) == self.treatment(set & !removable);
        assert!(sets.iter().all(is_unchanged));
        problems
    }

    fn confirms(&self, finding: &Finding, sets: &BTreeSet<u32>, neighbor: &Neighbor) -> bool {
        if finding.kind == FindingKind::Unmatchable {
            return finding.example.is_none();
        }
        let (at, set) = (finding.rule, self.matching_example(finding));
        let named: u32 = finding.others.iter().chain([&at]).map(|it| 1 << it).sum();
        set >> at & 1 != 0
            && match finding.kind {
                FindingKind::Shadowed => {
                    !(sets.iter().chain([&set])).any(|set| self.applied(set & named).contains(&at))
                }
                FindingKind::Redundant => {
                    named != 1 << at && self.applied(set).contains(&at) && !self.matters(at, set)
                }
                FindingKind::Conflict => self.conflict_winner(at, set) == Some(finding.others[0]),
                kind => self.loss(at, set, neighbor) == Some(kind),
            }
    }
}

/// A neighbour's copy of the rules: a bitmap of those it lacks, and the actions of all.
struct Neighbor {
    missing: u32,
    copy: Oracle,
}

impl Neighbor {
    /// Removes some rules at random, and gives some others the actions of the next rule.
    fn random(rng: &mut Rng, rules: &[InputRule]) -> Self {
        let mut copy = Oracle::new(rules);
        for at in (0..rules.len() - 1).filter(|_| rng.u8(..3) == 0) {
            copy.actions[at] = copy.actions[at + 1].clone();
        }
        let missing = rng.u32(..) & rng.u32(..);
        Self { missing, copy }
    }

    fn difference(&self, ours: &Oracle, at: usize) -> Option<NeighborDifference> {
        let actions = &self.copy.actions[at];
        match self.missing >> at & 1 {
            0 => {
                (*actions != ours.actions[at]).then(|| NeighborDifference::Actions(actions.clone()))
            }
            _ => Some(NeighborDifference::Missing),
        }
    }
}

#[test]
fn findings_match_brute_force_and_their_examples_confirm_them() {
    let seed = floodwall_testkit::seed();
    let (mut rng, mut kinds) = (Rng::with_seed(seed), BTreeSet::new());
    let spaces = [false, true].map(probes);
    for round in 0..200 {
        let texts =
            Vec::from_iter((0..rng.usize(2..12)).map(|_| random_rule(&mut rng, round % 2 == 1)));
        let (mut rules, mut seen) = (numbered(&texts), BTreeSet::new());
        rules.retain(|it| seen.insert(it.rule.nlri.clone()));
        let (oracle, neighbor) = (Oracle::new(&rules), Neighbor::random(&mut rng, &rules));
        let sets =
            BTreeSet::from_iter(spaces[round % 2].iter().map(|probe| oracle.matching(probe)));
        let mut expected = oracle.problems(&sets);
        for at in 0..rules.len() {
            let loss = |&set: &u32| oracle.loss(at, set, &neighbor);
            let worst = sets.iter().filter_map(loss).min();
            expected.extend(worst.map(|kind| (at, kind)));
        }
        let checker = Checker::default();
        let mut found = checker.check(&rules).found;
        let lost = checker.lost_intent(&rules, |at| neighbor.difference(&oracle, at));
        found.extend(lost.found);
        let summary = BTreeSet::from_iter(found.iter().map(|it| (it.rule, it.kind)));
        assert_eq!(summary, expected, "round {round}: {texts:#?}");
        for finding in &found {
            let is_confirmed = oracle.confirms(finding, &sets, &neighbor);
            assert!(is_confirmed, "{finding:?} in {texts:#?}");
            kinds.insert(finding.kind);
        }
    }
    assert_eq!(kinds.len(), 6, "{kinds:?}");
}
