//! Checks that the watcher reports other processes' changes, and only those.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use floodwall_dataplane::{NetlinkChanges, NetlinkWatcher, RouteManager, RouteSettings};
use floodwall_testkit::host::{ip, isolate};

use crate::router::*;

const LONG: Duration = Duration::from_secs(30);
const QUIET: Duration = Duration::from_millis(600);

fn watch() -> (NetlinkWatcher, Receiver<()>) {
    let (wake, woken) = mpsc::channel();
    (
        NetlinkWatcher::start(move || wake.send(()).unwrap()).unwrap(),
        woken,
    )
}

#[test]
fn the_watcher_wakes_once_until_the_changes_are_taken_and_ends_on_drop() {
    if !isolate() {
        return;
    }
    let (watcher, woken) = watch();
    ip("rule add priority 9 lookup 9");
    woken.recv_timeout(LONG).unwrap();
    ip("route add blackhole 192.0.2.0/24");
    assert!(woken.recv_timeout(QUIET).is_err());
    assert!(watcher.take().routes);
    ip("link add name near type veth peer name far");
    wait_for(|| watcher.take().links.then_some(()));
    drop(watcher);
    woken.try_iter().count();
    assert_eq!(
        woken.recv_timeout(LONG),
        Err(RecvTimeoutError::Disconnected)
    );
}

#[test]
fn churn_wakes_it_at_most_four_times_a_second() {
    if !isolate() {
        return;
    }
    let start = Instant::now();
    let (watcher, woken) = watch();
    for n in 0..100 {
        ip(&format!("route add blackhole 192.0.2.{n}"));
        watcher.take();
    }
    woken.recv_timeout(LONG).unwrap();
    let further = woken.try_iter().count();
    assert!(further as f64 <= 4.0 * start.elapsed().as_secs_f64());
}

#[test]
fn our_own_changes_do_not_wake_it_but_their_deletion_does() {
    if !isolate() {
        return;
    }
    set("ipv6/conf/default/addr_gen_mode", 1);
    ip("tuntap add mode tun name pipe");
    configure("pipe", 9, 1);
    // The kernel takes up to a second to announce that the device has no carrier.
    wait_for(|| ip("link show pipe").contains("state DOWN").then_some(()));
    let (watcher, woken) = watch();
    while woken.recv_timeout(QUIET).is_ok() {
        watcher.take();
    }
    let mut routes = RouteManager::new(RouteSettings::default());
    for round in 0..2 {
        for plan in &PLANS {
            for target in [to(&plan.neighbour(9)), to_table(666)] {
                routes.acquire(plan.version, &target);
                routes.mark(plan.version, &target).unwrap();
            }
        }
        if round == 0 {
            routes.remove_all().unwrap();
        }
    }
    assert!(woken.recv_timeout(QUIET).is_err(), "{:?}", watcher.take());
    ip("rule delete priority 53");
    woken.recv_timeout(LONG).unwrap();
    assert_eq!(
        watcher.take(),
        NetlinkChanges {
            links: false,
            routes: true,
            own_networks: true
        }
    );
}
