//! Rule ids: the short names that operators use for rules.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use floodwall_flowspec::Nlri;
use sha2::{Digest, Sha256};

/// Crockford's base 32, which leaves out the letters that are misread.
const ALPHABET: &str = "0123456789abcdefghjkmnpqrstvwxyz";
const CHARACTERS: usize = 16;
const BITS_PER_CHARACTER: usize = 5;
/// How many characters of an id make its sort key, which must fit in 32 bits.
const KEY_CHARACTERS: usize = 6;

/// A rule's id, the same on every host and in every release: the first 80 bits of the SHA-256 of
/// its AFI (two octets), SAFI and NLRI, as 16 characters of Crockford's base 32.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RuleId([u8; CHARACTERS]);

/// An id, or a leading part of one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IdPrefix(String);

/// The error for text that is not an id or the start of one.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a rule id or the start of one: `floodwall rule list` shows the ids")]
pub struct RuleIdError(String);

impl RuleId {
    /// How many characters an id has.
    pub const LENGTH: usize = CHARACTERS;

    /// Returns the id of the rule with this NLRI.
    pub fn of(nlri: &Nlri) -> Self {
        let (afi, safi) = nlri.family().afi_safi();
        let digest = Sha256::new()
            .chain_update(afi.to_be_bytes())
            .chain_update([safi])
            .chain_update(nlri.as_bytes())
            .finalize();
        let bits = u128::from_be_bytes(std::array::from_fn(|index| digest[index]));
        Self(std::array::from_fn(|index| {
            let digit = bits << (index * BITS_PER_CHARACTER) >> (128 - BITS_PER_CHARACTER);
            ALPHABET.as_bytes()[digit as usize]
        }))
    }

    /// Returns whether the id begins with `prefix`.
    pub fn starts_with(&self, prefix: &IdPrefix) -> bool {
        self.0.starts_with(prefix.0.as_bytes())
    }

    /// Returns the id's sort key.
    pub(crate) fn key(&self) -> u128 {
        *keys_from(&self.0).start()
    }
}

impl IdPrefix {
    /// Returns whether this is a whole id.
    pub fn is_whole(&self) -> bool {
        self.0.len() == CHARACTERS
    }

    /// Returns the sort keys of the ids that begin with this.
    pub(crate) fn keys(&self) -> RangeInclusive<u128> {
        keys_from(self.0.as_bytes())
    }
}

/// Returns the keys, left-aligned in 128 bits, of the ids that begin with these characters.
fn keys_from(characters: &[u8]) -> RangeInclusive<u128> {
    let (mut first, mut free_bits) = (0, 128);
    for character in characters.iter().take(KEY_CHARACTERS) {
        free_bits -= BITS_PER_CHARACTER;
        let digit = (ALPHABET.as_bytes()).partition_point(|other| other < character);
        first |= (digit as u128) << free_bits;
    }
    first..=first | u128::MAX >> (128 - free_bits)
}

impl fmt::Display for RuleId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(str::from_utf8(&self.0).map_err(|_| fmt::Error)?)
    }
}

impl FromStr for IdPrefix {
    type Err = RuleIdError;

    fn from_str(text: &str) -> Result<Self, RuleIdError> {
        let lower = text.to_ascii_lowercase();
        if (1..=CHARACTERS).contains(&lower.len()) && lower.chars().all(|c| ALPHABET.contains(c)) {
            Ok(Self(lower))
        } else {
            Err(RuleIdError(text.into()))
        }
    }
}

impl fmt::Display for IdPrefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
