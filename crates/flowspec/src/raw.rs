//! Zero-copy views of the components in a rule's wire form.

use crate::{Component, IpVersion, MalformedReason, Prefix, Term};

/// One component, borrowed from the rule's bytes.
pub(crate) enum RawComponent<'a> {
    Destination(RawPrefix<'a>),
    Source(RawPrefix<'a>),
    List(RawTerms<'a>),
    /// An unknown type and all the octets after it.
    Opaque(&'a [u8]),
}

/// A prefix whose lengths have been checked.
#[derive(PartialEq, Eq)]
pub(crate) struct RawPrefix<'a> {
    version: IpVersion,
    offset: u8,
    length: u8,
    octets: &'a [u8],
}

/// The terms of one component, whose lengths have been checked.
pub(crate) struct RawTerms<'a> {
    pub component: Component,
    pub octets: &'a [u8],
    version: IpVersion,
}

impl<'a> RawComponent<'a> {
    pub fn code(&self) -> u8 {
        match self {
            Self::Destination(_) => 1,
            Self::Source(_) => 2,
            Self::List(list) => list.component.code(),
            Self::Opaque(octets) => octets[0],
        }
    }

    /// Returns whether the RFCs define this component's type for its family.
    pub fn is_rfc_type(&self) -> bool {
        match self {
            Self::Destination(_) | Self::Source(_) => true,
            Self::List(list) => !matches!(list.component, Component::Declared(_)),
            Self::Opaque(_) => false,
        }
    }

    /// Parses the first component of `whole`, and returns it with the remaining octets.
    #[inline(always)]
    pub fn read(
        version: IpVersion,
        whole: &'a [u8],
        is_declared: impl Fn(u8) -> bool,
    ) -> Result<(Self, &'a [u8]), MalformedReason> {
        let (&code, bytes) = whole.split_first().ok_or(MalformedReason::Empty)?;
        if code == 1 || code == 2 {
            let (prefix, rest) = RawPrefix::read(version, code, bytes)?;
            return Ok(match code {
                1 => (Self::Destination(prefix), rest),
                _ => (Self::Source(prefix), rest),
            });
        }
        let component = match Component::from_code(code, version) {
            Some(component) => component,
            None if is_declared(code) => Component::Declared(code),
            None => return Ok((Self::Opaque(whole), &[])),
        };
        let mut rest = bytes;
        loop {
            let (operator, _, after) = read_term(rest).ok_or(MalformedReason::CutShort(code))?;
            rest = after;
            if operator & Term::END_BIT != 0 {
                let octets = &bytes[..bytes.len() - rest.len()];
                let terms = RawTerms {
                    component,
                    octets,
                    version,
                };
                return Ok((Self::List(terms), rest));
            }
        }
    }
}

impl RawTerms<'_> {
    /// Iterates over each term's operator and value octets, with reserved bits left as they are.
    pub fn raw_terms(&self) -> impl Iterator<Item = (u8, &[u8])> {
        let mut rest = self.octets;
        std::iter::from_fn(move || {
            let (operator, value, after) = read_term(rest)?;
            rest = after;
            Some((operator, value))
        })
    }

    pub fn terms(&self) -> impl Iterator<Item = Term> {
        self.raw_terms()
            .enumerate()
            .map(|(index, (operator, value))| {
                let value = value
                    .iter()
                    .fold(0, |value, &octet| value << 8 | u64::from(octet));
                Term {
                    and: operator & Term::AND_BIT != 0 && index > 0,
                    operator: operator & self.component.operator_mask(),
                    value: value & self.component.value_mask(self.version),
                }
            })
    }
}

/// Returns the first term's operator and value octets, and the remaining octets.
fn read_term(bytes: &[u8]) -> Option<(u8, &[u8], &[u8])> {
    let (&operator, bytes) = bytes.split_first()?;
    let (value, rest) = bytes.split_at_checked(1 << (operator >> 4 & 3))?;
    Some((operator, value, rest))
}

impl<'a> RawPrefix<'a> {
    #[inline]
    fn read(
        version: IpVersion,
        code: u8,
        bytes: &'a [u8],
    ) -> Result<(Self, &'a [u8]), MalformedReason> {
        let (length, offset, bytes) = match (version, bytes) {
            (IpVersion::V4, &[length, ref rest @ ..]) => (length, 0, rest),
            (IpVersion::V6, &[length, offset, ref rest @ ..]) => (length, offset, rest),
            _ => return Err(MalformedReason::CutShort(code)),
        };
        Prefix::check(version, offset, length).map_err(MalformedReason::Prefix)?;
        let size = usize::from(length - offset).div_ceil(8);
        let (octets, rest) = bytes
            .split_at_checked(size)
            .ok_or(MalformedReason::CutShort(code))?;
        let prefix = Self {
            version,
            offset,
            length,
            octets,
        };
        Ok((prefix, rest))
    }

    /// Returns whether a padding bit is set in the last octet of the prefix.
    pub fn has_padding_set(&self) -> bool {
        let used = (self.length - self.offset) % 8;
        used != 0 && self.octets.last().is_some_and(|last| last << used != 0)
    }

    pub fn offset(&self) -> u8 {
        self.offset
    }

    pub fn to_prefix(&self) -> Prefix {
        // Shift rather than copy: a copy of variable length would stall the load that follows it.
        let bits = (self.octets.iter()).fold(0, |bits, &octet| bits << 8 | u128::from(octet));
        let bits = bits.unbounded_shl(128 - 8 * self.octets.len() as u32);
        Prefix::masked(self.version, bits >> self.offset, self.offset, self.length)
    }
}
