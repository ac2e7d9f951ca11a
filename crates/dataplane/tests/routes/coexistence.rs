//! Checks that our policy rules and tables coexist with other programs' and earlier daemons'.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use floodwall_dataplane::{RedirectTarget, RouteManager, RouteSettings, RoutingTable};
use floodwall_testkit::host::ip;

use crate::router::*;

fn first_table() -> u32 {
    RouteSettings::default().first_table
}

fn foreign() -> Vec<String> {
    let mut all = kernel_state();
    all.retain(|line| !line.contains("proto 241"));
    all
}

#[test]
fn others_marks_tables_and_priorities_are_avoided_and_left_alone() {
    let Some(mut router) = Router::new() else {
        return;
    };
    let first = first_table();
    for plan in &PLANS {
        plan.default_via(SPARE, &format!("table {first}"));
        plan.ip(&format!(
            "rule add priority 53 fwmark 0x30ff lookup {first}"
        ));
        plan.ip(&format!(
            "rule add priority 600 fwmark 1 lookup {}",
            first + 1
        ));
        plan.ip(&format!("rule add priority 54 fwmark 2 lookup {first}"));
    }
    ip(&format!(
        "-6 route add unreachable default table {}",
        first + 2
    ));
    let before = kernel_state();
    for (plan, table) in PLANS.iter().zip(first + 3..) {
        let mark = router.acquire(plan, &to(&plan.neighbour(SCRUBBER)));
        assert!(plan.decision(mark).contains(&format!("table {table}")));
        for (mark, receiver) in [(mark, SCRUBBER), (0x30ff, SPARE), (2, SPARE), (1, NORMAL)] {
            assert_eq!(router.receiver(plan, mark), receiver);
        }
    }
    assert_eq!(foreign(), before);
    let ours = kernel_state().len() - before.len();
    assert_eq!(router.routes.remove_all().unwrap(), ours);
    assert_eq!(kernel_state(), before);
}

#[test]
fn we_move_when_somebody_takes_our_table_or_our_priorities() {
    let Some(mut router) = Router::new() else {
        return;
    };
    for plan in &PLANS {
        plan.route(&format!("via {} table 666", plan.neighbour(SCRUBBER)));
        let mark = router.acquire(plan, &to_within(plan.remote, RoutingTable::Number(666)));
        let decision = plan.decision(mark);
        let mut words = decision.split(' ').skip_while(|word| *word != "table");
        let table = words.nth(1).unwrap();
        plan.ip(&format!(
            "route add {} via {} table {table}",
            plan.victim,
            plan.neighbour(SPARE)
        ));
        let rules = plan.ip("rule");
        let blackhole = rules
            .lines()
            .find(|line| line.contains("blackhole"))
            .unwrap();
        let priority = blackhole.split(':').next().unwrap();
        plan.ip(&format!(
            "rule add priority {priority} fwmark 2 lookup {table}"
        ));
        assert_eq!(router.routes.refresh(), []);
        assert_eq!(router.receiver(plan, mark), SCRUBBER);
        assert_eq!(router.receiver(plan, 2), SPARE);
        assert_eq!(
            plan.ip(&format!("route show table {table}"))
                .lines()
                .count(),
            1
        );
    }
}

#[test]
fn deleted_rules_and_routes_are_restored() {
    let Some(mut router) = Router::new() else {
        return;
    };
    for (plan, table) in PLANS.iter().zip(first_table()..) {
        let mark = router.acquire(plan, &to(&plan.neighbour(SCRUBBER)));
        let whole: HashSet<_> = kernel_state().into_iter().collect();
        for damage in [
            "rule delete priority 53".into(),
            "rule delete priority 55".into(),
            "rule flush protocol 241".into(),
            format!("route delete default metric 1024 table {table}"),
            format!("route flush table {table}"),
        ] {
            plan.ip(&damage);
            assert_ne!(kernel_state().len(), whole.len());
            assert_eq!(router.routes.refresh(), []);
            assert_eq!(HashSet::from_iter(kernel_state()), whole, "{damage}");
            assert_eq!(router.receiver(plan, mark), SCRUBBER);
        }
    }
}

