//! Decodes path attributes, with the error handling of RFC 7606. Bare sections are that RFC's.

use std::net::Ipv4Addr;

use super::{DecodeOptions, relayed, split_prefixed};
use crate::ErrorHandling::{self, DiscardAttribute, TreatAsWithdraw};
use crate::as_path::{AS_TRANS, read_number};
use crate::attribute_codes::{code, flag};
use crate::notification::kind;
use crate::{Aggregator, AsPath, Origin, PartialBits, PathAttributes, ProtocolError, UpdateError};

pub(super) const WRONG_LENGTH: &str = "has the wrong length";
pub(super) const WRONG_FLAGS: &str = "has the wrong flags";

/// A set of attribute types.
#[derive(Default)]
pub(super) struct TypeSet([u64; 4]);

impl TypeSet {
    fn contains(&self, code: u8) -> bool {
        self.0[usize::from(code / 64)] >> (code % 64) & 1 == 1
    }

    /// Adds `code`, and returns whether it is new.
    pub fn insert(&mut self, code: u8) -> bool {
        let is_new = !self.contains(code);
        self.0[usize::from(code / 64)] |= 1 << (code % 64);
        is_new
    }
}

/// An attribute whose length has been checked, and whose value is not yet decoded.
#[derive(Clone, Copy)]
pub(super) struct RawAttribute<'a> {
    pub flags: u8,
    pub code: u8,
    pub value: &'a [u8],
    /// The whole attribute: flags, type, length and value.
    pub whole: &'a [u8],
}

impl<'a> RawAttribute<'a> {
    /// Returns the attributes in `bytes`, stopping at one that is truncated.
    pub fn each(mut bytes: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let (attribute, rest) = Self::split_first(bytes)?;
            bytes = rest;
            Some(attribute)
        })
    }

    /// Returns the Optional and Transitive flags, which the attribute's type dictates.
    pub fn category(&self) -> u8 {
        self.flags & flag::OPTIONAL_TRANSITIVE
    }

    fn split_first(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (&[flags, code], rest) = bytes.split_first_chunk()?;
        let (value, rest) = if flags & flag::EXTENDED_LENGTH == 0 {
            split_prefixed::<1>(rest)?
        } else {
            split_prefixed::<2>(rest)?
        };
        let whole = &bytes[..bytes.len() - rest.len()];
        let attribute = Self {
            flags,
            code,
            value,
            whole,
        };
        Some((attribute, rest))
    }
}

/// The attributes of one UPDATE. The NLRI, and attributes only rules use, are not yet decoded.
#[derive(Default)]
pub(super) struct AttributeList<'a> {
    pub path: PathAttributes,
    pub reach: Option<RawAttribute<'a>>,
    pub unreach: Option<RawAttribute<'a>>,
    pub errors: Vec<UpdateError>,
    as4_path: Option<AsPath>,
    as4_aggregator: Option<Aggregator>,
}

