//! What the privileged helper refuses. It runs on a thread here, behind its usual socket.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::thread;

use floodwall_classifier::VrfScope;
use floodwall_flowspec::IpVersion;
use floodwall_testkit::host::{ip, isolate, tc};

use super::config::AccessPolicy;
use super::protocol::RedirectRoute;
use super::*;
use crate::attach::{Hook, InterfaceConfig, SteeringNeeds};
use crate::maps::program::Capacity;
use crate::routes::{RedirectTarget, RoutingTable};

pub fn allowed(interfaces: &[&str]) -> AllowedResources {
    AllowedResources {
        interfaces: interfaces.iter().map(|&name| name.into()).collect(),
        tables: [RoutingTable::Number(666)].into(),
    }
}

/// Starts a helper that is allowed `near`, and also `far` once it rereads its configuration.
pub fn start_helper() -> PrivilegedHelper {
    let (socket, theirs) = UnixStream::pair().unwrap();
    let access = AccessPolicy::new(allowed(&["near"]), || Ok(allowed(&["near", "far"])));
    let config = HelperConfig {
        linger: Duration::from_secs(60),
        ..HelperConfig::default()
    };
    let mut service = HelperService::new(config, Some(access));
    thread::spawn(move || child::serve(&theirs, &mut service));
    let process = None;
    let transport = Transport::Child(HelperProcess { socket, process });
    PrivilegedHelper::new(transport, FilterSettings::default())
}

#[track_caller]
pub fn assert_refused<T>(result: Result<T, Error>, words: &str) {
    let error = result.err().expect("it is refused").to_string();
    assert!(
        error.contains("refuses") && error.contains(words),
        "{error}"
    );
}

fn load(capacity: Capacity) -> Request {
    Request::LoadProgram {
        capacity,
        variant: Default::default(),
    }
}

fn on_socket<T>(helper: &PrivilegedHelper, work: impl FnOnce(&UnixStream) -> T) -> T {
    match &*helper.transport() {
        Transport::Child(child) => work(&child.socket),
        Transport::InProcess(_) => unreachable!(),
    }
}

#[test]
fn packets_are_steered_only_into_allowed_tables() {
    if !isolate() {
        return;
    }
    let helper = start_helper();
    helper.lock(&ParseOptions::default()).unwrap();
    let (mut client, before) = (RedirectClient::new(helper.clone()), ip("rule"));
    let mut mark = |target: RedirectTarget| {
        client.acquire(IpVersion::V4, &target);
        client.mark(IpVersion::V4, &target)
    };
    for table in [
        RoutingTable::Number(667),
        RoutingTable::Device("red".into()),
    ] {
        let (address, within) = ([192, 0, 2, 1].into(), table.clone());
        for target in [
            RedirectTarget::Table(table.clone()),
            RedirectTarget::Address { address, within },
        ] {
            let reason = mark(target).unwrap_err().to_string();
            assert!(reason.contains("does not name"), "{reason}");
        }
        let tables = vec![Scoped(VrfScope::GLOBAL, table)];
        assert_refused(
            helper.request(Request::FindOwnNetworks(tables)),
            "does not name",
        );
    }
    assert_eq!(ip("rule"), before);
    mark(RedirectTarget::Table(RoutingTable::Number(666))).unwrap();
    assert!(ip("rule").contains("lookup 666"));
}

#[test]
fn sizes_are_bounded_and_requests_keep_their_order() {
    let helper = start_helper();
    let least = Capacity::SMALLEST;
    for (index_bytes, counter_slots) in [
        (0, least.counter_slots),
        (least.index_bytes + 4, least.counter_slots),
        (2 * Capacity::MAX_INDEX_BYTES, least.counter_slots),
        (least.index_bytes, 1),
        (least.index_bytes, 1 << 31),
    ] {
        let capacity = Capacity {
            index_bytes,
            counter_slots,
        };
        assert_refused(helper.request(load(capacity)), "size");
    }
    assert_refused(
        helper.request(Request::CreateJournal(usize::MAX)),
        "too large",
    );
    for request in [
        Request::ActivateProgram,
        Request::SetDetectorHold(Duration::MAX),
        Request::PinJournal,
        Request::UnpinJournal,
        Request::AdoptHooks(Vec::new()),
        Request::Statuses,
        Request::RemoveAllRoutes,
    ] {
        assert_refused(helper.request(request), "out of turn");
    }
}

