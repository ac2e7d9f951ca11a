//! The Flowspec content of an UPDATE, after the error handling of RFC 7606.

use std::fmt;
use std::sync::Arc;

use floodwall_flowspec::Nlri;

use crate::PathAttributes;

/// The rules and errors of one UPDATE. Apply `withdrawn` first, then `announced`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Update {
    /// Rules that are withdrawn, or treated as withdrawn because of an error.
    pub withdrawn: Vec<Nlri>,
    /// Rules that are announced.
    pub announced: Option<Announcement>,
    /// The errors found in the UPDATE. The other fields already reflect their handling.
    pub errors: Vec<UpdateError>,
}

/// Rules of one family that share their path attributes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Announcement {
    /// The path attributes.
    pub attributes: Arc<PathAttributes>,
    /// One or more rules.
    pub rules: Vec<Nlri>,
}

/// An error in an UPDATE that does not end the session.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UpdateError {
    /// How the error was handled.
    pub handling: ErrorHandling,
    /// The explanation for the operator.
    pub reason: String,
    /// The malformed rule or attribute; empty if the error is a missing attribute.
    pub bytes: Vec<u8>,
    /// The UPDATE's whole body, in the first treat-as-withdraw error only (RFC 7606 6).
    pub update: Option<Vec<u8>>,
}

impl Update {
    /// Returns whether the UPDATE has no rules and no errors.
    pub fn is_empty(&self) -> bool {
        self.withdrawn.is_empty() && self.announced.is_none() && self.errors.is_empty()
    }
}

/// How an [`UpdateError`] is handled. A [`ProtocolError`](crate::ProtocolError) resets instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorHandling {
    /// One rule is left out.
    SkipRule,
    /// The UPDATE is read without the attribute.
    DiscardAttribute,
    /// Routes of a family that was not negotiated are left out.
    IgnoreFamily,
    /// Everything that the UPDATE announces is withdrawn instead.
    TreatAsWithdraw,
}

/// Prints the handling, the reason, and the bytes in hex.
impl fmt::Display for UpdateError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let handling = match self.handling {
            ErrorHandling::SkipRule => "skipped a malformed rule",
            ErrorHandling::DiscardAttribute => "discarded an attribute",
            ErrorHandling::IgnoreFamily => "ignored routes",
            ErrorHandling::TreatAsWithdraw => "treated an UPDATE as a withdrawal",
        };
        write!(f, "{handling}: {}", self.reason)?;
        if !self.bytes.is_empty() {
            write!(f, ": {}", hex::encode(&self.bytes))?;
        }
        Ok(())
    }
}
