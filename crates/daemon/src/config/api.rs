//! The `[api]` table.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Deserializer};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{Error, ServerConfig, crypto};

use super::error::KeyError;
use super::{file, values};

/// Where and how the API is served over TCP.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    rename_all = "kebab-case",
    expecting = "an [api] table"
)]
pub struct Api {
    #[serde(deserialize_with = "endpoint")]
    pub listen: Option<SocketAddr>,
    #[serde(deserialize_with = "values::secret_path")]
    tls_cert: Option<PathBuf>,
    #[serde(deserialize_with = "values::secret_path")]
    tls_key: Option<PathBuf>,
    /// The contents of those two files when the configuration was read.
    #[serde(skip)]
    pub tls: Option<Tls>,
}

/// A certificate chain, and a TLS server configuration with its key.
#[derive(Clone, Debug)]
pub struct Tls {
    chain: Vec<CertificateDer<'static>>,
    pub server: Arc<ServerConfig>,
}

impl PartialEq for Tls {
    fn eq(&self, other: &Self) -> bool {
        self.chain == other.chain
    }
}

impl Eq for Tls {}

impl Api {
    /// Reads the certificates and the key.
    pub(super) fn resolve(&mut self, folder: &Path) -> Result<(), KeyError> {
        let (certificate, key) = match (&self.tls_cert, &self.tls_key) {
            (None, None) => return Ok(()),
            (Some(_), None) => return Err(KeyError::new("tls-cert", "it needs `tls-key` too")),
            (None, Some(_)) => return Err(KeyError::new("tls-key", "it needs `tls-cert` too")),
            (Some(certificate), Some(key)) => (folder.join(certificate), folder.join(key)),
        };
        let chain = read_chain(&certificate).map_err(|cause| KeyError::new("tls-cert", cause))?;
        let secret = read_key(&key).map_err(|cause| KeyError::new("tls-key", cause))?;
        #[expect(
            deprecated,
            reason = "ring has no post-quantum exchange, but builds with only a C compiler"
        )]
        let provider = crypto::ring::default_provider();
        let server = ServerConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .and_then(|builder| {
                (builder.with_no_client_auth()).with_single_cert(chain.clone(), secret)
            })
            .map_err(|error| {
                let (certificate, key) = (certificate.display(), key.display());
                let cause = match error {
                    Error::InconsistentKeys(_) => {
                        format!("{key} is not the key of the first certificate in {certificate}")
                    }
                    other => format!("{certificate} and {key} cannot be used: {other}"),
                };
                KeyError::new("tls-key", cause)
            })?
            .into();
        self.tls = Some(Tls { chain, server });
        Ok(())
    }

    /// Returns a warning if tokens would cross a network in the clear.
    pub fn plaintext_warning(&self) -> Option<String> {
        let address = self.listen?;
        (self.tls.is_none() && !address.ip().to_canonical().is_loopback()).then(|| {
            format!(
                "the API at {address} is plain HTTP, so whoever sees a request can take its token: \
                 set tls-cert and tls-key under [api]"
            )
        })
    }
}

fn endpoint<'de, D: Deserializer<'de>>(input: D) -> Result<Option<SocketAddr>, D::Error> {
    values::endpoint(input, r#""127.0.0.1:8179" or "[::1]:8179""#).map(Some)
}

fn read_chain(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    // One file may hold the key too.
    let text = file::decode_secret(path)?;
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    (chain.ok().filter(|chain| !chain.is_empty()))
        .ok_or_else(|| format!("{} holds no certificates in PEM", path.display()))
}

/// Reads a private key. The parser's own error is left out, as it may quote the key.
fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    PrivateKeyDer::from_pem_slice(file::decode_secret(path)?.as_bytes())
        .map_err(|_| format!("{} holds no unencrypted private key in PEM", path.display()))
}
