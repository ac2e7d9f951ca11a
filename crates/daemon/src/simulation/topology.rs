//! The random input of a simulation: speakers with their neighbours, policies and local rules.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr};

use floodwall_flowspec::Nlri;
use floodwall_syntax::{parse_actions, parse_match};
use floodwall_testkit::Rng;

use crate::config::Config;
use crate::model::{RuleMetadata, StoredRule};

/// How many different matches there are. They are few, so that speakers compete for them.
pub const KEYS: usize = 8;
/// The limit that [`Import::Limit`] sets, in bytes a second.
pub const IMPOSED_RATE: u32 = 7;

const POLICIES: &str = "
[[policy.all]]
then = 'accept'
[[policy.untagged]]
community = '65000:1'
then = 'reject'
[[policy.untagged]]
then = 'accept'
[[policy.limit]]
set-actions = 'limit 7B/s'
then = 'accept'
";

/// A speaker's index in the topology.
pub type Id = usize;

#[derive(Debug)]
pub struct Topology(pub Vec<SpeakerSpec>);

#[derive(Debug)]
pub struct SpeakerSpec {
    pub asn: u32,
    pub router_id: Ipv4Addr,
    pub peerings: BTreeMap<Id, Peering>,
    /// The local rules, by key. They outlast a restart, as if they were in the store.
    pub rules: BTreeMap<usize, RuleSpec>,
}

/// One side's settings for a session.
#[derive(Clone, Debug)]
pub struct Peering {
    pub is_configured: bool,
    pub is_client: bool,
    pub passive: bool,
    pub has_flow6: bool,
    pub hold_time: u16,
    pub restart_time: Option<u16>,
    pub import: Import,
    pub export: Export,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Import {
    All,
    Untagged,
    Limit,
    /// Validation is on. With no unicast routes, only rules from the speaker's own AS are valid.
    Validated,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Export {
    Default,
    All,
    Untagged,
}

/// A local rule's rate limit and communities.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RuleSpec {
    pub rate: u32,
    pub tagged: bool,
    pub no_export: bool,
    /// Whether communities nearly fill the rule's UPDATE, so that a hundred changes fill an outbox.
    pub bulky: bool,
}

pub fn address(id: Id) -> IpAddr {
    [192, 0, 2, id as u8].into()
}

pub fn id_of(address: IpAddr) -> Id {
    let IpAddr::V4(address) = address else {
        unreachable!()
    };
    address.octets()[3].into()
}

pub fn is_flow6(key: usize) -> bool {
    key % 2 == 1
}

pub fn nlri(key: usize) -> Nlri {
    let network = ["198.51.100.", "2001:db8::"][usize::from(is_flow6(key))];
    parse_match(&format!("dst {network}{key}")).unwrap()
}

impl RuleSpec {
    pub fn random(rng: &mut Rng) -> Self {
        Self {
            rate: rng.u32(1000..1_000_000),
            tagged: rng.u8(..3) == 0,
            no_export: rng.u8(..8) == 0,
            bulky: false,
        }
    }

    pub fn stored(self, key: usize) -> StoredRule {
        let mut text = format!("limit {}B/s", self.rate);
        for (has, tag) in [(self.tagged, "65000:1"), (self.no_export, "no-export")] {
            text.extend(has.then(|| format!(" community {tag}")));
        }
        let mut attributes = parse_actions(&text).unwrap();
        if self.bulky {
            (attributes.large_communities).extend((0..300).map(|number| [1, 2, number]));
        }
        let metadata = RuleMetadata {
            attributes,
            declared: Vec::new(),
            forced: false,
            observed: false,
            expires: None,
            comment: None,
            owner: String::new(),
            scoped: false,
            ..RuleMetadata::default()
        };
        StoredRule {
            nlri: nlri(key),
            metadata: metadata.into(),
            config_error: None,
        }
    }
}

impl Peering {
    /// Only the lower of two speakers is ever passive, so that one of them dials.
    pub fn random(rng: &mut Rng, may_be_passive: bool, is_internal: bool) -> Self {
        use {Export as E, Import as I};
        let imports = [I::All, I::All, I::All, I::Untagged, I::Limit, I::Validated];
        let restart_times = [None, Some(10), Some(120), Some(120)];
        Self {
            is_configured: true,
            is_client: is_internal && rng.bool(),
            passive: may_be_passive && rng.u8(..4) == 0,
            has_flow6: rng.u8(..6) > 0,
            hold_time: rng.choice([9, 30, 90]).unwrap(),
            restart_time: rng.choice(restart_times).unwrap(),
            import: rng.choice(imports).unwrap(),
            export: (rng.choice([E::Default, E::All, E::All, E::Untagged])).unwrap(),
        }
    }
}

impl Topology {
    /// Three to seven speakers in up to four ASes, joined in a tree and then at random.
    pub fn random(rng: &mut Rng) -> Self {
        let (count, systems) = (rng.usize(3..=7), rng.usize(1..=4));
        // Router IDs are shuffled, so that their order differs from that of the addresses.
        let mut numbers = Vec::from_iter(1..=count as u8);
        rng.shuffle(&mut numbers);
        let mut speakers = Vec::from_iter(numbers.into_iter().map(|number| SpeakerSpec {
            asn: [65001, 4_200_000_002, 65003, 65004][rng.usize(..systems)],
            router_id: Ipv4Addr::new(10, 0, 0, number),
            peerings: BTreeMap::new(),
            rules: BTreeMap::new(),
        }));
        for high in 1..count {
            let parent = rng.usize(..high);
            for low in 0..high {
                if low == parent || rng.u8(..3) == 0 {
                    let is_internal = speakers[low].asn == speakers[high].asn;
                    for (own, other) in [(low, high), (high, low)] {
                        let peering = Peering::random(rng, own == low, is_internal);
                        speakers[own].peerings.insert(other, peering);
                    }
                }
            }
        }
        Self(speakers)
    }

    /// Builds a speaker's configuration file, and parses it as the daemon does.
    pub fn config(&self, id: Id) -> Config {
        let speaker = &self.0[id];
        let (asn, router_id) = (speaker.asn, speaker.router_id);
        let mut text = format!("asn = {asn}\nrouter-id = '{router_id}'\n");
        for (&other, peering) in speaker.peerings.iter().filter(|each| each.1.is_configured) {
            let flow6 = if peering.has_flow6 { ", 'flow6'" } else { "" };
            let (address, asn) = (address(other), self.0[other].asn);
            let mut line = |line: &str| writeln!(text, "{line}").unwrap();
            line(&format!("[[neighbor]]\naddress = '{address}'\nasn = {asn}"));
            line(&format!("families = ['flow4'{flow6}]"));
            line(&format!("reflector-client = {}", peering.is_client));
            line(&format!("passive = {}", peering.passive));
            line(&format!("hold-time = {}", peering.hold_time));
            if let Some(seconds) = peering.restart_time {
                line(&format!("graceful-restart = '{seconds}s'"));
            }
            line(match peering.import {
                Import::All => "validation = 'off'",
                Import::Untagged => "validation = 'off'\nimport = 'untagged'",
                Import::Limit => "validation = 'off'\nimport = 'limit'",
                Import::Validated => "",
            });
            line(match peering.export {
                Export::Default => "",
                Export::All => "export = 'all'",
                Export::Untagged => "export = 'untagged'",
            });
        }
        Config::parse("simulated", &(text + POLICIES)).unwrap()
    }
}
