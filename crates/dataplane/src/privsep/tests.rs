//! What the privileged helper refuses. It runs on a thread here, behind its usual socket.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::thread;

use floodwall_classifier::Scope;
use floodwall_flowspec::IpVersion;
use floodwall_testkit::host::{ip, isolate, tc};

use super::config::Limits;
use super::protocol::Course;
use super::*;
use crate::attach::{Hook, InterfaceConfig, Steering};
use crate::filter::Filter;
use crate::maps::program::Capacity;
use crate::routes::{Table, Way};

fn grant(interfaces: &[&str]) -> AllowedResources {
    AllowedResources {
        interfaces: interfaces.iter().map(|&name| name.into()).collect(),
        tables: [Table::Number(666)].into(),
    }
}

/// Starts a helper that is allowed `near`, and also `far` once it rereads its configuration.
fn apart() -> PrivilegedHelper {
    let (socket, theirs) = UnixStream::pair().unwrap();
    let limits = Limits::new(grant(&["near"]), || Ok(grant(&["near", "far"])));
    let charter = HelperConfig {
        linger: Duration::from_secs(60),
        ..HelperConfig::default()
    };
    let mut service = Service::new(charter, Some(limits));
    thread::spawn(move || child::serve(&theirs, &mut service));
    let process = None;
    PrivilegedHelper::at(
        Place::Apart(Child { socket, process }),
        FilterSettings::default(),
    )
}

#[track_caller]
fn assert_refused<T>(outcome: Result<T, Error>, words: &str) {
    let error = outcome.err().expect("it is refused").to_string();
    assert!(
        error.contains("refuses") && error.contains(words),
        "{error}"
    );
}

fn on_socket<T>(helper: &PrivilegedHelper, work: impl FnOnce(&UnixStream) -> T) -> T {
    match &*helper.place() {
        Place::Apart(child) => work(&child.socket),
        Place::Here(_) => unreachable!(),
    }
}

