//! Translates families, and the NLRI of rules and routes, typed and binary.

use std::net::IpAddr;

use floodwall_bgp::AddressFamily;
use floodwall_flowspec::{
    Component, DeclaredComponent, Flow, IpVersion, Nlri, ParseOptions, Prefix, RouteDistinguisher,
    RouteTarget, Term, describe_component,
};
use prost::Message;

use super::messages::{
    Declared, Encoded, Family, FlowSpecComponent, FlowSpecComponentItem, FlowSpecIPPrefix,
    FlowSpecNLRI, IPAddressPrefix, RouteDistinguisherFourOctetASN, RouteDistinguisherIPAddress,
    RouteDistinguisherTwoOctetASN, VPNFlowSpecNLRI,
};
use super::version::{Choice, Version, decode_strictly};
use super::{Parsed, narrow, parse_address};
use crate::service::PathKey;

const NLRI: Choice = Choice {
    noun: "the NLRI",
    types: &[
        (1, IPAddressPrefix::NAME),
        (13, FlowSpecNLRI::NAME),
        (14, VPNFlowSpecNLRI::NAME),
    ],
};
const COMPONENT: Choice = Choice {
    noun: "a component",
    types: &[(1, FlowSpecIPPrefix::NAME), (3, FlowSpecComponent::NAME)],
};
const DISTINGUISHER: Choice = Choice {
    noun: "the route distinguisher",
    types: &[
        (1, RouteDistinguisherTwoOctetASN::NAME),
        (2, RouteDistinguisherIPAddress::NAME),
        (3, RouteDistinguisherFourOctetASN::NAME),
    ],
};

/// The parts of an operator's octet (RFC 8955 4.2.1).
const END: u8 = 0x80;
const AND: u8 = 0x40;
const COMPARISON: u8 = 0x0f;

pub fn read_family(family: Option<&Family>) -> Parsed<AddressFamily> {
    let Family { afi, safi } = *family.ok_or("`family` is missing")?;
    match AddressFamily::from_afi_safi(narrow("afi", afi)?, narrow("safi", safi)?) {
        Some(AddressFamily::Vpnv4 | AddressFamily::Vpnv6) | None => Err(format!(
            "floodwall has no table for AFI {afi} and SAFI {safi}: it has IPv4 and IPv6 Flowspec, \
             their VPN forms, and unicast routes that are blackholes"
        )),
        Some(family) => Ok(family),
    }
}

pub fn write_family(family: AddressFamily) -> Family {
    let (afi, safi) = family.afi_safi();
    Family {
        afi: afi.into(),
        safi: safi.into(),
    }
}

fn ip_version(family: AddressFamily) -> IpVersion {
    match family.afi_safi() {
        (1, _) => IpVersion::V4,
        _ => IpVersion::V6,
    }
}

pub fn read_binary(family: AddressFamily, bytes: &[u8]) -> Parsed<PathKey> {
    let malformed = |cause: &dyn std::fmt::Display| format!("`nlri_binary` is malformed: {cause}");
    if let AddressFamily::Flow(family) = family {
        // The store refuses the types that the configuration does not declare.
        let options = ParseOptions {
            declared: DeclaredComponent::CODES.collect(),
            relay_unknown: false,
        };
        let nlri = Nlri::parse_with(family, bytes, &options);
        return nlri.map(PathKey::Rule).map_err(|error| malformed(&error));
    }
    match *bytes {
        [length @ ..=128, ref octets @ ..] if octets.len() == usize::from(length.div_ceil(8)) => {
            let bits = u128::from_be_bytes(std::array::from_fn(|at| *octets.get(at).unwrap_or(&0)));
            let prefix = Prefix::from_bits(ip_version(family), bits, 0, length);
            prefix
                .map(PathKey::Route)
                .map_err(|error| malformed(&error))
        }
        _ => Err(malformed(
            &"it must be a prefix's length, and then just the octets that it needs",
        )),
    }
}

