//! The AS_PATH attribute, with confederations (RFC 5065) and 4-octet numbers (RFC 6793).

use std::fmt;

use SegmentKind::{ConfederationSequence, ConfederationSet, Sequence, Set};

/// The placeholder for a 4-octet AS number in a 2-octet field.
pub(crate) const AS_TRANS: u16 = 23456;

/// Returns `asn` if it fits in two octets, or else `AS_TRANS`.
pub(crate) fn two_octet_asn(asn: u32) -> u16 {
    u16::try_from(asn).unwrap_or(AS_TRANS)
}

/// The autonomous systems that a path came through, the nearest first. The default is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct AsPath {
    /// The segments, none of them empty.
    pub segments: Vec<AsPathSegment>,
}

/// One segment of an [`AsPath`].
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct AsPathSegment {
    /// The segment type.
    pub kind: SegmentKind,
    /// The AS numbers.
    pub asns: Vec<u32>,
}

/// The type of a [`AsPathSegment`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SegmentKind {
    /// AS_SET: in no order.
    Set = 1,
    /// AS_SEQUENCE: in order.
    Sequence = 2,
    /// AS_CONFED_SEQUENCE: members of our confederation, in order.
    ConfederationSequence = 3,
    /// AS_CONFED_SET: members of our confederation, in no order.
    ConfederationSet = 4,
}

impl AsPathSegment {
    pub(crate) fn is_confederation(&self) -> bool {
        matches!(self.kind, ConfederationSequence | ConfederationSet)
    }

    fn length(&self) -> usize {
        match self.kind {
            Set => 1,
            Sequence => self.asns.len(),
            ConfederationSequence | ConfederationSet => 0,
        }
    }
}

impl AsPath {
    /// Returns a path with one AS_SEQUENCE of `asns`.
    pub fn sequence(asns: impl IntoIterator<Item = u32>) -> Self {
        let mut path = Self::default();
        path.append(Sequence, asns.into_iter().collect());
        path
    }

    /// Returns the length for best-path selection: a set counts 1, a confederation segment 0.
    pub fn length(&self) -> usize {
        self.segments.iter().map(AsPathSegment::length).sum()
    }

    /// Returns whether the path is empty or has only confederation segments (RFC 9117 4.1).
    pub fn is_local(&self) -> bool {
        self.segments.iter().all(AsPathSegment::is_confederation)
    }

    /// Returns the neighbouring AS: the first outside our confederation, unless it is in a set.
    pub fn first_asn(&self) -> Option<u32> {
        let first = self.segments.iter().find(|one| !one.is_confederation())?;
        (first.kind == Sequence).then_some(*first.asns.first()?)
    }

    /// Returns whether `asn` occurs anywhere in the path.
    pub fn contains(&self, asn: u32) -> bool {
        self.asns().any(|member| member == asn)
    }

    /// Returns the origin AS: the last one, if the path ends in an AS_SEQUENCE.
    pub fn origin_asn(&self) -> Option<u32> {
        let last = self.segments.last()?;
        (last.kind == Sequence).then_some(*last.asns.last()?)
    }

    /// Returns the path to send over eBGP: `asn` first, and no confederation segments.
    pub fn prepended(&self, asn: u32) -> Self {
        let mut path = Self::sequence([asn]);
        for segment in self.segments.iter().filter(|one| !one.is_confederation()) {
            path.append(segment.kind, segment.asns.clone());
        }
        path
    }

    /// Returns every AS number in the path, the nearest first.
    pub fn asns(&self) -> impl Iterator<Item = u32> {
        self.segments.iter().flat_map(|one| &one.asns).copied()
    }

