//! The errors of parsing an NLRI.

use crate::PrefixError;

/// A rule's length runs past the end of the buffer, so the rules after it cannot be found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a rule needs {needed} octets but only {left} are left")]
pub struct Overrun {
    /// The octets that the rule needs, including its length field.
    pub needed: usize,
    /// The octets that are left in the buffer.
    pub left: usize,
}

/// The error for an NLRI that cannot be parsed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason} (at octet {offset})")]
pub struct MalformedNlri {
    /// The offset of the invalid component, counted from the start of the rule's length field.
    pub offset: usize,
    /// What is wrong there.
    pub reason: MalformedReason,
}

/// Why an NLRI is malformed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MalformedReason {
    /// There are fewer octets than the length says.
    #[error(transparent)]
    Overrun(Overrun),
    /// There are more octets than the length says.
    #[error("octets follow the end of the rule")]
    Trailing,
    /// A VPN rule is shorter than eight octets.
    #[error("the route distinguisher is cut short")]
    ShortDistinguisher,
    /// The rule has no components, so would match everything (RFC 8955 4.2 requires one).
    #[error("the rule has no components")]
    Empty,
    /// The type is not defined for this family.
    #[error("component type {0} is unknown in this family")]
    UnknownType(u8),
    /// The type occurs twice.
    #[error("component type {0} is repeated")]
    Repeated(u8),
    /// The type follows a higher one.
    #[error("component type {0} is out of order")]
    OutOfOrder(u8),
    /// A prefix, a value or a list without its end bit reaches past the rule.
    #[error("component type {0} runs past the end of the rule")]
    CutShort(u8),
    /// A prefix has an impossible length or offset.
    #[error(transparent)]
    Prefix(PrefixError),
}
