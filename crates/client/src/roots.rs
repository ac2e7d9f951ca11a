//! The certificates that a TLS client trusts.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Mutex;
use tokio_rustls::rustls::client::WebPkiServerVerifier;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};

use crate::verifier::Verifier;

/// How long the system's roots are used before they are read again.
const SYSTEM_ROOTS_AGE: Duration = Duration::from_secs(60);

/// Certificates to trust, and a TLS configuration that trusts them. Clones share both.
#[derive(Clone, Debug)]
pub struct Roots {
    certificates: Arc<[CertificateDer<'static>]>,
    pub(crate) config: Arc<ClientConfig>,
}

impl PartialEq for Roots {
    fn eq(&self, other: &Self) -> bool {
        self.certificates == other.certificates
    }
}

impl Eq for Roots {}

impl Roots {
    /// Parses the text of a CA file.
    pub fn parse(pem: &str) -> Result<Self, String> {
        let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
        let found = found.ok().filter(|found| !found.is_empty());
        let certificates = found.ok_or("it holds no certificates in PEM")?;
        let mut store = RootCertStore::empty();
        match store.add_parsable_certificates(certificates.iter().cloned()) {
            (_, 0) => Self::new(store, certificates),
            _ => Err("it holds a damaged certificate".into()),
        }
    }

    /// Returns the system's roots, which all connections share, or `None` if it has none.
    pub(crate) async fn system() -> Option<Self> {
        static LATEST: Mutex<Option<(Instant, Roots)>> = Mutex::const_new(None);
        let mut latest = LATEST.lock().await;
        if (latest.as_ref()).is_none_or(|(read_at, _)| read_at.elapsed() > SYSTEM_ROOTS_AGE) {
            let found = tokio::task::spawn_blocking(rustls_native_certs::load_native_certs);
            let mut store = RootCertStore::empty();
            store.add_parsable_certificates(found.await.ok()?.certs);
            if store.is_empty() {
                return None;
            }
            *latest = Some((Instant::now(), Self::new(store, Vec::new()).ok()?));
        }
        latest.as_ref().map(|(_, roots)| roots.clone())
    }

    fn new(store: RootCertStore, listed: Vec<CertificateDer<'static>>) -> Result<Self, String> {
        #[expect(deprecated, reason = "the API's server uses ring too")]
        let provider = Arc::new(crypto::ring::default_provider());
        let standard = WebPkiServerVerifier::builder_with_provider(store.into(), provider.clone());
        let certificates = Arc::<[_]>::from(listed);
        let verifier = Verifier {
            standard: standard.build().map_err(|error| error.to_string())?,
            listed: certificates.clone(),
        };
        let config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth();
        Ok(Self {
            certificates,
            config: config.into(),
        })
    }
}