impl<'a> AttributeList<'a> {
    /// Decodes the attributes. `plain_routes` is whether the UPDATE's own NLRI field has routes.
    pub fn decode(
        mut bytes: &'a [u8],
        plain_routes: bool,
        options: &DecodeOptions,
    ) -> Result<Self, ProtocolError> {
        let holds_routes = |code| matches!(code, code::MP_REACH | code::MP_UNREACH);
        let reset = |code, why| {
            let reason = format!("{} {why}", name(code));
            ProtocolError::new(kind::MALFORMED_ATTRIBUTE_LIST, &[], reason)
        };
        let mut list = Self::default();
        let mut seen = TypeSet::default();
        while !bytes.is_empty() {
            let Some((attribute, rest)) = RawAttribute::split_first(bytes) else {
                // Section 4, except that NLRI that cannot be found cannot be withdrawn (3 j).
                if let Some(&code) = bytes.get(1).filter(|code| holds_routes(**code)) {
                    return Err(reset(code, "runs past the end of the attributes"));
                }
                let reason = "an attribute runs past the end of the attributes";
                list.add_error(TreatAsWithdraw, reason.into(), bytes);
                break;
            };
            bytes = rest;
            let code = attribute.code;
            let repeated = !seen.insert(code);
            let result = match code {
                // Section 3 g.
                _ if repeated && holds_routes(code) => return Err(reset(code, "is repeated")),
                _ if repeated => Err((DiscardAttribute, "is repeated")),
                // RFC 4760 3.
                code::NEXT_HOP if !plain_routes => Ok(()),
                _ => list.read(attribute, options),
            };
            if let Err((handling, why)) = result {
                list.reject(attribute, handling, why);
            }
        }
        // Section 3 d.
        let announces = plain_routes || list.reach.is_some();
        for (code, mandatory) in [
            (code::ORIGIN, announces),
            (code::AS_PATH, announces),
            (code::NEXT_HOP, plain_routes),
        ] {
            if mandatory && !seen.contains(code) {
                let reason = format!("{} is missing", name(code));
                list.add_error(TreatAsWithdraw, reason, &[]);
            }
        }
        // Section 5.2: the NLRI may be hidden in the part that could not be decoded.
        if let Some(error) = list.withdrawing_error().filter(|_| !announces) {
            let reason = format!("{}, in an UPDATE with no routes to be found", error.reason);
            let error = ProtocolError::new(kind::MALFORMED_ATTRIBUTE_LIST, &[], reason);
            return Err(error);
        }
        list.merge_four_octet_attributes();
        Ok(list)
    }

    pub fn add_error(&mut self, handling: ErrorHandling, reason: String, bytes: &[u8]) {
        self.errors.push(UpdateError {
            handling,
            reason,
            bytes: bytes.to_vec(),
            update: None,
        });
    }

    pub fn reject(&mut self, attribute: RawAttribute, handling: ErrorHandling, why: &str) {
        let reason = format!("{} {why}", name(attribute.code));
        self.add_error(handling, reason, attribute.whole);
    }

    /// Returns the first error that is handled by treat-as-withdraw.
    pub fn withdrawing_error(&mut self) -> Option<&mut UpdateError> {
        (self.errors.iter_mut()).find(|error| error.handling == TreatAsWithdraw)
    }

    fn read(
        &mut self,
        attribute: RawAttribute<'a>,
        options: &DecodeOptions,
    ) -> Result<(), (ErrorHandling, &'static str)> {
        let RawAttribute { code, value, .. } = attribute;
        let mut handling = TreatAsWithdraw;
        match code {
            code::MP_REACH => self.reach = Some(attribute),
            code::MP_UNREACH => self.unreach = Some(attribute),
            // Sections 7.5, 7.9 and 7.10.
            code::LOCAL_PREF | code::ORIGINATOR_ID | code::CLUSTER_LIST if !options.internal => {
                return Err((DiscardAttribute, "came from an external neighbour"));
            }
            // RFC 6793 4.1.
            code::AS4_PATH | code::AS4_AGGREGATOR if options.four_octet_as => {
                return Err((DiscardAttribute, "came from a 4-octet neighbour"));
            }
            // Section 3 f, and RFC 6793 6.
            code::ATOMIC_AGGREGATE | code::AGGREGATOR | code::AS4_PATH | code::AS4_AGGREGATOR => {
                handling = DiscardAttribute;
            }
            _ => {}
        }
        match code::describe(code) {
            Some((_, expected)) if attribute.category() == expected => {
                self.read_value(code, value, options)
            }
            Some(_) => Err(WRONG_FLAGS),
            None if attribute.flags & flag::OPTIONAL == 0 => Err("is unknown, yet not optional"),
            None => Ok(()),
        }
        .map_err(|why| (handling, why))?;
        let bit = PartialBits::of(code);
        self.path.partial.record(bit, attribute.flags);
        Ok(())
    }

