//! A small blocking rtnetlink client.

mod watcher;

use std::io;
use std::net::IpAddr;
use std::sync::OnceLock;

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_ACK_TLVS, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR,
    NetlinkBuffer, NetlinkHeader, NetlinkMessage, NetlinkPayload, NetlinkSerializable,
    NlasIterator,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};
pub use watcher::{NetlinkChanges, NetlinkWatcher};

/// The receive buffer's size. The kernel cuts dumps into datagrams of at most half this.
const DATAGRAM: usize = 64 << 10;
const DUMP_ATTEMPTS: usize = 20;
const NLMSGERR_ATTR_MSG: u16 = 1;
/// How many low bits of a netlink port id hold the process id.
const PID_BITS: u32 = 22;
/// The bits of a netlink port id that tell one process's sockets apart.
const SERIAL: u32 = 0xff << PID_BITS;

/// A connection to the kernel, in the network namespace of the thread that opened it.
pub struct Netlink {
    socket: Socket,
    sequence: u32,
    buffer: Vec<u8>,
    explanation: Option<String>,
}

/// One message from the kernel, left undecoded because a decoder fails on the whole message if a
/// newer kernel has changed one attribute.
pub struct Reply(pub Vec<u8>);

impl Reply {
    /// Returns what follows the netlink header.
    pub fn payload(&self) -> &[u8] {
        NetlinkBuffer::new(&self.0).payload()
    }

    /// Returns an attribute's value, in a message whose fixed part is `header` octets long.
    pub fn attribute(&self, header: usize, kind: u16) -> Option<&[u8]> {
        attribute(self.payload().get(header..)?, kind)
    }
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        (0..=SERIAL >> PID_BITS)
            .map(|serial| socket.bind(&SocketAddr::new(first_port() | serial << PID_BITS, 0)))
            .find(Result::is_ok)
            .unwrap_or_else(|| socket.bind_auto().map(drop))?;
        // Once the socket is connected to the kernel, no process can send to it.
        socket.connect(&SocketAddr::new(0, 0))?;
        socket.set_cap_ack(true)?;
        socket.set_ext_ack(true)?;
        // Without this the kernel ignores a dump's filters.
        socket.set_netlink_get_strict_chk(true)?;
        Ok(Self {
            socket,
            sequence: 0,
            buffer: Vec::with_capacity(DATAGRAM),
            explanation: None,
        })
    }

    /// Asks for a change, with flags such as `NLM_F_CREATE`. An error keeps the kernel's errno.
    pub fn change(&mut self, request: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.call(request, flags | NLM_F_ACK).map(drop)
    }

    /// Asks for one object.
    pub fn get(&mut self, request: impl NetlinkSerializable) -> io::Result<Reply> {
        let reply = self.call(request, NLM_F_ACK)?.pop();
        reply.ok_or_else(|| io::Error::other("the kernel's answer is empty"))
    }

    /// Asks for all objects of a kind, and retries if they changed during the dump.
    pub fn dump(&mut self, request: RouteNetlinkMessage) -> io::Result<Vec<Reply>> {
        for _ in 1..DUMP_ATTEMPTS {
            match self.call(request.clone(), NLM_F_DUMP) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                done => return done,
            }
        }
        self.call(request, NLM_F_DUMP)
    }

    /// Describes the latest request's error, with the kernel's extended message if it gave one.
    pub fn explain(&self, error: &io::Error) -> String {
        (self.explanation.clone()).unwrap_or_else(|| error.to_string())
    }

    fn call(&mut self, request: impl NetlinkSerializable, flags: u16) -> io::Result<Vec<Reply>> {
        self.explanation = None;
        self.send(request, flags)?;
        let (mut replies, mut interrupted) = (Vec::new(), false);
        loop {
            receive(&self.socket, &mut self.buffer, 0)?;
            for message in messages(&self.buffer) {
                if message.sequence_number() != self.sequence {
                    continue;
                }
                interrupted |= message.flags() & NLM_F_DUMP_INTR != 0;
                if !matches!(message.message_type(), NLMSG_ERROR | NLMSG_DONE) {
                    replies.push(Reply(message.into_inner().to_vec()));
                    continue;
                }
                return match number(message.payload()).unwrap_or(0).cast_signed() {
                    code @ ..0 => {
                        self.explanation = explanation(&message);
                        Err(io::Error::from_raw_os_error(code.saturating_neg()))
                    }
                    _ if interrupted => Err(io::ErrorKind::Interrupted.into()),
                    _ => Ok(replies),
                };
            }
        }
    }

    fn send(&mut self, request: impl NetlinkSerializable, flags: u16) -> io::Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let payload = NetlinkPayload::InnerMessage(request);
        let mut message = NetlinkMessage::new(NetlinkHeader::default(), payload);
        message.header.flags = NLM_F_REQUEST | flags;
        message.header.sequence_number = self.sequence;
        message.finalize();
        let mut octets = vec![0; message.buffer_len()];
        message.serialize(&mut octets);
        self.socket.send(&octets, 0).map(drop)
    }
}