#[test]
fn leftovers_work_until_they_are_removed() {
    let other = RouteSettings {
        mark_mask: 0xff_0000,
        first_table: 1000,
        priority: 48,
    };
    for earlier in [RouteSettings::default(), other] {
        let Some(mut router) = Router::new() else {
            return;
        };
        let target = |plan: &AddressPlan, n| {
            plan.route(&format!("via {} table 66{n}", plan.neighbour(n)));
            to_within(plan.remote, RoutingTable::Number(660 + n as u32))
        };
        let targets = PLANS
            .each_ref()
            .map(|plan| [SCRUBBER, SPARE].map(|n| target(plan, n)));
        let before = kernel_state();
        router.routes = RouteManager::new(earlier);
        let old = [0, 1].map(|n| router.acquire(&PLANS[n], &targets[n][0]));
        router.routes = RouteManager::new(RouteSettings::default());
        let new = [0, 1].map(|n| router.acquire(&PLANS[n], &targets[n][1]));
        let receivers = |router: &Router| {
            [0, 1].map(|n| [old[n], new[n]].map(|mark| router.receiver(&PLANS[n], mark)))
        };
        assert_eq!(receivers(&router), [[SCRUBBER, SPARE]; 2]);
        router.routes.refresh();
        assert_eq!(receivers(&router), [[SCRUBBER, SPARE]; 2]);
        router.routes.remove_leftovers().unwrap();
        assert_eq!(receivers(&router), [[NORMAL, SPARE]; 2]);

        // `detach` must also find a table after somebody has removed the rules that lead to it.
        ip("rule flush protocol 241");
        RouteManager::new(RouteSettings::default())
            .remove_all()
            .unwrap();
        assert_eq!(kernel_state(), before);
    }
}

#[test]
fn a_released_mark_works_for_a_while_and_only_then_is_reused() {
    let Some(mut router) = Router::new() else {
        return;
    };
    let (plan, before) = (&PLANS[0], kernel_state());
    router.routes = RouteManager::new(RouteSettings {
        mark_mask: 0x100,
        ..RouteSettings::default()
    });
    let (first, second) = (to("10.0.2.2"), to("10.0.3.2"));
    let mark = router.acquire(plan, &first);
    router.acquire(plan, &first);
    assert!(
        router
            .reason(plan, &second)
            .contains("marks within 0x100 are in use")
    );
    router.routes.release(plan.version, &first);
    assert_eq!(router.routes.mark(plan.version, &first), Ok(mark));

    let released = Instant::now();
    router.routes.release(plan.version, &first);
    assert_eq!(router.receiver(plan, mark), SCRUBBER);
    assert_eq!(
        wait_for(|| router.routes.refresh().pop()),
        (plan.version, second.clone())
    );
    assert!(released.elapsed() >= Duration::from_secs(3));
    assert_eq!(router.receiver(plan, mark), SPARE);

    router.routes.release(plan.version, &second);
    wait_for(|| {
        router.routes.refresh();
        (kernel_state() == before).then_some(())
    });
}

#[test]
fn the_defaults_allow_512_targets() {
    let Some(mut router) = Router::new() else {
        return;
    };
    let plan = &PLANS[0];
    ip("route add 10.9.0.0/16 via 10.0.2.2");
    let marks: HashSet<_> = (0..512)
        .map(|n| router.acquire(plan, &to(&format!("10.9.{}.{}", n / 256, n % 256))))
        .collect();
    assert_eq!(marks.len(), 512);
    assert!(
        router
            .reason(plan, &RedirectTarget::Table(RoutingTable::Main))
            .contains("are in use")
    );
    assert_eq!(router.routes.refresh(), []);
    assert_eq!(
        router.receiver(plan, *marks.iter().min().unwrap()),
        SCRUBBER
    );
}