    fn read_value(
        &mut self,
        code: u8,
        value: &[u8],
        options: &DecodeOptions,
    ) -> Result<(), &'static str> {
        let path = &mut self.path;
        match code {
            code::ORIGIN => {
                path.origin = match exactly(value)? {
                    [0] => Origin::Igp,
                    [1] => Origin::Egp,
                    [2] => Origin::Incomplete,
                    _ => return Err("has an undefined value"),
                }
            }
            code::AS_PATH => {
                path.as_path = AsPath::decode(value, options.four_octet_as)?;
                // RFC 5065 5. Such a path would pass for a local one in validation.
                let segments = &path.as_path.segments;
                if !options.internal && segments.iter().any(|part| part.is_confederation()) {
                    return Err("from an external neighbour has a confederation segment");
                }
            }
            code::NEXT_HOP => _ = exactly::<4>(value)?,
            code::MED => path.med = Some(u32::from_be_bytes(exactly(value)?)),
            code::LOCAL_PREF => path.local_pref = Some(u32::from_be_bytes(exactly(value)?)),
            code::ATOMIC_AGGREGATE => path.atomic_aggregate = exactly::<0>(value).map(|_| true)?,
            code::AGGREGATOR => path.aggregator = Some(aggregator(value, options.four_octet_as)?),
            code::COMMUNITIES => {
                let communities = || split_items(value).map(|all| all.map(u32::from_be_bytes));
                if communities()?.any(|community| community == crate::BLACKHOLE) {
                    path.rule.communities = communities()?.collect();
                }
            }
            code::ORIGINATOR_ID => path.originator_id = Some(exactly::<4>(value)?.into()),
            code::CLUSTER_LIST => {
                path.cluster_list = split_items::<4>(value)?.map(Ipv4Addr::from).collect();
            }
            code::EXTENDED_COMMUNITIES => _ = split_items::<8>(value)?,
            code::IPV6_EXTENDED_COMMUNITIES => _ = split_items::<20>(value)?,
            code::LARGE_COMMUNITIES => _ = split_items::<12>(value)?,
            code::AS4_PATH => {
                self.as4_path = Some(AsPath::decode(value, true)?.without_confederation());
            }
            code::AS4_AGGREGATOR => self.as4_aggregator = Some(aggregator(value, true)?),
            _ => {}
        }
        Ok(())
    }

    /// Merges AS4_PATH and AS4_AGGREGATOR into AS_PATH and AGGREGATOR (RFC 6793 4.2.3).
    fn merge_four_octet_attributes(&mut self) {
        if let (Some(aggregator), Some(wide)) = (&mut self.path.aggregator, self.as4_aggregator) {
            // A 2-octet speaker has aggregated since, so both attributes are out of date.
            if aggregator.asn != u32::from(AS_TRANS) {
                return;
            }
            *aggregator = wide;
        }
        if let Some(as4_path) = self.as4_path.take() {
            self.path.as_path = std::mem::take(&mut self.path.as_path).merge(as4_path);
        }
    }
}

fn name(code: u8) -> String {
    let interpreted = code::describe(code).map(|(name, _)| name);
    let name = interpreted.or_else(|| Some(relayed::assigned(code)?.0));
    name.map_or_else(|| format!("attribute {code}"), String::from)
}

fn exactly<const SIZE: usize>(value: &[u8]) -> Result<[u8; SIZE], &'static str> {
    value.try_into().map_err(|_| WRONG_LENGTH)
}

/// Splits `value` into one or more items of `SIZE` octets.
fn split_items<const SIZE: usize>(
    value: &[u8],
) -> Result<impl Iterator<Item = [u8; SIZE]>, &'static str> {
    match value.as_chunks() {
        (items @ [_, ..], []) => Ok(items.iter().copied()),
        _ => Err(WRONG_LENGTH),
    }
}

fn aggregator(value: &[u8], four_octet: bool) -> Result<Aggregator, &'static str> {
    let width = if four_octet { 4 } else { 2 };
    let (asn, id) = value.split_at_checked(width).ok_or(WRONG_LENGTH)?;
    let router_id = exactly::<4>(id)?.into();
    match read_number(asn) {
        0 => Err("holds AS 0"),
        asn => Ok(Aggregator { asn, router_id }),
    }
}
