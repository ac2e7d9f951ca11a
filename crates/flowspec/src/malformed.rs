//! The errors of parsing an NLRI.

use crate::{PrefixError, describe_component};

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
    #[error("{} is unknown in this family", describe_component(*.0, &[]))]
    UnknownType(u8),
    /// The type occurs twice.
    #[error("{} is repeated", describe_component(*.0, &[]))]
    Repeated(u8),
    /// The type follows a higher one.
    #[error("{} is out of order", describe_component(*.0, &[]))]
    OutOfOrder(u8),
    /// A prefix, a value or a list without its end bit reaches past the rule.
    #[error("{} runs past the end of the rule", describe_component(*.0, &[]))]
    CutShort(u8),
    /// A prefix has an impossible length or offset.
    #[error(transparent)]
    Prefix(PrefixError),
}