pub fn write_binary(key: &PathKey) -> Vec<u8> {
    match key {
        PathKey::Rule(nlri) => nlri.as_bytes().into(),
        PathKey::Route(prefix) => {
            let octets = &prefix.bits().to_be_bytes()[..prefix.length().div_ceil(8).into()];
            [&[prefix.length()], octets].concat()
        }
    }
}

/// Reads an NLRI. A rule gets the encoding that its text would get, whatever the sizes in `op`.
pub fn read_typed(version: Version, family: AddressFamily, field: &[u8]) -> Parsed<PathKey> {
    let (name, bytes) = version.open(&NLRI, field)?;
    let read_rule = |rd, components: Vec<Encoded>| {
        let mut flow = Flow::new(ip_version(family));
        flow.route_distinguisher = rd;
        (components.iter()).try_for_each(|field| read_component(version, field, &mut flow))?;
        let nlri = flow
            .encode()
            .map_err(|error| format!("the rule is malformed: {error}"));
        nlri.map(PathKey::Rule)
    };
    let key = match name {
        IPAddressPrefix::NAME => {
            let IPAddressPrefix { prefix_len, prefix } = decode_strictly(&bytes)?;
            PathKey::Route(read_prefix(&prefix, 0, prefix_len)?)
        }
        FlowSpecNLRI::NAME => read_rule(None, decode_strictly::<FlowSpecNLRI>(&bytes)?.rules)?,
        _ => {
            let VPNFlowSpecNLRI { rd, rules } = decode_strictly(&bytes)?;
            read_rule(read_distinguisher(version, &rd)?, rules)?
        }
    };
    match key.family() {
        found if found == family => Ok(key),
        found => Err(format!(
            "the NLRI is of the family {found}, but `family` is {family}"
        )),
    }
}

fn read_prefix(text: &str, offset: u32, length: u32) -> Parsed<Prefix> {
    let address: IpAddr = parse_address("prefix", text)?;
    // Protobuf reads a missing length as 0, which would match every address.
    if length == 0 && !address.is_unspecified() {
        return Err(format!("the prefix {address} has no `prefix_len`"));
    }
    Prefix::new(
        address,
        narrow("offset", offset)?,
        narrow("prefix_len", length)?,
    )
    .map_err(|error| format!("the prefix {address} is malformed: {error}"))
}