#[test]
fn a_malformed_request_is_refused_and_an_oversized_one_ends_the_helper() {
    let helper = start_helper();
    for message in [
        serde_json::json!("Unload"),
        serde_json::json!({"CreateJournal": -1}),
        serde_json::json!({"EnforceIpv6": [VrfScope::MAX_VRFS, true]}),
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
        helper.request(Request::Unlock),
        Err(Error::HelperGone)
    ));
    assert!(helper.is_gone());
}

fn pick<T, const N: usize>(random: &mut fastrand::Rng, choices: [T; N]) -> T {
    random.choice(choices).unwrap()
}

/// Returns any request but `LoadProgram`, which the verifier makes slow.
fn any_request(random: &mut fastrand::Rng) -> Request {
    let name = pick(random, ["near", "near", "far", "lo", "", "near\0"]);
    let scope = VrfScope::vrf(VrfScope::MAX_VRFS - 1).filter(|_| random.bool());
    let config = InterfaceConfig {
        name: name.into(),
        scope: scope.unwrap_or(VrfScope::GLOBAL),
        member: pick(random, [0, 1, u16::MAX]),
        observes: random.bool(),
        hook: pick(random, [Hook::Auto, Hook::XdpGeneric, Hook::Tc]),
    };
    let [first, second, third] = [0, 666, 667].map(RoutingTable::Number);
    let device = RoutingTable::Device(name.into());
    let table = pick(random, [first, second, third, RoutingTable::Main, device]);
    let (address, within) = ([192, 0, 2, random.u8(..3)].into(), table.clone());
    let by_address = RedirectTarget::Address { address, within };
    let target = pick(random, [RedirectTarget::Table(table.clone()), by_address]);
    let route = RedirectRoute(pick(random, [IpVersion::V4, IpVersion::V6]), target);
    let steering = SteeringNeeds {
        redirects: random.bool(),
        mirrors: random.bool(),
    };
    let all = [
        Request::Lock,
        Request::Permit(allowed(&[name])),
        Request::CreateMaps,
        Request::ActivateProgram,
        Request::RestoreProgram,
        Request::TrafficMaps,
        Request::EnforceIpv6(Scoped(config.scope, random.bool())),
        Request::CreateJournal(random.usize(..3)),
        Request::SetDetectorHold(pick(random, [Duration::ZERO, Duration::MAX])),
        Request::PinJournal,
        Request::UnpinJournal,
        Request::FindOwnNetworks(vec![Scoped(config.scope, table)]),
        Request::AdoptHooks(vec![config.clone(); random.usize(..3)]),
        Request::StartHooks(steering),
        Request::SyncHooks(vec![config; random.usize(..3)], steering),
        Request::Statuses,
        Request::CheckSteering,
        Request::AcquireRoute(route.clone()),
        Request::ReleaseRoute(route),
        Request::RefreshRoutes,
    ];
    let undoing = [
        Request::Detach,
        Request::Unlock,
        Request::RemoveLeftoverRoutes,
        Request::RemoveAllRoutes,
    ];
    match random.u8(..20) {
        0 => pick(random, undoing),
        _ => pick(random, all),
    }
}

#[test]
fn no_order_of_requests_ends_the_helper_or_uses_a_forbidden_resource() {
    if !isolate() {
        return;
    }
    ip("link add name near type veth peer name far");
    let helper = start_helper();
    for request in [
        Request::CreateMaps,
        load(Capacity::SMALLEST),
        Request::ActivateProgram,
    ] {
        helper.execute(request).unwrap();
    }
    let mut random = fastrand::Rng::with_seed(floodwall_testkit::seed());
    let (mut has_hooked, mut has_steered) = (false, false);
    for _ in 0..40 {
        for _ in 0..25 {
            let handle = helper.request(any_request(&mut random));
            assert!(matches!(handle, Ok(_) | Err(Error::FromHelper(_))));
        }
        let loopback = ip("link show lo") + &tc("qdisc show dev lo");
        let rules = ip("rule") + &ip("-6 rule");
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