/// Returns the base of our port ids. Notifications name the port that caused them, so the watcher
/// can skip our own changes. The kernel itself assigns only process ids and negative numbers.
fn first_port() -> u32 {
    static FIRST: OnceLock<u32> = OnceLock::new();
    *FIRST.get_or_init(|| 1 << 30 | std::process::id())
}

/// Fixes our port ids now, so that the changes of a child forked later count as our own.
pub fn share_ports_with_children() {
    first_port();
}

fn is_own_port(port: u32) -> bool {
    port & !SERIAL == first_port()
}

/// Replaces what `buffer` holds with the next datagram.
fn receive(socket: &Socket, buffer: &mut Vec<u8>, flags: i32) -> io::Result<()> {
    buffer.clear();
    loop {
        return match socket.recv(buffer, flags | libc::MSG_TRUNC) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Ok(length) if length > buffer.len() => {
                Err(io::Error::from_raw_os_error(libc::EMSGSIZE))
            }
            received => received.map(drop),
        };
    }
}

fn messages(mut datagram: &[u8]) -> impl Iterator<Item = NetlinkBuffer<&[u8]>> {
    std::iter::from_fn(move || {
        let length = NetlinkBuffer::new_checked(datagram).ok()?.length() as usize;
        let message = NetlinkBuffer::new(&datagram[..length]);
        datagram = (datagram.get(length.next_multiple_of(4)..)).unwrap_or_default();
        Some(message)
    })
}

/// Reads each message of a datagram as an error and as a notification, and returns it as a reply.
#[cfg(feature = "testing")]
pub fn decode(datagram: &[u8]) -> impl Iterator<Item = Reply> {
    messages(datagram).map(|message| {
        std::hint::black_box((explanation(&message), watcher::decode(&message)));
        Reply(message.into_inner().to_vec())
    })
}

fn explanation(message: &NetlinkBuffer<&[u8]>) -> Option<String> {
    if message.flags() & NLM_F_ACK_TLVS == 0 {
        return None;
    }
    // The attributes follow the error code, and in an error also the request's header.
    let start = match message.message_type() {
        NLMSG_ERROR => 20,
        _ => 4,
    };
    attribute(message.payload().get(start..)?, NLMSGERR_ATTR_MSG).map(text)
}

/// Returns the value of the first attribute of this kind.
pub fn attribute(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    let mut all = NlasIterator::new(attributes).map_while(Result::ok);
    let found = all.find(|attribute| attribute.kind() == kind)?;
    let length = usize::from(found.length());
    found.into_inner().get(4..length)
}

/// Reads the 32-bit number that `value` starts with.
pub fn number(value: &[u8]) -> Option<u32> {
    value.first_chunk().copied().map(u32::from_ne_bytes)
}

/// Reads an IPv4 or IPv6 address, whichever has this length.
pub fn address(octets: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(octets).map(IpAddr::from);
    v4.or(<[u8; 16]>::try_from(octets).map(IpAddr::from)).ok()
}

/// Reads a string attribute, without its terminator.
pub fn text(value: &[u8]) -> String {
    String::from_utf8_lossy(value.strip_suffix(&[0]).unwrap_or(value)).into_owned()
}
