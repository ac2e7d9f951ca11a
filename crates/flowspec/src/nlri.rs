//! Validates a rule's wire form, and gives access to it without decoding all of it.

use std::fmt;
use std::hash::{Hash, Hasher};

use smallvec::SmallVec;
use triomphe::ThinArc;

use crate::raw::RawComponent;
use crate::{
    Component, DeclaredComponent, Family, IpVersion, MalformedNlri, MalformedReason, Overrun,
    ParseOptions, Prefix, Ranges, RouteDistinguisher,
};

/// A well-formed rule's key: its family and its bytes, exactly as they arrived. Cheap to clone.
///
/// Keys sort by family and then by precedence (RFC 8955 5.1, RFC 8956 4), highest first. Equality
/// and order depend only on the family and the bytes, not on the [`ParseOptions`].
#[derive(Clone)]
pub struct Nlri(
    // Two octets precede the wire form: the unknown type of an opaque rule (or 0), and the family.
    // Storing them here keeps a key to one pointer and one allocation.
    ThinArc<(), u8>,
);

impl Nlri {
    /// The most octets that a rule can have, not counting its length field.
    pub const MAX_LENGTH: usize = 4095;

    /// Splits `bytes` into the first rule, including its length field, and the remainder.
    pub fn split_first(bytes: &[u8]) -> Result<(&[u8], &[u8]), Overrun> {
        let needed = match *bytes {
            [] => 1,
            [length @ ..0xf0, ..] => 1 + usize::from(length),
            [_] => 2,
            [high, low, ..] => 2 + usize::from(u16::from_be_bytes([high & 0x0f, low])),
        };
        bytes.split_at_checked(needed).ok_or(Overrun {
            needed,
            left: bytes.len(),
        })
    }

    /// Validates one rule, which includes its length field.
    pub fn parse(family: Family, bytes: &[u8]) -> Result<Self, MalformedNlri> {
        Self::parse_with(family, bytes, &ParseOptions::default())
    }

    /// Like [`parse`](Self::parse), but also accepts the component types that `options` allows.
    pub fn parse_with(
        family: Family,
        bytes: &[u8],
        options: &ParseOptions,
    ) -> Result<Self, MalformedNlri> {
        let error_at = |left: &[u8], reason| MalformedNlri {
            offset: bytes.len() - left.len(),
            reason,
        };
        let (_, trailing) = Self::split_first(bytes)
            .map_err(|overrun| error_at(bytes, MalformedReason::Overrun(overrun)))?;
        if !trailing.is_empty() {
            return Err(error_at(trailing, MalformedReason::Trailing));
        }
        let mut rest = body(bytes);
        if family.is_vpn() {
            rest = rest
                .get(8..)
                .ok_or(error_at(rest, MalformedReason::ShortDistinguisher))?;
        }
        if rest.is_empty() {
            return Err(error_at(rest, MalformedReason::Empty));
        }
        let is_declared =
            |code| DeclaredComponent::CODES.contains(&code) && options.declared.contains(code);
        let (mut previous, mut unknown) = (0, 0);
        while !rest.is_empty() {
            let (raw, after) = RawComponent::read(family.version(), rest, is_declared)
                .map_err(|reason| error_at(rest, reason))?;
            if let RawComponent::Opaque(_) = raw {
                unknown = raw.code();
                if unknown == 0 || !options.relay_unknown {
                    return Err(error_at(rest, MalformedReason::UnknownType(unknown)));
                }
            }
            match raw.code() {
                code if code == previous => {
                    return Err(error_at(rest, MalformedReason::Repeated(code)));
                }
                code if code < previous => {
                    return Err(error_at(rest, MalformedReason::OutOfOrder(code)));
                }
                code => (previous, rest) = (code, after),
            }
        }
        let mut octets = SmallVec::<[u8; 128]>::from_slice(&[unknown, family as u8]);
        octets.extend_from_slice(bytes);
        Ok(Self(ThinArc::from_header_and_slice((), &octets)))
    }

    /// Returns the address family.
    #[inline]
    pub fn family(&self) -> Family {
        Family::ALL[usize::from(self.0.slice[1])]
    }

