//! Tests the RIB through its public interface.

mod abuse;
mod best_path;
mod blackholes;
mod churn;
mod customers;
mod export;
mod harness;
mod ids;
mod import;
mod isolation;
mod limit_out;
mod limits;
mod observe;
mod reload;
mod restart;
mod search;
mod upstream;
mod validation;

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use floodwall_bgp::{AsPath, PathAttributes};
use floodwall_flowspec::{ExtendedCommunity, Family, Nlri};
use floodwall_rib::policy::{Conditions, Edits, Policy, PolicyTerm, TermDecision};
use floodwall_syntax::{parse_actions, parse_rule};
use harness::*;

const OUR_AS: u32 = 65000;
const DROP: &str = "8006000000000000";
/// `dst 192.0.2.0/24`
const NARROW: &str = "0118c00002";

/// Returns the NLRI with these components, given in hex.
fn rule(family: Family, components: &str) -> Nlri {
    let bytes = hex::decode(format!("{:02x}{components}", components.len() / 2)).unwrap();
    Nlri::parse(family, &bytes).unwrap()
}

/// Returns the NLRI with these components, given as rule text.
fn matching(text: &str) -> Nlri {
    parse_rule(&format!("{text} then accept")).unwrap().nlri
}

/// Returns a rule for each host number in the range.
fn many(numbers: std::ops::Range<u32>) -> Vec<Nlri> {
    numbers
        .map(|number| rule(Family::Flow4, &format!("01200a{number:06x}")))
        .collect()
}

/// Returns the address, and also the router ID, of neighbour `number`. Ours is 1.
fn host(number: u8) -> Ipv4Addr {
    Ipv4Addr::new(192, 0, 2, number)
}

fn attributes(as_path: &[u32], actions: &[&str]) -> PathAttributes {
    let community = |text| ExtendedCommunity::from_bytes(&hex::decode(text).unwrap()).unwrap();
    let mut attributes = path_with(as_path, "accept");
    attributes.rule.extended_communities = actions.iter().map(community).collect();
    attributes
}

fn path_with(as_path: &[u32], actions: &str) -> PathAttributes {
    PathAttributes {
        as_path: AsPath::sequence(as_path.iter().copied()),
        rule: parse_actions(actions).unwrap(),
        ..PathAttributes::default()
    }
}

/// Returns a policy that accepts the rules of these families, with new actions if any are given.
fn accepting(families: &[Family], actions: Option<&str>) -> Option<Arc<Policy>> {
    let term = PolicyTerm {
        conditions: Conditions {
            family: Some(families.to_vec()),
            ..Conditions::default()
        },
        edits: Edits {
            set_actions: actions.map(|text| parse_actions(text).unwrap()),
            ..Edits::default()
        },
        then: Some(TermDecision::Accept),
        ..PolicyTerm::default()
    };
    Some(Arc::new(Policy::new("test", vec![term]).unwrap()))
}
