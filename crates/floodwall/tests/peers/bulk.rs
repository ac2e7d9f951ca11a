//! Tests that each peer takes thousands of rules, and their withdrawal, without a reset.

use floodwall_testkit::e2e::{ASN, Daemon, eventually};
use floodwall_testkit::host::isolate;

use crate::bird::Bird;
use crate::exabgp::ExaBgp;
use crate::frr::Frr;
use crate::gobgp::GoBgp;
use crate::peering::{self, RuleReceiver};

/// The rules of each IP version. They share their attributes, and fill several messages.
const COUNT: usize = 1500;

fn apply(daemon: &Daemon, rules: &str) {
    let file = daemon.path("rules");
    std::fs::write(&file, rules).unwrap();
    daemon.text_of(&["rule", "apply", file.to_str().unwrap()]);
}

fn takes_thousands_of_rules<Peer: RuleReceiver>(start: fn() -> Peer) {
    if !isolate() {
        return;
    }
    let (peer, daemon) = (start(), peering::connect(ASN, ""));
    let expect_count = |count: usize| {
        eventually(|| {
            let found = peer.rule_count();
            let describe = || format!("{found} rules: {}", peering::session(&daemon));
            (found == count).then_some(()).ok_or_else(describe)
        });
    };
    let pair = |number: usize| {
        let (high, low, rest) = (number / 256, number % 256, "proto udp sport 123 then drop");
        format!("dst 198.18.{high}.{low} {rest}\ndst 2001:db8::{number:x} {rest}\n")
    };
    apply(&daemon, &String::from_iter((0..COUNT).map(pair)));
    expect_count(2 * COUNT);
    apply(&daemon, &pair(0));
    expect_count(2);
    peering::assert_never_down(&daemon);
}

#[test]
fn bird_takes_thousands_of_rules() {
    takes_thousands_of_rules(|| Bird::start(ASN, "enable extended messages;"));
}

#[test]
fn gobgp_takes_thousands_of_rules() {
    takes_thousands_of_rules(|| GoBgp::start(ASN));
}

#[test]
fn frr_takes_thousands_of_rules() {
    takes_thousands_of_rules(|| Frr::start(ASN, ASN));
}

#[test]
fn exabgp_takes_thousands_of_rules() {
    takes_thousands_of_rules(|| ExaBgp::start(ASN));
}