    /// Returns the wire form, including the length field.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.0.slice[2..]
    }

    /// Returns the first unknown component type of an opaque rule. Parsing stopped there.
    pub fn unknown_type(&self) -> Option<u8> {
        Some(self.0.slice[0]).filter(|&code| code != 0)
    }

    /// Returns a VPN rule's route distinguisher.
    pub fn route_distinguisher(&self) -> Option<RouteDistinguisher> {
        let octets = self
            .body()
            .first_chunk()
            .filter(|_| self.family().is_vpn())?;
        Some(RouteDistinguisher(*octets))
    }

    /// Returns the destination prefix.
    pub fn destination(&self) -> Option<Prefix> {
        match self.raw_components().next()? {
            RawComponent::Destination(prefix) => Some(prefix.to_prefix()),
            _ => None,
        }
    }

    /// Returns the source prefix.
    pub fn source(&self) -> Option<Prefix> {
        self.raw_components().take(2).find_map(|raw| match raw {
            RawComponent::Source(prefix) => Some(prefix.to_prefix()),
            _ => None,
        })
    }

    /// Returns the wire form of the components that follow the destination and the source.
    pub fn after_prefixes(&self) -> &[u8] {
        let mut components = self.raw_components_with(|_| false);
        loop {
            let rest = components.rest;
            if !matches!(
                components.next(),
                Some(RawComponent::Destination(_) | RawComponent::Source(_))
            ) {
                return rest;
            }
        }
    }

    /// Returns a lower and an upper bound on the values that each numeric component matches.
    pub fn bounds<const N: usize>(&self, components: [Component; N]) -> [(u32, u32); N] {
        let mut bounds = [(0, u32::MAX); N];
        for raw in self.raw_components() {
            if let RawComponent::List(list) = raw
                && let Some(at) = components.iter().position(|&it| it == list.component)
            {
                bounds[at] = Ranges::bounds_of(list.terms());
            }
        }
        bounds
    }

    /// Returns the wire form without the length field.
    pub(crate) fn body(&self) -> &[u8] {
        body(self.as_bytes())
    }

    #[inline]
    pub(crate) fn raw_components(&self) -> impl Iterator<Item = RawComponent<'_>> {
        let unknown = self.0.slice[0];
        self.raw_components_with(move |code| code != unknown)
    }

    /// Iterates over the components, treating declared types as unknown.
    pub(crate) fn rfc_components(&self) -> impl Iterator<Item = RawComponent<'_>> {
        self.raw_components_with(|_| false)
    }

    #[inline]
    fn raw_components_with<F: Fn(u8) -> bool>(&self, is_declared: F) -> RawComponents<'_, F> {
        let family = self.family();
        RawComponents {
            version: family.version(),
            rest: &self.body()[if family.is_vpn() { 8 } else { 0 }..],
            is_declared,
        }
    }
}

struct RawComponents<'a, F> {
    version: IpVersion,
    rest: &'a [u8],
    is_declared: F,
}

impl<'a, F: Fn(u8) -> bool> Iterator for RawComponents<'a, F> {
    type Item = RawComponent<'a>;

    // Inlined because returning a component through memory costs more than parsing it.
    #[inline(always)]
    fn next(&mut self) -> Option<RawComponent<'a>> {
        // `parse_with` has validated every component, so this fails only at the end.
        let (raw, after) = RawComponent::read(self.version, self.rest, &self.is_declared).ok()?;
        self.rest = after;
        Some(raw)
    }
}

impl PartialEq for Nlri {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.0.ptr() == other.0.ptr() || self.0.slice[1..] == other.0.slice[1..]
    }
}

impl Eq for Nlri {}

impl Hash for Nlri {
    fn hash<H: Hasher>(&self, state: &mut H) {
        // No length prefix is needed, as the wire form starts with one.
        state.write(&self.0.slice[1..]);
    }
}

/// Formats the wire form in hex.
impl fmt::Display for Nlri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.as_bytes()))
    }
}

impl fmt::Debug for Nlri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {self}", self.family())
    }
}

/// Skips the length field of a rule that `split_first` has accepted.
fn body(bytes: &[u8]) -> &[u8] {
    &bytes[if bytes[0] < 0xf0 { 1 } else { 2 }..]
}
