//! Opens a connection to a URL's host, with TLS if the URL asks for it.

use std::io::{self, ErrorKind};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::{self, CertificateError};

use crate::roots::Roots;
use crate::url::Url;

/// Ends a quiet connection within a minute of its server's disappearing.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(20))
    .with_interval(Duration::from_secs(10))
    .with_retries(3);

/// A connection of any kind.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// The reason that there is no connection. It does not quote the URL.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "the messages say it")]
pub enum ConnectError {
    #[error("cannot find the server's address: {0}")]
    Lookup(io::Error),
    #[error("cannot connect: {0}")]
    Tcp(io::Error),
    #[error("this host has no root certificates: install them, or set `ca-file`")]
    NoRoots,
    #[error("the server's certificate is from an unknown authority: name it in `ca-file`")]
    UnknownAuthority,
    #[error("the server's certificate is not for the URL's host")]
    WrongName,
    #[error("the server's certificate has expired")]
    Expired,
    #[error("the server does not speak TLS: should the URL begin with http://?")]
    NotTls,
    #[error("TLS failed: {0}")]
    Tls(io::Error),
}

/// Connects, trusting `roots` or else the system's. The host's addresses share `limit`, but the
/// caller must bound the whole.
pub async fn connect(
    url: &Url,
    roots: Option<&Roots>,
    limit: Duration,
) -> Result<Box<dyn Stream>, ConnectError> {
    if !url.is_https {
        return Ok(Box::new(connect_tcp(url, limit).await?));
    }
    let config = match roots {
        Some(roots) => roots.config.clone(),
        None => Roots::system().await.ok_or(ConnectError::NoRoots)?.config,
    };
    let stream = connect_tcp(url, limit).await?;
    let stream = TlsConnector::from(config).connect(url.host.clone(), stream);
    Ok(Box::new(stream.await.map_err(tls_error)?))
}

/// Tries the host's addresses in turn. One that does not answer leaves time for the next.
async fn connect_tcp(url: &Url, limit: Duration) -> Result<TcpStream, ConnectError> {
    let addresses = lookup_host((&*url.host.to_str(), url.port))
        .await
        .map(Vec::from_iter)
        .map_err(ConnectError::Lookup)?;
    let share = limit / addresses.len().clamp(1, 3) as u32;
    let mut last_error = io::Error::from(ErrorKind::TimedOut);
    for address in addresses {
        match timeout(share, TcpStream::connect(address)).await {
            Ok(Ok(stream)) => {
                // The connection works without either option.
                let _ = stream.set_nodelay(true);
                let _ = SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE);
                return Ok(stream);
            }
            Ok(Err(error)) => last_error = error,
            Err(_) => {}
        }
    }
    Err(ConnectError::Tcp(last_error))
}

fn tls_error(error: io::Error) -> ConnectError {
    use CertificateError::*;
    use rustls::Error::{InvalidCertificate, InvalidMessage};
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(InvalidCertificate(UnknownIssuer | BadSignature)) => ConnectError::UnknownAuthority,
        Some(InvalidCertificate(NotValidForName | NotValidForNameContext { .. })) => {
            ConnectError::WrongName
        }
        Some(InvalidCertificate(Expired | ExpiredContext { .. })) => ConnectError::Expired,
        Some(InvalidMessage(rustls::InvalidMessage::InvalidContentType)) => ConnectError::NotTls,
        _ => ConnectError::Tls(error),
    }
}