    /// Appends a segment. Adjacent sequences are joined, so that equal paths compare equal.
    fn append(&mut self, kind: SegmentKind, asns: Vec<u32>) {
        let ordered = matches!(kind, Sequence | ConfederationSequence);
        match self.segments.last_mut() {
            _ if asns.is_empty() => {}
            Some(last) if ordered && last.kind == kind => last.asns.extend(asns),
            Some(_) => self.segments.push(AsPathSegment { kind, asns }),
            // Most paths have one segment, and a push would allocate room for four.
            None => self.segments = vec![AsPathSegment { kind, asns }],
        }
    }

    /// Decodes the attribute's value. RFC 7606 7.2 and RFC 7607 say what is malformed.
    pub(crate) fn decode(mut bytes: &[u8], four_octet: bool) -> Result<Self, &'static str> {
        const CUT_SHORT: &str = "has a segment that is cut short";
        let width = if four_octet { 4 } else { 2 };
        let mut path = Self::default();
        while !bytes.is_empty() {
            let (&[kind, count], rest) = bytes.split_first_chunk().ok_or(CUT_SHORT)?;
            let kind = match kind {
                1 => Set,
                2 => Sequence,
                3 => ConfederationSequence,
                4 => ConfederationSet,
                _ => return Err("has a segment of an unknown type"),
            };
            if count == 0 {
                return Err("has an empty segment");
            }
            let (numbers, rest) = rest
                .split_at_checked(usize::from(count) * width)
                .ok_or(CUT_SHORT)?;
            let asns: Vec<_> = numbers.chunks_exact(width).map(read_number).collect();
            if asns.contains(&0) {
                return Err("holds AS 0");
            }
            path.append(kind, asns);
            bytes = rest;
        }
        Ok(path)
    }

    pub(crate) fn encode(&self, four_octet: bool, out: &mut Vec<u8>) {
        for segment in &self.segments {
            for asns in segment.asns.chunks(u8::MAX.into()) {
                out.extend([segment.kind as u8, asns.len() as u8]);
                for &asn in asns {
                    write_asn(asn, four_octet, out);
                }
            }
        }
    }

    /// Removes the confederation segments, which AS4_PATH must not carry (RFC 6793 3).
    pub(crate) fn without_confederation(mut self) -> Self {
        self.segments.retain(|segment| !segment.is_confederation());
        self
    }

    /// Restores from AS4_PATH the numbers that a 2-octet speaker lost (RFC 6793 4.2.3).
    pub(crate) fn merge(self, as4_path: Self) -> Self {
        let Some(mut missing) = self.length().checked_sub(as4_path.length()) else {
            return self;
        };
        let mut merged = Self::default();
        for mut segment in self.segments {
            if missing == 0 && !segment.is_confederation() {
                break;
            }
            let cut = segment.length() > missing;
            if cut {
                segment.asns.truncate(missing);
            }
            missing -= segment.length();
            merged.append(segment.kind, segment.asns);
            if cut {
                break;
            }
        }
        for segment in as4_path.segments {
            merged.append(segment.kind, segment.asns);
        }
        merged
    }
}

/// Reads a big-endian number of up to four octets.
pub(crate) fn read_number(octets: &[u8]) -> u32 {
    octets
        .iter()
        .fold(0, |asn, &octet| asn << 8 | u32::from(octet))
}

pub(crate) fn write_asn(asn: u32, four_octet: bool, out: &mut Vec<u8>) {
    if four_octet {
        out.extend(asn.to_be_bytes());
    } else {
        out.extend(two_octet_asn(asn).to_be_bytes());
    }
}

/// Prints the path as routers show it: `(65010) 64496 {64497 64498}`.
impl fmt::Display for AsPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let show = |segment: &AsPathSegment| {
            let asns: Vec<_> = segment.asns.iter().map(u32::to_string).collect();
            let asns = asns.join(" ");
            match segment.kind {
                Sequence => asns,
                Set => format!("{{{asns}}}"),
                ConfederationSequence => format!("({asns})"),
                ConfederationSet => format!("[{asns}]"),
            }
        };
        f.pad(&self.segments.iter().map(show).collect::<Vec<_>>().join(" "))
    }
}
