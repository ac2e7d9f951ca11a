//! The order in which rules apply (RFC 8955 5.1, RFC 8956 4).

use std::cmp::Ordering;

use crate::Nlri;
use crate::raw::RawComponent;

impl Ord for Nlri {
    fn cmp(&self, other: &Self) -> Ordering {
        // Break the RFC's ties by RD and raw bytes, so that every host gets the same order.
        (self.family().cmp(&other.family()))
            .then_with(|| precedence(self, other))
            .then_with(|| self.route_distinguisher().cmp(&other.route_distinguisher()))
            .then_with(|| self.as_bytes().cmp(other.as_bytes()))
    }
}

impl PartialOrd for Nlri {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

fn precedence(a: &Nlri, b: &Nlri) -> Ordering {
    let (mut a, mut b) = (a.rfc_components(), b.rfc_components());
    loop {
        let order = match (a.next(), b.next()) {
            (None, None) => return Ordering::Equal,
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
            (Some(RawComponent::Destination(a)), Some(RawComponent::Destination(b)))
            | (Some(RawComponent::Source(a)), Some(RawComponent::Source(b))) => {
                if a == b {
                    Ordering::Equal
                } else {
                    a.to_prefix().cmp(&b.to_prefix())
                }
            }
            // The RFC sorts a string before its own prefix. That case cannot arise here, because a
            // list stops at its end bit and so is never a prefix of another list.
            (Some(RawComponent::List(a)), Some(RawComponent::List(b))) => {
                (a.component, a.octets).cmp(&(b.component, b.octets))
            }
            // For the same reason, comparing declared components as one string gives the same
            // result as comparing them one by one. So declarations do not affect the order.
            (Some(RawComponent::Opaque(a)), Some(RawComponent::Opaque(b))) => {
                let common = a.len().min(b.len());
                a[..common].cmp(&b[..common]).then(b.len().cmp(&a.len()))
            }
            (Some(a), Some(b)) => a.code().cmp(&b.code()),
        };
        if order.is_ne() {
            return order;
        }
    }
}
