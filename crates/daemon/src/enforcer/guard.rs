//! The guard: our own BGP, neighbour discovery and `[guard] protect` pass ahead of every rule.
//!
//! Anyone can forge a neighbour's address, so each match also names an address of this host, and
//! only the ports that BGP can use here.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use anyhow::Context;
use floodwall_dataplane::Filter;
use floodwall_flowspec::{Nlri, Prefix};
use floodwall_syntax::parse_match;
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::SockaddrStorage;

use crate::config::{Config, Neighbor};
use crate::speaker::DEFAULT_LISTEN;

/// Neighbour discovery (RFC 4861), which is never in fragments (RFC 6980).
const DISCOVERY: &str = "proto 58 icmp-type 133-137 icmp-code 0 fragment !first";
/// MLD. A snooping switch stops sending solicitations to a host that does not answer its queries.
const MLD: &str = "proto 58 icmp-type 130-132,143 fragment !first";
/// Above this many (neighbour, local address) pairs, on-link addresses alone are protected.
const MAX_PAIRS: usize = 10_000;
const PORT_RANGE_FILE: &str = "/proc/sys/net/ipv4/ip_local_port_range";
const DEFAULT_PORT_RANGE: RangeInclusive<u16> = 32768..=60999;

/// Keeps the filter's guard in step with the configuration and with this host's addresses.
pub struct Guard {
    listen: Vec<SocketAddr>,
    neighbors: Vec<Neighbor>,
    protect: Vec<Nlri>,
    /// The host's state when the matches were last staged.
    host: Option<HostState>,
}

#[derive(Clone, PartialEq, Eq)]
struct HostState {
    /// Each address, and the network that it is on.
    addresses: BTreeSet<(IpAddr, Prefix)>,
    /// The ephemeral ports that connections dialled from here have, or had under an earlier range.
    ports: RangeInclusive<u16>,
}

/// The matches that pass ahead of every rule on this host, whether or not there is a filter.
pub fn protected_matches(config: &Config) -> anyhow::Result<Vec<Nlri>> {
    Guard::new(config).matches(&HostState::read(None)?)
}

impl Guard {
    pub fn new(config: &Config) -> Self {
        Self {
            listen: config.listen.clone().unwrap_or(DEFAULT_LISTEN.into()),
            neighbors: config.neighbors.clone(),
            protect: config.guard.protect.clone(),
            host: None,
        }
    }

    /// Applies a reloaded configuration.
    pub fn reconfigure(&mut self, config: &Config, filter: &mut Filter) -> anyhow::Result<()> {
        let before = std::mem::replace(self, Self::new(config)).host;
        self.stage(HostState::read(before.as_ref())?, filter)
    }

    /// Reads the host's addresses and port range, and stages new matches if they have changed.
    pub fn sync_with_host(&mut self, filter: &mut Filter) -> anyhow::Result<()> {
        let host = HostState::read(self.host.as_ref())?;
        if self.host.as_ref() == Some(&host) {
            return Ok(());
        }
        self.stage(host, filter)
    }

    fn stage(&mut self, host: HostState, filter: &mut Filter) -> anyhow::Result<()> {
        (filter.protect(&self.matches(&host)?)).context("cannot apply [guard] protect")?;
        self.host = Some(host);
        Ok(())
    }

    fn matches(&self, host: &HostState) -> anyhow::Result<Vec<Nlri>> {
        // No router forwards to these destinations, so the matches expose no host behind this one.
        let mut texts = BTreeSet::from([
            format!("dst fe80::/10 {DISCOVERY}"),
            format!("dst ff02::/16 {DISCOVERY}"),
            format!("dst ff02::/16 {MLD}"),
        ]);
        let is_global =
            |address: &IpAddr| matches!(address, IpAddr::V6(six) if !six.is_unicast_link_local());
        let global = host.addresses.iter().map(|own| own.0).filter(is_global);
        texts.extend(global.map(|own| format!("dst {own} {DISCOVERY}")));
        for neighbor in &self.neighbors {
            texts.extend(self.bgp_matches(neighbor, host));
        }
        let mut matches = self.protect.clone();
        for text in texts {
            matches.push(parse_match(&text).map_err(|error| anyhow::anyhow!("{error}"))?);
        }
        matches.sort_unstable();
        matches.dedup();
        Ok(matches)
    }

    /// Returns matches for the segments that `neighbor` sends, whichever side dialled.
    fn bgp_matches(&self, neighbor: &Neighbor, host: &HostState) -> Vec<String> {
        let from = neighbor.address;
        let has_too_many_pairs = self.neighbors.len() * host.addresses.len() > MAX_PAIRS;
        let own = host.addresses_for(from, has_too_many_pairs);
        let one_or_all = |address: Option<IpAddr>| address.map_or(own.clone(), |one| vec![one]);
        let mut texts = Vec::new();
        for listener in &self.listen {
            let (address, port) = (listener.ip().to_canonical(), listener.port());
            if address.is_ipv4() == from.is_ipv4() {
                let ours = one_or_all(Some(address).filter(|one| !one.is_unspecified()));
                let text = |to| format!("dst {to} src {from} proto tcp dport {port}");
                texts.extend(ours.into_iter().map(text));
            }
        }
        if !neighbor.passive {
            let (low, high, port) = (host.ports.start(), host.ports.end(), neighbor.port);
            // A lone SYN does not match, so this exposes no service that listens on such a port.
            let answer = format!("proto tcp dport {low}-{high} sport {port} tcp-flags ack,!syn");
            let text = |to| format!("dst {to} src {from} {answer}");
            texts.extend(one_or_all(neighbor.local_address).into_iter().map(text));
        }
        texts
    }
}

