//! Sends real TCP through GRO, and checks that the filter judges and counts the wire's packets.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use floodwall_dataplane::{Counter, Filter, Hook, InterfaceConfig, TrafficBatch};
use floodwall_flowspec::{Actions, Component, Flow, IpVersion, Nlri, Term};
use floodwall_testkit::e2e::{ETHERNET, Namespace, packet_socket};
use floodwall_testkit::host::{add_device, ethtool, ip, isolate};
use floodwall_testkit::workloads::{dropping, host};
use socket2::Socket;

use crate::network::{TIMEOUT, attach, eventually, loaded, status};

const MTU: usize = 1500;
/// The addresses of `near`, or of the device above it.
const NEAR_V4: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
const NEAR_V6: Ipv6Addr = Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, 1);

/// Returns rules for the packets to `near` whose length has this relation to the MTU.
fn length_rules(operator: u8) -> [Nlri; 2] {
    [IpAddr::from(NEAR_V4), NEAR_V6.into()].map(|address| {
        let flow = Flow {
            destination: Some(host(address)),
            components: [(Component::Length, vec![Term::or(operator, MTU as u64)])].into(),
            ..Flow::new(IpVersion::of(address))
        };
        flow.encode().unwrap()
    })
}

/// A veth whose end `near` merges what `far` sends, and a filter that drops packets over the MTU.
struct MergingLink {
    far: Namespace,
    filter: Filter,
    /// These see the frames before and after GRO.
    wire: Socket,
    merged: Socket,
    sent: Counter,
}

impl MergingLink {
    /// Creates the link. `near` is left down, so that it can join a bond.
    fn new() -> Option<Self> {
        isolate().then_some(())?;
        let far = Namespace::create();
        ip(&format!(
            "link add near type veth peer name far index 1000 netns {}",
            far.path()
        ));
        ethtool("-K near gro on");
        let wire = far.run(|| {
            ethtool("-K far tso off");
            ip("link set far up");
            packet_socket("far")
        });
        let merged = packet_socket("near");
        for tap in [&wire, &merged] {
            tap.set_nonblocking(true).unwrap();
            tap.set_recv_buffer_size(1 << 20).unwrap();
            // A socket on a link that is down starts with an error.
            tap.take_error().unwrap();
        }
        let mut filter = loaded();
        for rule in length_rules(Term::GREATER) {
            filter.insert(&rule, &dropping()).unwrap();
        }
        for rule in length_rules(Term::AT_MOST) {
            filter.insert(&rule, &Actions::default()).unwrap();
        }
        filter.commit().unwrap();
        Some(Self {
            far,
            filter: attach(filter, "near", Hook::Tc, Duration::ZERO),
            wire,
            merged,
            sent: Counter::default(),
        })
    }

    /// Gives the two ends of `network` the hosts 1 and 2, in both IP versions.
    fn address(&self, [near, far]: [&str; 2], network: usize) {
        let add = |name: &str, host: u8| {
            ip(&format!("address add 10.0.{network}.{host}/24 dev {name}"));
            ip(&format!(
                "address add fd00:{network}::{host}/64 dev {name} nodad"
            ));
            ip(&format!("link set {name} up"));
        };
        self.far.run(|| add(far, 2));
        add(near, 1);
    }

    /// Sends TCP to `address` until GRO has merged some, and checks the filter's counts.
    fn check(&mut self, address: &str) {
        let listener = TcpListener::bind((address, 0)).unwrap();
        let to: SocketAddr = listener.local_addr().unwrap();
        let mut sender = (self.far.run(|| TcpStream::connect_timeout(&to, TIMEOUT))).unwrap();
        let (mut receiver, _) = listener.accept().unwrap();
        receiver.set_read_timeout(Some(TIMEOUT)).unwrap();
        lengths(&self.merged);
        // Each size leaves a different last packet, some within a header's length of a full one.
        let mut sizes = (9000..).step_by(37).take(400);
        let mut merges = 0;
        while merges < 40 {
            let mut octets = vec![0; sizes.next().expect("GRO merges packets")];
            sender.write_all(&octets).unwrap();
            receiver.read_exact(&mut octets).unwrap();
            merges += usize::from(lengths(&self.merged).iter().any(|&length| length > MTU));
            self.count_wire();
            let too_long = length_rules(Term::GREATER).map(|rule| self.filter.counter(&rule));
            assert_eq!(too_long, [Counter::default(); 2], "{address}");
        }
        eventually(&format!("the counts are the wire's, to {address}"), || {
            self.count_wire();
            let counted = length_rules(Term::AT_MOST).map(|rule| self.filter.counter(&rule));
            counted.into_iter().sum::<Counter>() == self.sent
        });
    }

    fn count_wire(&mut self) {
        for length in lengths(&self.wire) {
            assert!(length <= MTU);
            self.sent.packets += 1;
            self.sent.bytes += length as u64;
        }
    }
}

