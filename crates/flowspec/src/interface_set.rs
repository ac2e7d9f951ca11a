//! The community that limits a rule to a group of interfaces (draft-ietf-idr-flowspec-interfaceset).

const TRANSITIVE: u8 = 0x07;
const NON_TRANSITIVE: u8 = 0x47;
const SUBTYPE: u8 = 0x02;
const OUTBOUND: u16 = 0x8000;
const INBOUND: u16 = 0x4000;

/// An interface-set community. A rule that has any applies only where one of them says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InterfaceSet {
    /// Whether the community is passed on to other ASes.
    pub transitive: bool,
    /// The AS whose interfaces are meant.
    pub asn: u32,
    /// Whether the rule applies to the packets that arrive on the interfaces.
    pub inbound: bool,
    /// Whether the rule applies to the packets that leave by the interfaces.
    pub outbound: bool,
    /// The number that the AS has given to the interfaces, up to [`Self::MAX_GROUP`].
    pub group: u16,
}

impl InterfaceSet {
    /// The highest number of a group.
    pub const MAX_GROUP: u16 = 0x3fff;

    pub(crate) fn from_octets(octets: [u8; 8]) -> Option<Self> {
        let [kind, SUBTYPE, asn @ .., high, low] = octets else {
            return None;
        };
        let bits = u16::from_be_bytes([high, low]);
        matches!(kind, TRANSITIVE | NON_TRANSITIVE).then_some(Self {
            transitive: kind == TRANSITIVE,
            asn: u32::from_be_bytes(asn),
            inbound: bits & INBOUND != 0,
            outbound: bits & OUTBOUND != 0,
            group: bits & Self::MAX_GROUP,
        })
    }

    /// Returns whether the set has a direction. One with none is malformed.
    pub fn has_direction(self) -> bool {
        self.inbound || self.outbound
    }

    /// Returns the group, if the set is for the packets that arrive on interfaces of `asn`.
    pub fn inbound_group(self, asn: u32) -> Option<u16> {
        (self.inbound && self.asn == asn).then_some(self.group)
    }

    pub(crate) fn octets(self) -> [u8; 8] {
        let kind = match self.transitive {
            true => TRANSITIVE,
            false => NON_TRANSITIVE,
        };
        let directions =
            (INBOUND * u16::from(self.inbound)) | (OUTBOUND * u16::from(self.outbound));
        let [high, low] = (directions | (self.group & Self::MAX_GROUP)).to_be_bytes();
        let [a, b, c, d] = self.asn.to_be_bytes();
        [kind, SUBTYPE, a, b, c, d, high, low]
    }
}
