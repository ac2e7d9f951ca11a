//! Tests graceful restart (RFC 4724), as the restarting and as the receiving speaker.

use std::time::Duration;

use floodwall_bgp::{
    AddressFamily, FamilySet, Notification, RestartCapability, SessionError, SessionEvent,
};
use floodwall_rib::ValidationMode;

use crate::*;

const FLOW4: AddressFamily = AddressFamily::Flow(Family::Flow4);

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
    let mut world = Harness::new(&[graceful(customer(), |_| {}), client(3)]);
    let rules = ["dst 10.0.0.1", "dst 10.0.0.2", "dst 2001:db8::1"].map(matching);
    world.route(2, "10.0.0.0/24", &[7]);
    world.route(2, "2001:db8::/32", &[7]);
    rules
        .iter()
        .for_each(|nlri| world.announce(2, nlri, &path_with(&[7], "drop")));
    assert_eq!(world.filter.rules.len(), 3);
    (world, rules)
}

#[test]
fn agreed_families_stay_until_end_of_rib_and_others_hear_nothing_of_it() {
    let (mut world, [kept, dropped, other]) = serving();
    world.down(2);
    world.expect(&other, "gone");
    world.expect(&kept, "active: stale");
    let (changes, updates) = (world.filter.changes, world.received(3).updates);
    world.wait(29);
    world.up(&graceful(customer(), |_| {}));
    world.wait(10);
    world.route(2, "10.0.0.0/24", &[7]);
    world.handle(2, SessionEvent::EndOfRib(AddressFamily::Ipv4));
    world.announce(2, &kept, &path_with(&[7], "drop"));
    assert_eq!(
        (world.filter.changes, world.received(3).updates),
        (changes, updates)
    );
    world.handle(2, SessionEvent::EndOfRib(FLOW4));
    assert_eq!(
        (world.status(&kept), world.status(&dropped)),
        ("active: ".into(), "gone".into())
    );
}

#[test]
fn stale_rules_and_routes_go_when_the_neighbour_fails_to_keep_its_side() {
    let endings: [fn(&mut Harness); 5] = [
        |world| world.wait(30),
        |world| world.up(&customer()),
        |world| {
            world.up(&graceful(customer(), |restart| {
                restart.forwarding_kept = FamilySet::default()
            }))
        },
        |world| {
            world.up(&graceful(customer(), |_| {}));
            world.down(2);
        },
        |world| {
            world.up(&graceful(customer(), |_| {}));
            world.wait(360);
        },
    ];
    for (case, ending) in endings.into_iter().enumerate() {
        let (mut world, _) = serving();
        world.down(2);
        assert_eq!(
            (world.filter.rules.len(), world.counts_of(2).routes),
            (2, 1)
        );
        ending(&mut world);
        assert_eq!(
            (
                world.listing().len(),
                world.received(3).rules.len(),
                world.counts_of(2).routes
            ),
            (0, 0, 0),
            "case {case}"
        );
    }
}

#[test]
fn a_notification_ends_it_all_at_once() {
    let (mut world, _) = serving();
    world.handle(
        2,
        SessionEvent::Down(SessionError::Received(Notification {
            code: 6,
            subcode: 2,
            data: Vec::new(),
        })),
    );
    assert_eq!(world.listing(), []);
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
            &|world| {
                world.up(&source);
                world.enqueue(2, announcement(many(0..5000), &path_with(&[], "drop")));
                world.handle(2, SessionEvent::EndOfRib(FLOW4));
            },
            5000,
        ),
        (
            &|world| world.up(&graceful(client(2), |restart| restart.restarting = true)),
            0,
        ),
        (&|world| world.wait(120), 0),
    ];
    for (ending, rules) in endings {
        let mut world = Harness::before_sessions(&[source.clone(), sink.clone(), client(4)]);
        world.rib.defer_end_of_rib(
            &[host(2).into(), host(3).into()],
            world.now + Duration::from_secs(120),
        );
        world.up(&sink);
        world.up(&client(4));
        world.handle(3, SessionEvent::EndOfRib(FLOW4));
        assert_eq!(
            (
                world.received(3).ends_of_rib.len(),
                world.received(4).ends_of_rib.len()
            ),
            (0, 1)
        );
        ending(&mut world);
        assert_eq!(world.received(3).ends_of_rib, [rules]);
    }
}
