//! A rule's components as editable values, and their conversion from and to the wire form.

use std::collections::BTreeMap;

use crate::raw::RawComponent;
use crate::{
    Component, DeclaredComponent, Family, IpVersion, MalformedNlri, Nlri, ParseOptions, Prefix,
    RouteDistinguisher, Term,
};

/// A decoded NLRI. It matches a packet of `version` if every component matches.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Flow {
    /// IPv4 or IPv6.
    pub version: IpVersion,
    /// Present in the VPN families.
    pub route_distinguisher: Option<RouteDistinguisher>,
    /// Type 1: the destination prefix.
    pub destination: Option<Prefix>,
    /// Type 2: the source prefix.
    pub source: Option<Prefix>,
    /// The components other than the prefixes, each with its terms.
    pub components: BTreeMap<Component, Vec<Term>>,
    /// An opaque rule's octets from its first unknown type on. Such a rule matches no packet.
    pub opaque: Vec<u8>,
}

/// Why a [`Flow`] cannot be encoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum EncodeError {
    /// The rule is longer than the length octets can express.
    #[error("the rule takes {0} octets, and the limit is {max}", max = Nlri::MAX_LENGTH)]
    TooLong(usize),
    /// A prefix is of the other IP version.
    #[error("{0} is not an {1} prefix")]
    WrongVersion(Prefix, IpVersion),
    /// A component with an empty list.
    #[error("{0} has no terms")]
    NoTerms(Component),
    /// A term has bits that a decoder would clear, which would change the rule, or its value does
    /// not fit in the octets that the component may have.
    #[error("{0} has a term with reserved bits set")]
    ReservedBits(Component),
    /// A type is given as declared or unknown, but a decoder would read it as something else.
    #[error("component type {0} has another meaning")]
    TypeTaken(u8),
    /// The flow has no components, or has a flow label in IPv4.
    #[error("{}", .0.reason)]
    Malformed(MalformedNlri),
}

impl Flow {
    /// Returns a flow with no components.
    pub fn new(version: IpVersion) -> Self {
        Self {
            version,
            route_distinguisher: None,
            destination: None,
            source: None,
            components: BTreeMap::new(),
            opaque: Vec::new(),
        }
    }

    /// Returns the flow's address family.
    pub fn family(&self) -> Family {
        Family::new(self.version, self.route_distinguisher.is_some())
    }

    /// Encodes the flow, with each value in the fewest octets and a flow label in four. The result
    /// never has an [`EncodingViolation`](crate::EncodingViolation).
    pub fn encode(&self) -> Result<Nlri, EncodeError> {
        let mut body = Vec::new();
        if let Some(distinguisher) = self.route_distinguisher {
            body.extend(distinguisher.0);
        }
        for (code, prefix) in [(1, self.destination), (2, self.source)] {
            match prefix {
                Some(prefix) if prefix.version() != self.version => {
                    return Err(EncodeError::WrongVersion(prefix, self.version));
                }
                Some(prefix) => write_prefix(code, prefix, &mut body),
                None => {}
            }
        }
        let mut options = ParseOptions {
            relay_unknown: !self.opaque.is_empty(),
            ..ParseOptions::default()
        };
        for (&component, terms) in &self.components {
            if let Component::Declared(code) = component {
                if !DeclaredComponent::CODES.contains(&code) {
                    return Err(EncodeError::TypeTaken(code));
                }
                options.declared.insert(code);
            }
            write_terms(component, self.version, terms, &mut body)?;
        }
        body.extend(&self.opaque);
        let mut bytes = match body.len() {
            length @ ..0xf0 => vec![length as u8],
            length @ ..=Nlri::MAX_LENGTH => (0xf000 | length as u16).to_be_bytes().to_vec(),
            length => return Err(EncodeError::TooLong(length)),
        };
        bytes.extend(body);
        let nlri =
            Nlri::parse_with(self.family(), &bytes, &options).map_err(EncodeError::Malformed)?;
        match self.opaque.first() {
            Some(&code) if nlri.unknown_type() != Some(code) => Err(EncodeError::TypeTaken(code)),
            _ => Ok(nlri),
        }
    }
}

impl Nlri {
    /// Returns the match that has only this destination.
    pub fn for_destination(prefix: Prefix) -> Self {
        let mut flow = Flow::new(prefix.version());
        flow.destination = Some(prefix);
        flow.encode().expect("one prefix always makes a rule")
    }

    /// Decodes the components, and clears reserved bits and padding.
    pub fn to_flow(&self) -> Flow {
        let mut flow = Flow::new(self.family().version());
        flow.route_distinguisher = self.route_distinguisher();
        for raw in self.raw_components() {
            match raw {
                RawComponent::Destination(prefix) => flow.destination = Some(prefix.to_prefix()),
                RawComponent::Source(prefix) => flow.source = Some(prefix.to_prefix()),
                RawComponent::List(list) => {
                    flow.components
                        .insert(list.component, list.terms().collect());
                }
                RawComponent::Opaque(octets) => flow.opaque = octets.to_vec(),
            }
        }
        flow
    }
}

fn write_prefix(code: u8, prefix: Prefix, out: &mut Vec<u8>) {
    out.extend([code, prefix.length()]);
    if prefix.version() == IpVersion::V6 {
        out.push(prefix.offset());
    }
    let size = usize::from(prefix.length() - prefix.offset()).div_ceil(8);
    out.extend(&(prefix.bits() << prefix.offset()).to_be_bytes()[..size]);
}

fn write_terms(
    component: Component,
    version: IpVersion,
    terms: &[Term],
    out: &mut Vec<u8>,
) -> Result<(), EncodeError> {
    let last = terms
        .len()
        .checked_sub(1)
        .ok_or(EncodeError::NoTerms(component))?;
    out.push(component.code());
    for (index, term) in terms.iter().enumerate() {
        if term.operator & !component.operator_mask() != 0
            || term.value & !component.value_mask(version) != 0
            || component == Component::TcpFlags && term.value > 0xffff
        {
            return Err(EncodeError::ReservedBits(component));
        }
        let size_code: u8 = match term.value {
            0x1_0000_0000.. => 3,
            _ if component == Component::FlowLabel => 2,
            0x1_0000.. => 2,
            0x100.. => 1,
            _ => 0,
        };
        let end = if index == last { Term::END_BIT } else { 0 };
        let and = if term.and && index > 0 {
            Term::AND_BIT
        } else {
            0
        };
        out.push(end | and | size_code << 4 | term.operator);
        out.extend(&term.value.to_be_bytes()[8 - (1 << size_code)..]);
    }
    Ok(())
}
