//! The URL of a daemon or a webhook. No error quotes it, as it may hold a secret.

use std::fmt;
use std::net::IpAddr;

use floodwall_api_types::PREFIX;
use hyper::Uri;
use tokio_rustls::rustls::pki_types::ServerName;

/// A URL that begins with `https://` or `http://`.
#[derive(Clone, PartialEq, Eq)]
pub struct Url {
    /// Whether the connection uses TLS.
    pub is_https: bool,
    /// The name or address to connect to, which the server's certificate must hold.
    pub host: ServerName<'static>,
    /// The port that is written, or else the scheme's.
    pub port: u16,
    /// The host and any port, as they are written.
    pub authority: String,
    /// The path, with any query.
    pub path: String,
}

/// Where a daemon's API is: a scheme, a host, a port, and any path that a proxy puts before it.
#[derive(Clone, PartialEq, Eq)]
pub struct DaemonUrl(pub(crate) Url);

/// The reason that a text is not a usable URL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "the messages say it")]
pub enum UrlError {
    #[error("expected a URL in ASCII that begins with https:// or http://")]
    Syntax,
    #[error("a URL cannot hold a user or a password")]
    User,
    #[error("the URL's port is not from 1 to 65535")]
    Port,
    #[error("the URL's host is neither a name nor an address")]
    Host,
    #[error("a daemon's URL cannot hold `?` or `#`")]
    Query,
}

impl Url {
    /// Parses a URL. A fragment is left out.
    pub fn parse(text: &str) -> Result<Self, UrlError> {
        let uri: Uri = (text.parse().ok().filter(|_| text.is_ascii())).ok_or(UrlError::Syntax)?;
        let (is_https, authority) = match (uri.scheme_str(), uri.authority()) {
            (Some(scheme @ ("http" | "https")), Some(authority)) => (scheme == "https", authority),
            _ => return Err(UrlError::Syntax),
        };
        if authority.as_str().contains('@') {
            return Err(UrlError::User);
        }
        let port = match authority.port_u16() {
            None if authority.as_str() == authority.host() => [80, 443][usize::from(is_https)],
            None | Some(0) => return Err(UrlError::Port),
            Some(port) => port,
        };
        let host = ServerName::try_from(authority.host().trim_matches(['[', ']']).to_owned());
        let query = uri.query().map(|query| format!("?{query}"));
        Ok(Self {
            is_https,
            host: host.map_err(|_| UrlError::Host)?,
            port,
            authority: authority.to_string(),
            path: format!("{}{}", uri.path(), query.unwrap_or_default()),
        })
    }
}

impl DaemonUrl {
    /// Parses a URL. It may end in a slash or in [`PREFIX`], which change nothing.
    pub fn parse(text: &str) -> Result<Self, UrlError> {
        let mut url = Url::parse(text)?;
        if text.contains(['?', '#']) {
            return Err(UrlError::Query);
        }
        let path = url.path.trim_end_matches('/');
        url.path = path.strip_suffix(PREFIX).unwrap_or(path).into();
        Ok(Self(url))
    }

    /// Whether the connection uses TLS.
    pub fn is_https(&self) -> bool {
        self.0.is_https
    }

    /// Whether a token would cross a network in the clear: plain HTTP, and not to loopback.
    pub fn exposes_token(&self) -> bool {
        let host = self.0.host.to_str();
        let is_loopback = match host.parse::<IpAddr>() {
            Ok(address) => address.to_canonical().is_loopback(),
            Err(_) => host.eq_ignore_ascii_case("localhost"),
        };
        !self.0.is_https && !is_loopback
    }
}

impl fmt::Display for DaemonUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.0.is_https { "https" } else { "http" };
        write!(f, "{scheme}://{}{}", self.0.authority, self.0.path)
    }
}

impl fmt::Debug for DaemonUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_daemons_url_keeps_only_a_proxys_path() {
        for (text, expected) in [
            ("https://edge.example", Ok("https://edge.example")),
            ("HTTP://[2001:db8::1]:81/", Ok("http://[2001:db8::1]:81")),
            ("https://a/edge1/", Ok("https://a/edge1")),
            ("https://a/edge1/api/v1/", Ok("https://a/edge1")),
            ("192.0.2.1:8179", Err(UrlError::Syntax)),
            ("https://me:secret@a", Err(UrlError::User)),
            ("https://a:0", Err(UrlError::Port)),
            ("https://a/?token=secret", Err(UrlError::Query)),
            ("https://a/#/rules", Err(UrlError::Query)),
        ] {
            let shown = DaemonUrl::parse(text).map(|url| url.to_string());
            assert_eq!(shown, expected.map(String::from));
        }
    }

    #[test]
    fn only_plain_http_beyond_loopback_exposes_a_token() {
        let exposes = |text| DaemonUrl::parse(text).unwrap().exposes_token();
        assert!(exposes("http://192.0.2.1") && exposes("http://localhost.example"));
        let safe = [
            "https://192.0.2.1",
            "http://127.0.0.9",
            "http://[::1]",
            "http://localhost:1",
        ];
        assert!(!safe.into_iter().any(exposes));
    }
}
