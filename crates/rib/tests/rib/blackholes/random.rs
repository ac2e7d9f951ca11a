//! Tests blackholes under random changes.

use std::collections::{BTreeMap, BTreeSet};

use super::*;

/// The operator, a customer's token and two of its sessions add and remove at random.
#[test]
fn a_blackhole_stays_while_anyone_wants_it_and_the_limit_is_filled_but_never_passed() {
    let mut rng = fastrand::Rng::with_seed(floodwall_testkit::seed());
    let routers = [taker(2, 64500), customer(4), customer(5)];
    let (mut test, mut limit) = (start(&routers), 3);
    let (mut wanted, mut filter) = (BTreeSet::new(), BTreeMap::new());
    let (mut upstream, token) = (
        RouteTable::default(),
        holder(BlackholeParty::Customer("acme".into())),
    );
    for _ in 0..3000 {
        let (text, who) = (format!("10.1.0.{}/32", rng.u8(..8)), rng.u8(2..6));
        let is_added = rng.u8(..if who == 2 { 6 } else { 2 }) == 0;
        match is_added {
            true => wanted.insert((text.clone(), who)),
            false => wanted.remove(&(text.clone(), who)),
        };
        let local = if who == 2 {
            operator().holder
        } else {
            token.clone()
        };
        match (who, is_added) {
            (2 | 3, true) => test.hold(&text, BlackholeHold::local(local, None, false)),
            (2 | 3, false) => test.rib.blackholes_mut().remove(prefix(&text), &local),
            (_, true) => test.tag(who, &text, &[65001], TAGGED),
            (_, false) => test.handle(who, route(destination(&text), None)),
        }
        match rng.u8(..40) {
            0 => {
                limit = rng.usize(..6);
                test.reload(|settings| settings.customers = vec![acme(limit)]);
            }
            1 => {
                test.down(5);
                test.up(&routers[2]);
                wanted.retain(|(_, who)| *who != 5);
            }
            _ => {}
        }
        let is_stalled = rng.u8(..3) == 0;
        test.received(2).is_stalled = is_stalled;
        test.flush();
        filter.extend(test.rib.blackholes_mut().take_changes().in_effect);
        (test.received(2).chunks.drain(..)).for_each(|chunk| upstream.apply_messages(&chunk));

        let of = |is_operator| {
            let own = wanted.iter().filter(|(_, who)| (*who == 2) == is_operator);
            BTreeSet::from_iter(own.map(|(text, _)| text.clone()))
        };
        let table = test.rib.blackholes();
        let is_admitted = |text: &String| {
            let mut holds = table.holds(prefix(text)).iter();
            holds.any(|hold| hold.is_accepted() && hold.holder.party == token.party)
        };
        let admitted = BTreeSet::from_iter(of(false).into_iter().filter(is_admitted));
        assert_eq!(admitted.len(), of(false).len().min(limit));
        let expected = Vec::from_iter(admitted.union(&of(true)).cloned());
        let dropped = filter.iter().filter(|(_, is_on)| **is_on);
        assert_eq!(
            Vec::from_iter(dropped.map(|(it, _)| it.to_string())),
            expected
        );
        assert_eq!(table.count(), expected.len());
        assert!(is_stalled || upstream.routes.keys().eq(&expected));
    }
}
