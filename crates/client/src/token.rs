//! A token's secret, as a client holds it.

use std::fmt;

use hyper::header::HeaderValue;

/// Far longer than a token, and short enough for a request's headers.
const MAX_LENGTH: usize = 4096;

/// The secret that `floodwall token add` printed. It is never shown.
#[derive(Clone, PartialEq, Eq)]
pub struct Token(pub(crate) HeaderValue);

impl Token {
    /// Parses the text of a token file. The error does not quote it.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        const EXPECTED: &str = "it must hold only the token that `floodwall token add` printed";
        let secret = text.trim_start_matches('\u{feff}').trim();
        if secret.is_empty() {
            return Err("it is empty");
        }
        if secret.len() > MAX_LENGTH || !secret.bytes().all(|octet| octet.is_ascii_graphic()) {
            return Err(EXPECTED);
        }
        let mut header = HeaderValue::try_from(format!("Bearer {secret}")).map_err(|_| EXPECTED)?;
        header.set_sensitive(true);
        Ok(Self(header))
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}
