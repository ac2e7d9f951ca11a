//! The stored form of the baselines.
//!
//! It is `MAGIC`, a version octet, the postcard encoding of [`Saved`], and the CRC-32 of all that
//! in little-endian order. Postcard has no field names, so a change to any type in `Saved` needs a
//! new version, and a way to read the old one.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::net::IpAddr;

use floodwall_flowspec::Prefix;
use serde::{Deserialize, Serialize};

use super::{Baseline, Host, Progress};
use crate::watched::Watched;

const MAGIC: &[u8] = b"floodwall baselines\n";
const VERSION: u8 = 1;

/// Why saved baselines cannot be loaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError {
    /// The bytes are something else, are cut off, or have changed.
    #[error("the baselines are damaged")]
    Damaged,
    /// A later release wrote them.
    #[error("the baselines have format version {0}, and this release reads version {VERSION}")]
    Version(u8),
}

#[derive(Serialize, Deserialize)]
struct Saved<'a> {
    clock: f64,
    /// Each prefix as its address and length.
    progress: Vec<(IpAddr, u8, Progress)>,
    hosts: Cow<'a, BTreeMap<IpAddr, Host>>,
}

impl Baseline {
    pub fn save(&self) -> Vec<u8> {
        let each = self.progress.iter();
        let saved = Saved {
            clock: self.clock,
            progress: (each.map(|(prefix, it)| (prefix.address(), prefix.length(), *it))).collect(),
            hosts: Cow::Borrowed(&self.hosts),
        };
        let mut bytes = postcard::to_extend(&saved, [MAGIC, &[VERSION]].concat())
            .expect("postcard can encode these types");
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    /// Replaces what has been learned. An error changes nothing.
    pub fn load(&mut self, bytes: &[u8], watched: &Watched) -> Result<(), LoadError> {
        let (checked, sum) = bytes.split_last_chunk().ok_or(LoadError::Damaged)?;
        let body = match checked.strip_prefix(MAGIC) {
            Some([VERSION, body @ ..]) if crc32fast::hash(checked).to_le_bytes() == *sum => body,
            Some(&[version, ..]) if version > VERSION => return Err(LoadError::Version(version)),
            _ => return Err(LoadError::Damaged),
        };
        let saved: Saved = postcard::from_bytes(body).map_err(|_| LoadError::Damaged)?;
        let each = saved.progress.into_iter().map(|(address, length, it)| {
            Ok((
                Prefix::new(address, 0, length).or(Err(LoadError::Damaged))?,
                it,
            ))
        });
        self.progress = each.collect::<Result<_, _>>()?;
        (self.clock, self.hosts) = (saved.clock, saved.hosts.into_owned());
        self.watch(watched);
        Ok(())
    }
}
