//! The JSON form of one rule.

use std::net::IpAddr;

use floodwall_flowspec::{Nlri, RuleAttributes};
use serde::{Deserialize, Serialize};

use crate::Vocabulary;

/// A rule in JSON: its bytes for programs, and its text for people.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "utoipa", derive(utoipa::ToSchema))]
pub struct RuleRecord {
    /// `flow4`, `flow6`, `vpnflow4` or `vpnflow6`.
    pub family: String,
    /// The wire form in hex, with its length octets.
    pub nlri: String,
    /// The extended communities in hex.
    pub communities: Vec<String>,
    /// The path's next hop, only where a community redirects to it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "utoipa", schema(value_type = Option<String>))]
    pub next_hop: Option<IpAddr>,
    /// The value of the redirect attribute in hex, if there is one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub redirect_attribute: Option<String>,
    /// The rule text, which also holds the standard and large communities.
    pub rule: String,
}

impl RuleRecord {
    /// Builds the record of a rule, naming operator-declared components `component-TYPE`.
    pub fn new(nlri: &Nlri, attributes: &RuleAttributes) -> Self {
        Vocabulary::default().record(nlri, attributes)
    }
}

impl Vocabulary {
    /// Builds the record of a rule, with this vocabulary's component names.
    pub fn record(&self, nlri: &Nlri, attributes: &RuleAttributes) -> RuleRecord {
        let communities = &attributes.extended_communities;
        RuleRecord {
            family: nlri.family().name().into(),
            nlri: hex::encode(nlri.as_bytes()),
            communities: communities
                .iter()
                .map(|each| hex::encode(each.as_bytes()))
                .collect(),
            next_hop: attributes.next_hop.filter(|_| attributes.uses_next_hop()),
            redirect_attribute: attributes
                .redirect_attribute
                .map(|redirect| hex::encode(redirect.encode())),
            rule: self.print_rule(nlri, attributes),
        }
    }

    /// Builds the record of an NLRI without actions. It has no `then`, so is never read as a rule.
    pub fn match_record(&self, nlri: &Nlri) -> RuleRecord {
        RuleRecord {
            rule: self.print_explained_match(nlri),
            ..self.record(nlri, &RuleAttributes::default())
        }
    }
}