fn read_component(version: Version, field: &[u8], flow: &mut Flow) -> Parsed<()> {
    let (name, bytes) = version.open(&COMPONENT, field)?;
    let (code, is_repeated) = if name == FlowSpecIPPrefix::NAME {
        let given: FlowSpecIPPrefix = decode_strictly(&bytes)?;
        let slot = match given.r#type {
            1 => &mut flow.destination,
            2 => &mut flow.source,
            code => return Err(format!("a prefix has component type 1 or 2, not {code}")),
        };
        let prefix = read_prefix(&given.prefix, given.offset, given.prefix_len)?;
        (given.r#type, slot.replace(prefix).is_some())
    } else {
        let given: FlowSpecComponent = decode_strictly(&bytes)?;
        let code = narrow("type", given.r#type)?;
        let declared =
            (DeclaredComponent::CODES.contains(&code)).then_some(Component::Declared(code));
        let component =
            (Component::from_code(code, flow.version).or(declared)).ok_or_else(|| {
                format!(
                    "{} has no list of values of {}",
                    flow.family(),
                    describe_component(code, &[])
                )
            })?;
        let terms = given.items.iter().map(|item| {
            let FlowSpecComponentItem { op, value } = decode_strictly(item)?;
            let op: u8 = narrow("op", op)?;
            Ok(Term::new(op & AND != 0, op & COMPARISON, value))
        });
        (
            given.r#type,
            flow.components
                .insert(component, terms.collect::<Parsed<_>>()?)
                .is_some(),
        )
    };
    match is_repeated {
        true => {
            let component = describe_component(narrow("type", code)?, &[]);
            Err(format!("the rule has {component} twice"))
        }
        false => Ok(()),
    }
}

fn read_distinguisher(version: Version, field: &[u8]) -> Parsed<Option<RouteDistinguisher>> {
    let (name, bytes) = version.open(&DISTINGUISHER, field)?;
    Ok(RouteDistinguisher::from_parts(match name {
        RouteDistinguisherTwoOctetASN::NAME => {
            let RouteDistinguisherTwoOctetASN { admin, assigned } = decode_strictly(&bytes)?;
            RouteTarget::As2(narrow("admin", admin)?, assigned)
        }
        RouteDistinguisherIPAddress::NAME => {
            let RouteDistinguisherIPAddress { admin, assigned } = decode_strictly(&bytes)?;
            RouteTarget::Ipv4(
                parse_address("admin", &admin)?,
                narrow("assigned", assigned)?,
            )
        }
        _ => {
            let RouteDistinguisherFourOctetASN { admin, assigned } = decode_strictly(&bytes)?;
            RouteTarget::As4(admin, narrow("assigned", assigned)?)
        }
    }))
}

/// Returns `None` for a rule with an unknown component or distinguisher, which has no typed form.
pub fn write_typed(version: Version, key: &PathKey) -> Option<Encoded> {
    let flow = match key {
        PathKey::Route(route) => {
            let (prefix_len, prefix) = (route.length().into(), route.address().to_string());
            return Some(version.wrap(&NLRI, IPAddressPrefix { prefix_len, prefix }));
        }
        PathKey::Rule(nlri) => Some(nlri.to_flow()).filter(|flow| flow.opaque.is_empty())?,
    };
    let prefixes = (1..)
        .zip([flow.destination, flow.source])
        .filter_map(|(code, prefix)| {
            let message = FlowSpecIPPrefix {
                r#type: code,
                prefix_len: prefix?.length().into(),
                prefix: prefix?.address().to_string(),
                offset: prefix?.offset().into(),
            };
            Some(version.wrap(&COMPONENT, message))
        });
    let lists = (flow.components.iter())
        .map(|(&component, terms)| version.wrap(&COMPONENT, write_terms(component, terms)));
    let rules = prefixes.chain(lists).collect();
    Some(match flow.route_distinguisher {
        None => version.wrap(&NLRI, FlowSpecNLRI { rules }),
        Some(rd) => {
            let rd = write_distinguisher(version, rd)?;
            version.wrap(&NLRI, VPNFlowSpecNLRI { rd, rules })
        }
    })
}

fn write_terms(component: Component, terms: &[Term]) -> FlowSpecComponent {
    let items = (1..).zip(terms).map(
        |(
            count,
            &Term {
                and,
                operator,
                value,
            },
        )| {
            let size = match value {
                0x1_0000_0000.. => 3,
                0x1_0000.. => 2,
                _ if component == Component::FlowLabel => 2,
                0x100.. => 1,
                _ => 0,
            };
            let flags = (END * u8::from(count == terms.len())) | (AND * u8::from(and));
            let op = (flags | size << 4 | operator).into();
            FlowSpecComponentItem { op, value }.encode_to_vec()
        },
    );
    FlowSpecComponent {
        r#type: component.code().into(),
        items: items.collect(),
    }
}

fn write_distinguisher(version: Version, rd: RouteDistinguisher) -> Option<Encoded> {
    Some(match rd.parts()? {
        RouteTarget::As2(admin, assigned) => {
            let admin = admin.into();
            version.wrap(
                &DISTINGUISHER,
                RouteDistinguisherTwoOctetASN { admin, assigned },
            )
        }
        RouteTarget::Ipv4(admin, assigned) => {
            let (admin, assigned) = (admin.to_string(), assigned.into());
            version.wrap(
                &DISTINGUISHER,
                RouteDistinguisherIPAddress { admin, assigned },
            )
        }
        RouteTarget::As4(admin, assigned) => {
            let assigned = assigned.into();
            version.wrap(
                &DISTINGUISHER,
                RouteDistinguisherFourOctetASN { admin, assigned },
            )
        }
        RouteTarget::Ipv6(..) => return None,
    })
}
