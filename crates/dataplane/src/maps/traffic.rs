//! The ring buffer of traffic samples, and the rate at which the program fills it.

use std::mem::offset_of;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use floodwall_flowspec::{Fragment, Packet, Transport};
use floodwall_layout::index::{
    DONT_FRAGMENT, FLAG_ICMP, FLAG_NO_TRANSPORT, FLAG_TCP, FLAG_UDP, FLAG_WHOLE,
};
use floodwall_layout::maps::{FilterVerdict, SamplingState, TrafficRecord, WHOLE_SAMPLE};
use libbpf_rs::{MapHandle, MapType};
use rustix::time::{ClockId, clock_gettime};

use super::create::{create_map, create_single_value_map};
use crate::error::{Context, Result};
use crate::sys::{MappedArray, RingBuffer};

/// The names, in the program's source, of the ring and of its [`SamplingState`].
pub const TRAFFIC_MAPS: [&str; 2] = ["traffic", ".bss.sampling"];

// Positions in the state, in 64-bit words.
const STEP: usize = offset_of!(SamplingState, step) / 8;
const WANTED_STEP: usize = offset_of!(SamplingState, wanted_step) / 8;
const LOST_SAMPLES: usize = offset_of!(SamplingState, lost_samples) / 8;
const LOST_PACKETS: usize = offset_of!(SamplingState, lost_packets) / 8;

/// The kernel puts a header of eight octets before each record.
const RECORD_BYTES: usize = size_of::<TrafficRecord>() + 8;
/// A ring is a power of two of pages, which may be 64 KiB each.
const MIN_RING_BYTES: usize = 64 << 10;
const MAX_RING_BYTES: usize = 64 << 20;

/// Returns the size of a ring with room for 0.4 s of samples or more. A sixteenth of it, after which
/// the program doubles N, then lasts longer than the time between two readings.
pub fn ring_bytes(samples_per_second: u32) -> u32 {
    let bytes = samples_per_second as usize * RECORD_BYTES * 2 / 5;
    (bytes.clamp(MIN_RING_BYTES, MAX_RING_BYTES)).next_power_of_two() as u32
}

/// Creates the [`TRAFFIC_MAPS`]. Nothing is sampled until a rate is set.
pub fn create_maps(samples_per_second: u32) -> Result<[MapHandle; 2]> {
    let sizes = [0, 0, ring_bytes(samples_per_second)];
    Ok([
        create_map(MapType::RingBuf, "floodwall_seen", sizes, |_| {})?,
        create_single_value_map(
            MapType::Array,
            "floodwall_rate",
            size_of::<SamplingState>() as u32,
            |options| options.map_flags = libbpf_sys::BPF_F_MMAPABLE,
        )?,
    ])
}

/// A packet that was picked at random from all that the filter saw outside VRFs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TrafficSample<'a> {
    /// When the packet arrived, by [`TrafficSampler::now`].
    pub time: Duration,
    /// The fields that the rules were tested on, even those that lie beyond `octets`. Of packets
    /// that GRO has merged, it is the first. An opaque packet has no protocol.
    pub packet: Packet,
    /// The N that was in force for this packet.
    pub one_in: u32,
    /// How many packets the sample stands for. It is `one_in` unless GRO has merged many.
    pub weight: u32,
    /// The index of the interface.
    pub interface: u32,
    /// What really happened to the packet, also on an interface that only observes.
    pub verdict: FilterVerdict,
    /// Up to 128 octets, from the IP header on.
    pub octets: &'a [u8],
}

/// The samples that one reading took from the ring. Reuse it, so that reading allocates nothing.
#[derive(Default)]
pub struct TrafficBatch {
    records: Vec<TrafficRecord>,
    /// The samples that have found the ring full since the last reading.
    pub lost_samples: u64,
    /// The packets that the lost samples stood for.
    pub lost_packets: u64,
}

impl TrafficBatch {
    /// Returns the samples in the order in which they were taken.
    pub fn samples(&self) -> impl Iterator<Item = TrafficSample<'_>> {
        self.records.iter().filter_map(parse_sample)
    }
}

/// A handle to a filter's traffic samples, for any thread. It stays valid while the filter grows,
/// and while sampling is turned off and on. A default handle never has a sample.
#[derive(Clone, Default)]
pub struct TrafficSampler(Arc<Shared>);

#[derive(Default)]
struct Shared {
    reader: Mutex<Option<Reader>>,
    has_interface: AtomicBool,
}

struct Reader {
    ring: RingBuffer,
    /// How many records the ring holds. A reading takes no more, so it ends even in a flood.
    capacity: usize,
    state: MappedArray<AtomicU64>,
}

impl TrafficSampler {
    /// Returns the time by the samples' clock, which is `CLOCK_MONOTONIC`.
    pub fn now() -> Duration {
        Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default()
    }

