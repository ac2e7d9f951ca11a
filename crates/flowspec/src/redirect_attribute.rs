//! The redirect attribute of draft-simpson-idr-flowspec-redirect.

use std::net::IpAddr;

/// A path attribute with an address to send the traffic to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RedirectAttribute {
    /// The AS that the address is in, or 0 if the originator does not know it.
    pub asn: u32,
    /// The address that the traffic is sent to.
    pub address: IpAddr,
}

impl RedirectAttribute {
    /// Reads the attribute's value, which is exactly one TLV. The error says what is wrong with it.
    pub fn decode(value: &[u8]) -> Result<Self, &'static str> {
        let (&[kind, length, asn @ ..], address) = value
            .split_first_chunk::<6>()
            .ok_or("its TLV is cut short")?;
        if usize::from(length) != value.len() {
            return Err("it does not hold exactly one TLV");
        }
        let address = match kind {
            1 => <[u8; 4]>::try_from(address).map(IpAddr::from),
            2 => <[u8; 16]>::try_from(address).map(IpAddr::from),
            _ => return Err("its TLV is of an unknown type"),
        };
        Ok(Self {
            asn: u32::from_be_bytes(asn),
            address: address.map_err(|_| "its TLV has the wrong length for its type")?,
        })
    }

    /// Encodes the attribute's value.
    pub fn encode(&self) -> Vec<u8> {
        let asn = self.asn.to_be_bytes();
        match self.address {
            IpAddr::V4(address) => [&[1, 10][..], &asn, &address.octets()].concat(),
            IpAddr::V6(address) => [&[2, 22][..], &asn, &address.octets()].concat(),
        }
    }
}
