//! Opens, secures and closes a session's TCP connections.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use floodwall_dataplane::tcp;
use socket2::SockRef;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;

use super::SessionSettings;

const FINAL_WRITE_TIME: Duration = Duration::from_secs(1);
const DRAIN_TIME: Duration = Duration::from_millis(250);
/// The TTL of every segment, SYN-ACKs too, so that any neighbour can use TTL security (RFC 5082 3).
const TTL: u32 = 255;
/// The traffic class of network control, DSCP CS6 (RFC 4594 3.2), which routers queue first.
const NETWORK_CONTROL: u32 = 48 << 2;
/// The highest priority in this host's own queues that needs no capability.
const QUEUE_PRIORITY: u32 = 6;

/// Converts an IPv4-mapped address to IPv4, because each socket is for one IP version.
pub fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}

/// Creates a socket for the IP version of `address`.
pub fn new(address: SocketAddr) -> io::Result<TcpSocket> {
    let socket;
    if address.is_ipv4() {
        socket = TcpSocket::new_v4()?;
        SockRef::from(&socket).set_ttl_v4(TTL)?;
    } else {
        socket = TcpSocket::new_v6()?;
        SockRef::from(&socket).set_unicast_hops_v6(TTL)?;
    }
    set_network_control(socket.as_fd(), address.ip())?;
    Ok(socket)
}

/// Marks all that the socket sends, so that BGP does not queue behind a flood.
fn set_network_control(socket: BorrowedFd<'_>, address: IpAddr) -> io::Result<()> {
    let socket = SockRef::from(&socket);
    match address {
        IpAddr::V4(_) => socket.set_tos_v4(NETWORK_CONTROL)?,
        IpAddr::V6(_) => socket.set_tclass_v6(NETWORK_CONTROL)?,
    }
    // This comes last, as setting the TOS resets the priority, and for CS6 to best effort.
    socket.set_priority(QUEUE_PRIORITY)
}

/// Makes the kernel drop segments that arrive with a TTL or hop limit below `least`.
pub fn set_min_ttl(socket: BorrowedFd<'_>, address: IpAddr, least: u8) -> io::Result<()> {
    match address {
        IpAddr::V4(_) => SockRef::from(&socket).set_min_ttl_v4(least.into()),
        IpAddr::V6(_) => SockRef::from(&socket).set_min_hopcount_v6(least.into()),
    }
}

/// Connects to a neighbour. The error is a message for the operator.
pub async fn dial(settings: SessionSettings) -> Result<TcpStream, String> {
    let remote = canonical(settings.address);
    let failed = |error| format!("cannot connect to {remote}: {error}");
    let socket = new(remote).map_err(failed)?;
    set_options(socket.as_fd(), &settings).map_err(failed)?;
    if let Some(local) = settings.local_address {
        socket
            .bind((local.to_canonical(), 0).into())
            .map_err(|error| format!("cannot connect from local address {local}: {error}"))?;
    }
    socket.connect(remote).await.map_err(failed)
}

/// Secures an accepted connection, and checks its TTL. The error is a message for the operator.
pub fn secure_accepted(stream: &TcpStream, settings: &SessionSettings) -> Result<(), String> {
    let failed = |error| format!("cannot take its connection: {error}");
    set_options(stream.as_fd(), settings).map_err(failed)?;
    // With net.ipv4.tcp_reflect_tos, the connection has the SYN's class and not the listener's.
    set_network_control(stream.as_fd(), settings.host()).map_err(failed)?;
    // The listener's minimum TTL may be lower than this neighbour's, so the SYN's TTL is checked.
    let (Some(hops), least) = (settings.ttl_security, settings.least_ttl()) else {
        return Ok(());
    };
    match tcp::syn_ttl(stream.as_fd()).map_err(failed)? {
        Some(ttl) if ttl >= least => Ok(()),
        Some(ttl) => Err(format!(
            "refused a connection that came with a TTL of {ttl}: ttl-security = {hops} needs {least} or more"
        )),
        None => Err("refused a connection made with a SYN cookie, as its TTL is unknown".into()),
    }
}

/// Sets the socket options of a session, whichever side dialled.
fn set_options(socket: BorrowedFd<'_>, settings: &SessionSettings) -> io::Result<()> {
    if let Some(password) = &settings.password {
        tcp::set_md5_key(socket, settings.host(), password.as_bytes())?;
    }
    set_min_ttl(socket, settings.host(), settings.least_ttl())?;
    SockRef::from(&socket).set_tcp_nodelay(true)?;
    // With a hold time of 0, nothing else would ever notice that a neighbour has gone.
    SockRef::from(&socket).set_keepalive(true)
}

/// Writes `final_bytes` and closes, in a bounded time. Errors are ignored: the session is over.
pub async fn close(mut stream: TcpStream, final_bytes: Vec<u8>) {
    let write = async {
        stream.write_all(&final_bytes).await?;
        stream.shutdown().await
    };
    if let Ok(Ok(())) = timeout(FINAL_WRITE_TIME, write).await {
        // Closing with unread input sends a reset, which could discard the final NOTIFICATION.
        let mut sink = tokio::io::sink();
        _ = timeout(DRAIN_TIME, tokio::io::copy(&mut stream, &mut sink)).await;
    }
}