    /// Returns whether the filter's program can take samples.
    pub fn is_on(&self) -> bool {
        self.reader().is_some()
    }

    /// Returns whether the filter is attached to an interface in no VRF. Only those are sampled.
    pub fn has_interface(&self) -> bool {
        self.0.has_interface.load(Relaxed)
    }

    pub(crate) fn set_has_interface(&self, has_interface: bool) {
        self.0.has_interface.store(has_interface, Relaxed);
    }

    /// Samples one packet in `one_in` from now on, or with `None`, no packet. Call it after each
    /// reading, since the program raises N while samples are unread.
    pub fn set_rate(&self, one_in: Option<u32>) {
        let step = one_in.map_or(0, |one_in| WHOLE_SAMPLE / one_in.clamp(1, WHOLE_SAMPLE));
        if let Some(reader) = &*self.reader() {
            for word in [WANTED_STEP, STEP] {
                reader.state.cells()[word].store(step.into(), Relaxed);
            }
        }
    }

    /// Replaces what `batch` holds with the samples that have arrived since the last reading.
    pub fn read(&self, batch: &mut TrafficBatch) -> Result<()> {
        batch.records.clear();
        (batch.lost_samples, batch.lost_packets) = (0, 0);
        let Some(Reader {
            ring,
            capacity,
            state,
        }) = &mut *self.reader()
        else {
            return Ok(());
        };
        let keep = |record: &[u8]| {
            let record = bytemuck::try_pod_read_unaligned::<TrafficRecord>(record);
            batch.records.extend(record);
        };
        (ring.consume(*capacity, keep)).context("read samples of the traffic")?;
        batch.lost_samples = state.cells()[LOST_SAMPLES].swap(0, Relaxed);
        batch.lost_packets = state.cells()[LOST_PACKETS].swap(0, Relaxed);
        Ok(())
    }

    /// Starts reading from the [`TRAFFIC_MAPS`].
    pub(crate) fn open(&self, [ring, state]: [OwnedFd; 2], samples_per_second: u32) -> Result<()> {
        *self.reader() = Some(Reader {
            ring: RingBuffer::new(ring).context("read samples of the traffic")?,
            capacity: ring_bytes(samples_per_second) as usize / RECORD_BYTES,
            state: MappedArray::map(&state, size_of::<SamplingState>() / 8)
                .context("map the sampling rate")?,
        });
        Ok(())
    }

    /// Stops the sampling, and releases the maps.
    pub(crate) fn close(&self) {
        self.set_rate(None);
        *self.reader() = None;
    }

    fn reader(&self) -> MutexGuard<'_, Option<Reader>> {
        self.0.reader.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn parse_sample(record: &TrafficRecord) -> Option<TrafficSample<'_>> {
    let captured = record.captured.min(record.length);
    Some(TrafficSample {
        time: Duration::from_nanos(record.monotonic_ns),
        packet: parse_packet(record)?,
        one_in: record.one_in,
        weight: record.weight,
        interface: record.interface,
        verdict: *FilterVerdict::ALL.get(usize::from(record.verdict))?,
        octets: record.octets.get(..captured as usize)?,
    })
}

fn parse_packet(record: &TrafficRecord) -> Option<Packet> {
    let address = |[high, low]: [u64; 2]| match record.octets[0] >> 4 {
        4 => IpAddr::V4(Ipv4Addr::from_bits((high >> 32) as u32)),
        _ => Ipv6Addr::from_bits(u128::from(high) << 64 | u128::from(low)).into(),
    };
    let (source_port, destination_port) = (record.source_port, record.destination_port);
    let transport = match record.flags & (FLAG_TCP | FLAG_UDP | FLAG_ICMP) {
        FLAG_TCP => Some(Transport::Tcp {
            source_port,
            destination_port,
            flags: record.tcp_flags,
        }),
        FLAG_UDP => Some(Transport::Udp {
            source_port,
            destination_port,
        }),
        FLAG_ICMP => Some(Transport::Icmp {
            kind: source_port as u8,
            code: destination_port as u8,
        }),
        _ => None,
    };
    let is_opaque = transport.is_none() && record.flags & FLAG_NO_TRANSPORT == 0;
    let fragment_state = (record.flags / FLAG_WHOLE).trailing_zeros();
    Some(Packet {
        source: address(record.source),
        destination: address(record.destination),
        protocol: record.protocol.try_into().ok().filter(|_| !is_opaque),
        length: record.length,
        dscp: record.dscp as u8,
        fragment: *Fragment::ALL.get((fragment_state & !DONT_FRAGMENT) as usize)?,
        dont_fragment: fragment_state & DONT_FRAGMENT != 0,
        flow_label: record.flow_label,
        transport,
    })
}
