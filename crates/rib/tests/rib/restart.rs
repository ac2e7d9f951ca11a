//! Tests graceful restart (RFC 4724), as the restarting and as the receiving speaker.

use std::time::Duration;

use floodwall_bgp::{
    AddressFamily, FamilySet, Notification, RestartCapability, SessionError, SessionEvent,
};
use floodwall_rib::ValidationMode;

use crate::*;

/// Gives a router graceful restart for ipv4 and flow4, with a restart time of 30 seconds.
fn graceful(router: Router, edit: impl FnOnce(&mut RestartCapability)) -> Router {
    let families = [AddressFamily::Ipv4, FLOW4].into_iter().collect();
    let mut restart = RestartCapability {
        time: 30,
        restarting: false,
        families,
        forwarding_kept: families,
    };
    edit(&mut restart);
    router.with_session(|session| session.restart = Some(restart))
}

fn customer() -> Router {
    neighbor(2, 7).with(|settings| settings.validation = ValidationMode::Strict)
}

/// Sets up a customer with two IPv4 rules and one IPv6 rule.
fn serving() -> (Harness, [Nlri; 3]) {
    let mut test = Harness::new(&[graceful(customer(), |_| {}), client(3)]);
    let rules = ["dst 10.0.0.1", "dst 10.0.0.2", "dst 2001:db8::1"].map(matching);
    test.route(2, "10.0.0.0/24", &[7]);
    test.route(2, "2001:db8::/32", &[7]);
    rules
        .iter()
        .for_each(|nlri| test.announce(2, nlri, &path_with(&[7], "drop")));
    assert_eq!(test.filter.rules.len(), 3);
    (test, rules)
}

#[test]
fn agreed_families_stay_until_end_of_rib_and_others_receive_no_update() {
    let (mut test, [kept, dropped, other]) = serving();
    test.down(2);
    test.expect(&other, "gone");
    test.expect(&kept, "active: stale");
    let (changes, updates) = (test.filter.changes, test.received(3).updates);
    test.wait(29);
    test.up(&graceful(customer(), |_| {}));
    test.wait(10);
    test.route(2, "10.0.0.0/24", &[7]);
    test.handle(2, SessionEvent::EndOfRib(AddressFamily::Ipv4));
    test.announce(2, &kept, &path_with(&[7], "drop"));
    assert_eq!(test.filter.changes, changes);
    assert_eq!(test.received(3).updates, updates);
    test.handle(2, SessionEvent::EndOfRib(FLOW4));
    assert_eq!(test.status(&kept), "active: ");
    assert_eq!(test.status(&dropped), "gone");
}

#[test]
fn stale_rules_and_routes_are_removed_when_a_restart_fails() {
    let endings: [fn(&mut Harness); 5] = [
        |test| test.wait(30),
        |test| test.up(&customer()),
        |test| {
            test.up(&graceful(customer(), |restart| {
                restart.forwarding_kept = FamilySet::default()
            }))
        },
        |test| {
            test.up(&graceful(customer(), |_| {}));
            test.down(2);
        },
        |test| {
            test.up(&graceful(customer(), |_| {}));
            test.wait(360);
        },
    ];
    for (case, ending) in endings.into_iter().enumerate() {
        let (mut test, _) = serving();
        test.down(2);
        assert_eq!(test.filter.rules.len(), 2);
        assert_eq!(test.counts(2).routes, 1);
        ending(&mut test);
        assert_eq!(test.listing().len(), 0, "case {case}");
        assert_eq!(test.received(3).rules.len(), 0, "case {case}");
        assert_eq!(test.counts(2).routes, 0, "case {case}");
    }
}

#[test]
fn a_notification_leaves_no_stale_paths() {
    let (mut test, _) = serving();
    test.handle(
        2,
        SessionEvent::Down(SessionError::Received(Notification {
            code: 6,
            subcode: 2,
            data: Vec::new(),
        })),
    );
    assert_eq!(test.listing(), []);
}

#[test]
fn after_our_own_restart_end_of_rib_waits_until_we_have_relearned() {
    let only_flow4 =
        |session: &mut floodwall_bgp::SessionInfo| session.families = [FLOW4].into_iter().collect();
    let [source, sink] =
        [2, 3].map(|number| graceful(client(number), |_| {}).with_session(only_flow4));
    type Ending<'a> = &'a dyn Fn(&mut Harness);
    let endings: [(Ending, usize); 3] = [
        (
            &|test| {
                test.up(&source);
                test.enqueue(2, announcement(many(0..5000), &path_with(&[], "drop")));
                test.handle(2, SessionEvent::EndOfRib(FLOW4));
            },
            5000,
        ),
        (
            &|test| test.up(&graceful(client(2), |restart| restart.restarting = true)),
            0,
        ),
        (&|test| test.wait(120), 0),
    ];
    for (ending, rules) in endings {
        let mut test = Harness::before_sessions(&[source.clone(), sink.clone(), client(4)]);
        test.rib.defer_end_of_rib(
            &[host(2).into(), host(3).into()],
            test.now + Duration::from_secs(120),
        );
        test.up(&sink);
        test.up(&client(4));
        test.handle(3, SessionEvent::EndOfRib(FLOW4));
        assert_eq!(test.received(3).ends_of_rib.len(), 0);
        assert_eq!(test.received(4).ends_of_rib.len(), 1);
        ending(&mut test);
        assert_eq!(test.received(3).ends_of_rib, [rules]);
    }
}