#[test]
fn only_interfaces_that_it_has_read_of_are_filtered() {
    if !isolate() {
        return;
    }
    ip("link add name near type veth peer name far");
    let helper = apart();
    helper.claim(&Readable::default()).unwrap();
    let mut filter = Filter::load_through(helper.clone()).unwrap();
    let only = |name| vec![InterfaceConfig::new(name, Hook::XdpGeneric)];
    let hooked =
        || ["lo", "near", "far"].map(|name| ip(&format!("link show {name}")).contains("xdp"));

    assert_refused(filter.attach(only("lo")), r#"interface "lo""#);
    filter.attach(only("near")).unwrap();
    assert_refused(filter.set_interfaces(only("far")), r#"interface "far""#);
    assert_refused(helper.permit(grant(&["lo"])), r#"interface "lo""#);
    assert_refused(filter.set_interfaces(only("lo")), r#"interface "lo""#);
    assert_eq!(hooked(), [false, true, false]);

    helper.permit(grant(&["far"])).unwrap();
    filter.set_interfaces(only("far")).unwrap();
    assert_eq!(hooked(), [false, false, true]);
    assert_refused(filter.test_run(&[0; 64]), "out of reach");
}

#[test]
fn packets_are_steered_only_into_tables_that_it_was_granted() {
    if !isolate() {
        return;
    }
    let helper = apart();
    helper.claim(&Readable::default()).unwrap();
    let (mut ways, before) = (Ways::new(helper.clone()), ip("rule"));
    let mut mark = |way: Way| {
        ways.acquire(IpVersion::V4, &way);
        ways.mark(IpVersion::V4, &way)
    };
    for table in [Table::Number(667), Table::Device("red".into())] {
        let (address, within) = ([192, 0, 2, 1].into(), table.clone());
        for way in [Way::Table(table.clone()), Way::Address { address, within }] {
            let reason = mark(way).unwrap_err().to_string();
            assert!(reason.contains("does not name"), "{reason}");
        }
        let tables = vec![Scoped(Scope::GLOBAL, table)];
        assert_refused(
            helper.ask(Request::NoteOwnNetworks(tables)),
            "does not name",
        );
    }
    assert_eq!(ip("rule"), before);
    mark(Way::Table(Table::Number(666))).unwrap();
    assert!(ip("rule").contains("lookup 666"));
}

#[test]
fn sizes_are_bounded_and_requests_keep_their_order() {
    let helper = apart();
    let least = Capacity::SMALLEST;
    for (index_bytes, counter_slots) in [
        (0, least.counter_slots),
        (least.index_bytes + 4, least.counter_slots),
        (2 * Capacity::MAX_INDEX_BYTES, least.counter_slots),
        (least.index_bytes, 1),
        (least.index_bytes, 1 << 31),
    ] {
        let request = Request::LoadProgram {
            capacity: Capacity {
                index_bytes,
                counter_slots,
            },
            has_observers: false,
        };
        assert_refused(helper.ask(request), "size");
    }
    assert_refused(helper.ask(Request::MakeJournal(usize::MAX)), "too large");
    for request in [
        Request::Advance,
        Request::PinJournal,
        Request::UnpinJournal,
        Request::TakeCharge(Vec::new()),
        Request::Statuses,
        Request::RemoveAllRoutes,
    ] {
        assert_refused(helper.ask(request), "out of turn");
    }
}

#[test]
fn what_is_no_request_is_refused_and_one_too_long_ends_it() {
    let helper = apart();
    for message in [
        serde_json::json!("Unload"),
        serde_json::json!({"MakeJournal": -1}),
        serde_json::json!({"EnforceIpv6": [Scope::MAX_VRFS, true]}),
    ] {
        let (reply, _) = on_socket(&helper, |socket| {
            wire::send(socket, &message, &[]).unwrap();
            wire::receive_reply(socket).unwrap()
        });
        assert!(String::from_utf8(reply).unwrap().contains("malformed"));
    }
    assert!(!helper.is_gone());
    let length = wire::MAX_REQUEST_BYTES as u32 + 1;
    on_socket(&helper, |mut socket| {
        socket.write_all(&length.to_ne_bytes())
    })
    .unwrap();
    assert!(matches!(
        helper.ask(Request::Release),
        Err(Error::WardenGone)
    ));
    assert!(helper.is_gone());
}

/// Returns any request but `LoadProgram`, which the verifier makes slow.
fn any_request(random: &mut fastrand::Rng) -> Request {
    let name = *random
        .choice(&["near", "near", "far", "lo", "", "near\0"])
        .unwrap();
    let scope = Scope::vrf(Scope::MAX_VRFS - 1).filter(|_| random.bool());
    let wanted = InterfaceConfig {
        scope: scope.unwrap_or(Scope::GLOBAL),
        observes: random.bool(),
        ..InterfaceConfig::new(
            name,
            random
                .choice([Hook::Auto, Hook::XdpGeneric, Hook::Tc])
                .unwrap(),
        )
    };
    let [first, second, third] = [0, 666, 667].map(Table::Number);
    let table = random
        .choice([
            first,
            second,
            third,
            Table::Main,
            Table::Device(name.into()),
        ])
        .unwrap();
    let (address, within) = ([192, 0, 2, random.u8(..3)].into(), table.clone());
    let way = random.choice([Way::Table(table.clone()), Way::Address { address, within }]);
    let course = Course(
        random.choice([IpVersion::V4, IpVersion::V6]).unwrap(),
        way.unwrap(),
    );
    let steering = Steering {
        redirects: random.bool(),
        mirrors: random.bool(),
    };
    let all = [
        Request::Claim,
        Request::Permit(grant(&[name])),
        Request::Open,
        Request::Advance,
        Request::Retreat,
        Request::EnforceIpv6(Scoped(wanted.scope, random.bool())),
        Request::MakeJournal(random.usize(..3)),
        Request::PinJournal,
        Request::UnpinJournal,
        Request::NoteOwnNetworks(vec![Scoped(wanted.scope, table)]),
        Request::TakeCharge(vec![wanted.clone(); random.usize(..3)]),
        Request::Start(steering),
        Request::Arrange(vec![wanted; random.usize(..3)], steering),
        Request::Statuses,
        Request::CheckSteering,
        Request::AcquireWay(course.clone()),
        Request::ReleaseWay(course),
        Request::RefreshWays,
    ];
    let undoing = [
        Request::Detach,
        Request::Release,
        Request::RemoveLeftoverRoutes,
        Request::RemoveAllRoutes,
    ];
    match random.u8(..20) {
        0 => random.choice(undoing),
        _ => random.choice(all),
    }
    .unwrap()
}

#[test]
fn no_order_of_requests_ends_it_or_gets_past_the_grant() {
    if !isolate() {
        return;
    }
    ip("link add name near type veth peer name far");
    let helper = apart();
    let _filter = Filter::load_through(helper.clone()).unwrap();
    let mut random = fastrand::Rng::with_seed(floodwall_testkit::seed());
    let (mut has_hooked, mut has_steered) = (false, false);
    for _ in 0..40 {
        for _ in 0..25 {
            let answer = helper.ask(any_request(&mut random));
            assert!(matches!(answer, Ok(_) | Err(Error::Relayed(_))));
        }
        let (loopback, rules) = (
            ip("link show lo") + &tc("qdisc show dev lo"),
            ip("rule") + &ip("-6 rule"),
        );
        assert!(
            !loopback.contains("xdp") && !loopback.contains("clsact"),
            "{loopback}"
        );
        assert!(!rules.contains("lookup 667"), "{rules}");
        has_hooked |= ip("link").contains("xdp");
        has_steered |= rules.contains("lookup 666");
    }
    assert!(has_hooked && has_steered);
}
