//! The `[experimental]` table, for the drafts that have no assigned codes.

use floodwall_bgp::DraftExtensions;
use floodwall_flowspec::{Anchor, ComponentSet, DeclaredComponent};
use floodwall_syntax::Vocabulary;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::error::{KeyError, distinct};
use super::values::{self, number};

/// The codes that the operator's network has agreed on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    rename_all = "kebab-case",
    expecting = "an [experimental] table"
)]
pub struct Experimental {
    #[serde(deserialize_with = "capability_code")]
    pub capability_bits: Option<u8>,
    #[serde(deserialize_with = "attribute_code")]
    pub redirect_attribute: Option<u8>,
    #[serde(rename = "component")]
    components: Vec<Declaration>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an [[experimental.component]] table")]
struct Declaration {
    #[serde(rename = "type", deserialize_with = "component_code")]
    code: u8,
    #[serde(deserialize_with = "component_name")]
    name: String,
    #[serde(deserialize_with = "position")]
    at: (Anchor, u16),
    #[serde(deserialize_with = "size")]
    size: u8,
}

impl Experimental {
    pub(super) fn check(&self) -> Result<(), KeyError> {
        const TABLE: &str = "experimental.component";
        if self.capability_bits.is_none() && !self.components.is_empty() {
            let message = "a declared component needs `capability-bits` under [experimental], \
                 by which neighbours say that they can read it";
            return Err(KeyError::new(format!("{TABLE}[0]"), message));
        }
        let codes = self.components.iter().map(|each| Some(each.code));
        distinct(TABLE, "type", "a component of type", codes)?;
        let names = (self.components.iter()).map(|each| Some(&each.name));
        distinct(TABLE, "name", "a component named", names)
    }

    pub(super) fn vocabulary(&self) -> Vocabulary {
        let declared = self.components.iter().map(|each| DeclaredComponent {
            code: each.code,
            name: each.name.clone(),
            anchor: each.at.0,
            offset: each.at.1,
            size: each.size,
        });
        let mut declared = Vec::from_iter(declared);
        declared.sort_by_key(|each| each.code);
        Vocabulary { declared }
    }

    /// Returns the draft codes that the BGP decoder needs.
    pub fn extensions(&self) -> DraftExtensions {
        DraftExtensions {
            capability_bits: self.capability_bits,
            redirect_attribute: self.redirect_attribute,
            declared: self.components.iter().map(|each| each.code).collect(),
        }
    }
}

/// Refuses the codes that routers already send, which would be misread as capability bits.
fn capability_code<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u8>, D::Error> {
    let expected = "a capability code from 1 to 254";
    match number(input, expected, |code| (1..=254).contains(code))? {
        code @ (1..=9 | 64..=76 | 128..=131 | 184 | 185) => Err(Error::custom(format!(
            "capability {code} has another meaning; 239 to 254 are for experiments"
        ))),
        code => Ok(Some(code)),
    }
}

fn attribute_code<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u8>, D::Error> {
    match number(input, "an attribute type from 1 to 255", |&code| code != 0)? {
        code @ (..=40 | 128) => Err(Error::custom(format!(
            "attribute {code} has another meaning; 255 is for development"
        ))),
        code => Ok(Some(code)),
    }
}

fn component_code<'de, D: Deserializer<'de>>(input: D) -> Result<u8, D::Error> {
    let code = number(input, "a type from 14 to 254", |_| true)?;
    let reason = match code {
        0 | 255 => "reserved",
        _ if ComponentSet::BASE.contains(code) => "a standard component",
        _ => return Ok(code),
    };
    Err(Error::custom(format!(
        "type {code} is {reason}; choose one from 14 to 254"
    )))
}

fn component_name<'de, D: Deserializer<'de>>(input: D) -> Result<String, D::Error> {
    let name: String = values::text(input)?;
    Vocabulary::check_name(&name).map_err(Error::custom)?;
    Ok(name)
}

fn position<'de, D: Deserializer<'de>>(input: D) -> Result<(Anchor, u16), D::Error> {
    let expected = r#"ip, l4 or payload, and an offset up to 65535, such as "payload+2""#;
    values::string(input, expected, |text| {
        let (anchor, offset) = text.split_once('+').unwrap_or((text, "0"));
        let anchors = [
            ("ip", Anchor::Ip),
            ("l4", Anchor::Transport),
            ("payload", Anchor::Payload),
        ];
        let anchor = values::one_of(anchor, anchors).ok()?;
        Some((anchor, offset.trim().parse().ok()?))
    })
}

fn size<'de, D: Deserializer<'de>>(input: D) -> Result<u8, D::Error> {
    number(input, "1, 2 or 4 octets", |size| matches!(size, 1 | 2 | 4))
}
