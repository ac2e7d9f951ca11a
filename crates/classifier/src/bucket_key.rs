//! The key of a bucket: the scope, destination and source that its rules share.

use floodwall_flowspec::{IpVersion, Nlri, Prefix};

use crate::layout::VrfScope;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct BucketKey {
    pub scope: VrfScope,
    pub version: IpVersion,
    pub destination: Option<Prefix>,
    pub source: Option<Prefix>,
}

impl BucketKey {
    /// Returns the key of the bucket with the same destination and no source.
    pub fn without_source(self) -> Self {
        Self {
            source: None,
            ..self
        }
    }

    pub fn of(scope: VrfScope, nlri: &Nlri) -> Self {
        Self {
            scope,
            version: nlri.family().version(),
            destination: nlri.destination(),
            source: nlri.source(),
        }
    }
}