impl HostState {
    fn read(before: Option<&Self>) -> anyhow::Result<Self> {
        let ip = |address: SockaddrStorage| {
            (address.as_sockaddr_in().map(|four| four.ip().into()))
                .or(address.as_sockaddr_in6().map(|six| six.ip().into()))
        };
        let addresses = getifaddrs().context("cannot list this host's addresses")?;
        let addresses = addresses.filter_map(|each| {
            let (address, mask) = (ip(each.address?)?, ip(each.netmask?)?);
            let length = Prefix::bits_of(mask).leading_ones() as u8;
            Some((address, Prefix::new(address, 0, length).ok()?))
        });
        let now = ephemeral_ports().unwrap_or(DEFAULT_PORT_RANGE);
        // A session keeps its port when the range is changed.
        let before = before.map_or(&now, |host| &host.ports);
        Ok(Self {
            addresses: addresses.collect(),
            ports: *now.start().min(before.start())..=*now.end().max(before.end()),
        })
    }

    /// This host's addresses of the neighbour's IP version. With too many pairs, only those on the
    /// neighbour's network count, if there are any.
    fn addresses_for(&self, neighbor: IpAddr, has_too_many_pairs: bool) -> Vec<IpAddr> {
        let all = (self.addresses.iter()).filter(|(own, _)| own.is_ipv4() == neighbor.is_ipv4());
        let is_on_link = |own: &&(IpAddr, Prefix)| own.1.contains(neighbor);
        let only_on_link = has_too_many_pairs && all.clone().any(|own| is_on_link(&own));
        let chosen = all.filter(|own| !only_on_link || is_on_link(own));
        chosen.map(|(address, _)| *address).collect()
    }
}

fn ephemeral_ports() -> Option<RangeInclusive<u16>> {
    let text = std::fs::read_to_string(PORT_RANGE_FILE).ok()?;
    let mut ends = text.split_whitespace().map(|end| end.parse().ok());
    Some(ends.next()??..=ends.next()??)
}

#[cfg(test)]
mod tests {
    use floodwall_syntax::print_match;

    use super::*;

    /// The matches that contain `words`, for a host with these addresses, each on a /24 or a /64.
    fn matches(keys: &str, addresses: &[String], words: &str) -> Vec<String> {
        let config = Config::parse("test", &format!("asn = 1\nrouter-id = '1.1.1.1'\n{keys}"));
        let addresses = addresses.iter().map(|text| {
            let address: IpAddr = text.parse().unwrap();
            let length = if address.is_ipv4() { 24 } else { 64 };
            (address, Prefix::new(address, 0, length).unwrap())
        });
        let host = HostState {
            addresses: addresses.collect(),
            ports: 40000..=50000,
        };
        let all = Guard::new(&config.unwrap()).matches(&host).unwrap();
        (all.iter().map(print_match))
            .filter(|text| text.contains(words))
            .collect()
    }

    fn own() -> [String; 4] {
        ["192.0.2.1", "198.51.100.1", "2001:db8::1", "fe80::1"].map(String::from)
    }

    const NEIGHBOR: &str = "[[neighbor]]\naddress = '192.0.2.2'\nasn = 1\n";

    #[test]
    fn bgp_is_protected_only_towards_this_host_and_its_ports() {
        let passive = format!("{NEIGHBOR}passive = true");
        assert_eq!(
            matches(&passive, &own(), "tcp"),
            [
                "dst 192.0.2.1 src 192.0.2.2 proto tcp dport 179",
                "dst 198.51.100.1 src 192.0.2.2 proto tcp dport 179"
            ]
        );
        let narrow = format!(
            "listen = ['192.0.2.1:1179', '[::]:179']\n{NEIGHBOR}port = 2179\nlocal-address = '198.51.100.1'"
        );
        assert_eq!(
            matches(&narrow, &own(), "tcp"),
            [
                "dst 192.0.2.1 src 192.0.2.2 proto tcp dport 1179",
                "dst 198.51.100.1 src 192.0.2.2 proto tcp dport 40000-50000 sport 2179 tcp-flags ack,!syn"
            ]
        );
    }

    #[test]
    fn discovery_is_protected_only_where_it_cannot_be_forwarded() {
        let discovery = matches("", &own(), "icmp-type");
        let destinations = discovery.iter().map(|text| text.split(' ').nth(1).unwrap());
        assert!(destinations.eq(["2001:db8::1", "fe80::/10", "ff02::/16", "ff02::/16"]));
    }

    #[test]
    fn many_neighbours_on_many_links_do_not_cost_their_product() {
        let neighbor = |link| format!("[[neighbor]]\naddress = '10.0.{link}.2'\nasn = 1\n");
        let keys: String = (0..200).map(neighbor).collect();
        let addresses = Vec::from_iter((0..200).map(|link| format!("10.0.{link}.1")));
        assert_eq!(matches(&keys, &addresses, "tcp").len(), 400);
    }
}