/// Returns the lengths of the IP packets for `near` that the tap has seen since the last call.
fn lengths(mut tap: &Socket) -> Vec<usize> {
    let (mut frame, mut lengths) = (vec![0; 1 << 17], Vec::new());
    while let Ok(length) = tap.read(&mut frame) {
        let is_for_near = match frame[12..14] {
            [8, 0] => frame[30..34] == NEAR_V4.octets(),
            [0x86, 0xdd] => frame[38..54] == NEAR_V6.octets(),
            _ => false,
        };
        if is_for_near {
            lengths.push(length - ETHERNET);
        }
    }
    lengths
}

/// Checks each kind of tunnel, with the IP versions that it can carry. `@` stands for its ends.
fn check_tunnels(tunnels: &[(&str, &[IpVersion])]) {
    let Some(mut link) = MergingLink::new() else {
        return;
    };
    link.address(["near", "far"], 0);
    for (network, (kind, versions)) in (1..).zip(tunnels) {
        let name = format!("tunnel{network}");
        let add = |local: u8, remote: u8| {
            let kind = kind
                .replace(
                    "@4",
                    &format!("local 10.0.0.{local} remote 10.0.0.{remote}"),
                )
                .replace("@6", &format!("local fd00::{local} remote fd00::{remote}"))
                .replace("@remote", &format!("remote 10.0.0.{remote}"));
            add_device(&format!("{name} mtu 1380"), &kind)
        };
        if !add(1, 2) {
            return;
        }
        assert!(link.far.run(|| add(2, 1)));
        link.address([&name, &name], network);
        for version in *versions {
            link.check(&match version {
                IpVersion::V4 => format!("10.0.{network}.1"),
                IpVersion::V6 => format!("fd00:{network}::1"),
            });
        }
    }
}

const BOTH: &[IpVersion] = &[IpVersion::V4, IpVersion::V6];

#[test]
fn merged_vxlan_counts_as_the_packets_on_the_wire() {
    check_tunnels(&[
        ("vxlan id 1 dstport 4789 udpcsum @4", BOTH),
        ("vxlan id 2 dstport 999 @6", BOTH),
    ]);
}

#[test]
fn merged_gre_ipip_and_geneve_count_as_the_packets_on_the_wire() {
    check_tunnels(&[
        ("ipip @4", &[IpVersion::V4]),
        ("sit @4", &[IpVersion::V6]),
        ("ip6tnl mode any encaplimit none @6", BOTH),
        ("gre @4", BOTH),
        ("gre key 7 csum @4", BOTH),
        ("gretap key 8 @4", BOTH),
        ("ip6gre @6", BOTH),
        ("geneve id 1 udpcsum @remote", BOTH),
    ]);
}

/// Filters the device `upper`, which `far_name` is the other end of, with the default hook.
fn check_upper_device(mut link: MergingLink, far_name: &str, observes: bool) {
    let mut config = InterfaceConfig::new("upper", Hook::Auto);
    config.observes = observes;
    link.filter.set_interfaces(vec![config]).unwrap();
    assert_eq!(status(&link.filter).0, Some(Hook::Tc));
    ip("link set near up");
    link.address(["upper", far_name], 0);
    link.check("10.0.0.1");
    link.check("fd00::1");
}

#[test]
fn a_bridge_is_filtered_at_tc_which_undoes_gro() {
    let Some(link) = MergingLink::new() else {
        return;
    };
    assert!(add_device("upper", "bridge mcast_snooping 0"));
    ip("link set near master upper");
    check_upper_device(link, "far", false);
}

#[test]
fn a_vlan_is_filtered_at_tc_which_undoes_gro() {
    let Some(link) = MergingLink::new() else {
        return;
    };
    ip("link set near up");
    if add_device("upper link near", "vlan id 7") {
        assert!(link.far.run(|| add_device("tagged link far", "vlan id 7")));
        check_upper_device(link, "tagged", false);
    }
}

#[test]
fn a_bond_that_observes_is_filtered_at_tc_which_undoes_gro() {
    let Some(link) = MergingLink::new() else {
        return;
    };
    if add_device("upper", "bond mode active-backup") {
        ip("link set near master upper");
        check_upper_device(link, "far", true);
    }
}

#[test]
fn samples_of_merged_packets_stand_for_the_wires_packets() {
    let Some(mut link) = MergingLink::new() else {
        return;
    };
    link.address(["near", "far"], 0);
    link.filter.set_traffic_sampling(true).unwrap();
    let (sampler, mut batch) = (link.filter.traffic_sampler(), TrafficBatch::default());
    // Six or seven segments are merged: more than half of the first N, and less of the second.
    for one_in in [4, 20] {
        let (before, mut estimate) = (link.sent.packets, 0);
        while link.sent.packets - before < 300 * u64::from(one_in) {
            sampler.set_rate(Some(one_in));
            link.check("10.0.0.1");
            sampler.read(&mut batch).unwrap();
            for sample in batch
                .samples()
                .filter(|each| each.packet.destination == NEAR_V4)
            {
                assert!(sample.packet.length as usize <= MTU);
                estimate += sample.weight;
            }
        }
        let ratio = f64::from(estimate) / (link.sent.packets - before) as f64;
        assert!((0.9..1.1).contains(&ratio), "{ratio} for one in {one_in}");
    }
}
