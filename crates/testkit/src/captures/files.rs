//! Builds capture files field by field, including unusual and invalid ones, and TCP segments.

use std::io::{self, Read, Write};

use etherparse::PacketBuilder;

/// Builds the parts of a capture file in one byte order.
#[derive(Clone, Copy)]
pub struct FileBuilder {
    /// Whether numbers are big-endian.
    pub big_endian: bool,
}

/// A little-endian and a big-endian builder.
pub const BUILDERS: [FileBuilder; 2] = [
    FileBuilder { big_endian: false },
    FileBuilder { big_endian: true },
];

impl FileBuilder {
    /// Encodes numbers, each given as a value and its size in octets.
    pub fn numbers(self, numbers: &[(u64, usize)]) -> Vec<u8> {
        let write = |&(value, size): &(u64, usize)| match self.big_endian {
            true => value.to_be_bytes()[8 - size..].to_vec(),
            false => value.to_le_bytes()[..size].to_vec(),
        };
        numbers.iter().flat_map(write).collect()
    }

    /// Builds a pcap file. Packet N is at 1,000 seconds plus N ticks, and is cut to `snap` octets.
    pub fn pcap(self, magic: u64, link: u64, snap: usize, packets: &[Vec<u8>]) -> Vec<u8> {
        let mut file = self.numbers(&[(magic, 4), (2, 2), (4, 2), (0, 8)]);
        file.extend(self.numbers(&[(snap as u64, 4), (link, 4)]));
        for (ticks, packet) in packets.iter().enumerate() {
            let saved = &packet[..packet.len().min(snap)];
            let header = [1000, ticks, saved.len(), packet.len()];
            file.extend(self.numbers(&header.map(|field| (field as u64, 4))));
            file.extend(saved);
        }
        file
    }

    /// Builds a pcapng block.
    pub fn block(self, kind: u64, fields: &[(u64, usize)], data: &[u8]) -> Vec<u8> {
        let mut body = [&self.numbers(fields), data].concat();
        body.resize(body.len().next_multiple_of(4), 0);
        let length = self.numbers(&[(body.len() as u64 + 12, 4)]);
        [self.numbers(&[(kind, 4)]), length.clone(), body, length].concat()
    }

    /// Builds a pcapng section header block.
    pub fn section(self) -> Vec<u8> {
        let fields = [(0x1a2b_3c4d, 4), (1, 2), (0, 2), (u64::MAX, 8)];
        self.block(0x0a0d_0d0a, &fields, &[])
    }

    /// Builds a pcapng interface description block.
    pub fn interface(self, link: u64, snap: u64, options: &[(u64, usize)]) -> Vec<u8> {
        self.block(1, &[(link, 2), (0, 2), (snap, 4)], &self.numbers(options))
    }

    /// Builds a pcapng enhanced packet block.
    pub fn packet(self, interface: u64, ticks: u64, data: &[u8]) -> Vec<u8> {
        let length = data.len() as u64;
        let fields = [interface, ticks >> 32, ticks, length, length];
        self.block(6, &fields.map(|field| (field, 4)), data)
    }

    /// Builds a pcapng file whose interface has options for the time resolution and offset.
    pub fn pcapng(self, link: u64, packets: &[Vec<u8>]) -> Vec<u8> {
        let clock = [(9, 2), (1, 2), (3, 1), (0, 3), (14, 2), (8, 2), (1, 8)];
        let mut file = [self.section(), self.interface(link, 0, &clock)].concat();
        file.extend(packets.iter().flat_map(|data| self.packet(0, 1, data)));
        file
    }
}

/// The magic number of a pcap file with times in microseconds.
pub const MICROSECONDS: u64 = 0xa1b2_c3d4;

/// Builds a pcap file of raw IP packets.
pub fn pcap(packets: &[Vec<u8>]) -> Vec<u8> {
    BUILDERS[0].pcap(MICROSECONDS, 101, 65535, packets)
}

/// Compresses a file.
pub fn gzip(file: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(file).unwrap();
    encoder.finish().unwrap()
}

/// Reads from a slice at most this many octets at a time, as a pipe may.
pub struct ShortReads<'a>(pub &'a [u8], pub usize);

impl Read for ShortReads<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = buffer.len().min(self.1);
        self.0.read(&mut buffer[..size])
    }
}

/// One direction of a TCP connection, between hosts of 192.0.2.0/24 or 2001:db8::/64.
#[derive(Clone, Copy)]
pub struct TcpSender {
    /// The last octet of the source address and of the destination address.
    pub hosts: [u8; 2],
    /// The source port and the destination port.
    pub ports: [u16; 2],
    /// Whether the connection uses IPv6.
    pub ipv6: bool,
    /// The sequence number of the first octet of data.
    pub start: u32,
}

/// The client's direction. Its sequence numbers wrap around after 100 octets.
pub const CLIENT: TcpSender = TcpSender {
    hosts: [1, 2],
    ports: [40000, 1179],
    ipv6: false,
    start: u32::MAX - 100,
};

/// The server's direction.
pub const SERVER: TcpSender = TcpSender {
    hosts: [2, 1],
    ports: [1179, 40000],
    start: 5000,
    ..CLIENT
};

impl TcpSender {
    /// Builds the SYN.
    pub fn syn(self) -> Vec<u8> {
        self.packet(u32::MAX, None, &[])
    }

    /// Builds a segment with `data` at `offset` in the stream.
    pub fn data(self, offset: usize, data: &[u8]) -> Vec<u8> {
        self.packet(offset as u32, None, data)
    }

    /// Builds an ACK for the first `offset` octets that `other` sent.
    pub fn acknowledge(self, other: TcpSender, offset: usize) -> Vec<u8> {
        self.packet(0, Some(other.start.wrapping_add(offset as u32)), &[])
    }

    /// Splits `stream` into segments of `size` octets.
    pub fn segments(self, stream: &[u8], size: usize) -> Vec<Vec<u8>> {
        let chunks = stream.chunks(size).enumerate();
        Vec::from_iter(chunks.map(|(index, data)| self.data(index * size, data)))
    }

    fn packet(self, offset: u32, acknowledged: Option<u32>, data: &[u8]) -> Vec<u8> {
        let [from, to] = self.hosts;
        let ipv6 = |host| (0x2001_0db8_u128 << 96 | u128::from(host)).to_be_bytes();
        let ip = match self.ipv6 {
            true => PacketBuilder::ipv6(ipv6(from), ipv6(to), 64),
            false => PacketBuilder::ipv4([192, 0, 2, from], [192, 0, 2, to], 64),
        };
        let sequence = self.start.wrapping_add(offset);
        let tcp = ip.tcp(self.ports[0], self.ports[1], sequence, 1000);
        let tcp = match acknowledged {
            Some(number) => tcp.ack(number),
            None if offset == u32::MAX => tcp.syn(),
            None => tcp,
        };
        let mut packet = Vec::new();
        tcp.write(&mut packet, data).unwrap();
        packet
    }
}
