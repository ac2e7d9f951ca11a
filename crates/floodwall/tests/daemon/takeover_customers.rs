//! Tests that no customer's rule weakens another's while a daemon takes over a lingering filter.

use floodwall_flowspec::Family;
use floodwall_testkit::e2e::{
    ASN, Daemon, LOOPBACK_FILTER, Neighbor, ensure, eventually, passive_neighbor,
};
use floodwall_testkit::host::isolate;
use rustix::process::Signal;
use serde_json::json;

use crate::loopback::{add, arrives};

const CONTROLLER: u8 = 2;
const CUSTOMER: u8 = 3;

/// Starts a daemon, gives it rules from the controller and the customer, and restarts it.
fn restarted_with(rules: &[(u8, &str)]) -> Daemon {
    let mut daemon = Daemon::start(&format!(
        "{}families = ['flow4']\n{}families = ['flow4']\ncustomer = 'acme'\n\
         [[customer]]\nname = 'acme'\nprefixes = ['127.8.1.0/24']\n{LOOPBACK_FILTER}",
        passive_neighbor(CONTROLLER, ASN),
        passive_neighbor(CUSTOMER, ASN),
    ));
    let mut neighbors = [CONTROLLER, CUSTOMER].map(|host| dial(&daemon, host));
    for &(host, rule) in rules {
        neighbors[usize::from(host == CUSTOMER)].announce(rule);
    }
    daemon.expect("status", json!({"rules": {"active": rules.len()}}));
    daemon.end_with(Signal::KILL);
    daemon.restart();
    daemon.expect("status", json!({"inherited": {"rules": rules.len()}}));
    daemon
}

fn dial(daemon: &Daemon, host: u8) -> Neighbor {
    Neighbor::dial(daemon.address, host, ASN)
}

#[test]
fn a_customer_that_returns_first_cannot_replace_or_override_an_inherited_rule() {
    if !isolate() {
        return;
    }
    let daemon = restarted_with(&[
        (CONTROLLER, "dst 127.8.1.1 then drop"),
        (CONTROLLER, "dst 127.8.1.128/25 then limit 5pps"),
        (CUSTOMER, "dst 127.8.1.2 then drop"),
    ]);
    let mut customer = dial(&daemon, CUSTOMER);
    customer.announce("dst 127.8.1.1 then limit 9000pps");
    customer.announce("dst 127.8.1.129 then limit 9000pps");
    customer.announce("dst 127.8.1.2 then limit 9000pps");
    customer.end_of_rib(Family::Flow4);
    let expected = json!({"inherited": {"rules": 2}, "rules": {"active": 1, "refused": 2}});
    daemon.expect("status", expected);
    assert_eq!(["127.8.1.1", "127.8.1.2"].map(arrives), [false, true]);

    dial(&daemon, CONTROLLER).end_of_rib(Family::Flow4);
    daemon.expect("status", json!({"inherited": null, "rules": {"active": 3}}));
    assert!(arrives("127.8.1.1"));
}

#[test]
fn a_customers_inherited_limit_goes_when_it_would_override_a_new_one() {
    if !isolate() {
        return;
    }
    let daemon = restarted_with(&[
        (CUSTOMER, "dst 127.8.1.1 then limit 9000pps"),
        (CUSTOMER, "dst 127.8.1.129 then limit 9000pps"),
    ]);
    add(&daemon, "dst 127.8.1.0/25 then limit 1pps");
    daemon.expect("status", json!({"inherited": {"rules": 1}}));
    eventually(|| ensure(!arrives("127.8.1.1"), "the new limit does not apply"));
}
