//! The wire format: encodes and decodes BGP messages.

mod decode_attributes;
mod decode_routes;
mod decode_rule_attributes;
mod decode_update;
mod encode_attributes;
pub(crate) mod encode_routes;
pub(crate) mod encode_update;
pub(crate) mod header;
pub(crate) mod message;
pub(crate) mod open;
mod relayed;

use crate::as_path::read_number;
use crate::{DraftExtensions, FamilySet, NeighborConfig};

/// The session parameters that decoding depends on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct DecodeOptions {
    pub families: FamilySet,
    pub four_octet_as: bool,
    pub internal: bool,
    pub extensions: DraftExtensions,
    pub relay_unknown: bool,
    pub reset_on_malformed: bool,
}

impl DecodeOptions {
    /// Returns options that accept everything standard, for messages of an unknown session.
    pub fn without_session() -> Self {
        Self {
            families: FamilySet::ALL,
            four_octet_as: true,
            internal: true,
            extensions: DraftExtensions::default(),
            relay_unknown: false,
            reset_on_malformed: false,
        }
    }

    /// Returns the options for what we offer. The neighbour's OPEN narrows them later.
    pub fn from_config(config: &NeighborConfig) -> Self {
        Self {
            families: config.families,
            four_octet_as: true,
            internal: config.local_asn == config.remote_asn,
            extensions: config.extensions,
            relay_unknown: config.relay_unknown,
            reset_on_malformed: config.reset_on_malformed,
        }
    }
}

/// Splits off a field that is prefixed by its length in `WIDTH` octets. Returns it and the rest.
fn split_prefixed<const WIDTH: usize>(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_first_chunk::<WIDTH>()?;
    rest.split_at_checked(read_number(length) as usize)
}
