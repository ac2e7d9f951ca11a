//! The keys and values of the BPF maps other than the index. Times are in the program's clock units
//! unless their names end in `_ns`.

use crate::codegen::shared_with_c;
use crate::index::{ACTION_KINDS, LIMIT_KINDS, MAX_DECLARED, MEMBERS, SCOPES};

shared_with_c! {
    /// What the offset of a component that the configuration declares counts from.
    pub enum OffsetBase {
        Ip,
        Transport,
        Payload,
    }

    pub struct DeclaredField {
        offset: u16,
        /// An `OffsetBase`.
        base: u8,
        size: u8,
    }

    /// Fixed when the program is loaded, so that the verifier removes the code that is unused.
    pub struct ProgramSettings {
        /// Keeps any link within the index, which ends 4 KiB later to leave room for a record.
        index_mask: u32,
        counters_per_cpu: u32,
        pass_opaque: u32,
        time_per_jiffy: u32,
        /// Whether some interface is in a VRF or a group, or observes (only counts).
        interfaces_differ: u32,
        has_observers: u32,
        /// Whether one packet in N is sampled for the detector.
        samples_traffic: u32,
        /// The size of one of the `TRAFFIC_RING_PARTS`.
        traffic_part_bytes: u32,
        /// The bits of a packet's mark that choose its routing table.
        mark_mask: u32,
        declared_count: u32,
        declared: [DeclaredField; MAX_DECLARED],
    }

    /// The value of `.bss.control`, which survives the reloading of the program.
    pub struct ControlBlock {
        /// From this time on every packet passes. A running daemon keeps it in the future.
        deadline: u64,
        /// From this time on the detector's rules match nothing. It is renewed with `deadline`.
        detector_deadline: u64,
        /// Whether tc sets the DSCP, because it runs behind XDP and must match on the original.
        tc_marks: u64,
        /// Where the program `tell_time` writes the time.
        time: u64,
        /// A bit for each scope with an IPv6 rule that is enforced, not observed. Then, for
        /// such rules with an interface set, a bit for each member number.
        enforces_ipv6: [u64; (SCOPES + MEMBERS) / 64],
    }

    /// How the program treats the packets of one interface.
    pub struct InterfaceInfo {
        scope: u32,
        /// Whether packets begin with their IP header.
        no_ethernet: u8,
        /// Whether packets are only counted and sampled, and all pass unchanged.
        observes: u8,
        /// Whether XDP has filtered and counted, so that tc only marks and steers.
        behind_xdp: u16,
    }

    /// The value of `interfaces`, by interface index.
    pub struct InterfaceEntry {
        info: InterfaceInfo,
        /// The interface's value of `MEMBER_FIELD`.
        member: u32,
    }

    /// The key of `own_networks`, an LPM trie of this host's addresses.
    pub struct OwnNetwork {
        /// The prefix length, counted from the start of `table`.
        bits: u32,
        /// Twice the scope, plus one for IPv6.
        table: u32,
        /// In network byte order.
        address: [u64; 2],
    }

    /// The value of `roles`, by counter: where the actions of the counter's rule are.
    pub struct ActionSlot {
        /// Links to the action record if the rule stops, and if it continues. With one for each, no
        /// packet sees half of a change.
        records: [u32; 2] => SLOT_RECORDS,
        /// The rule's own counter. It differs from the key if that is a slab's counter.
        rule_counter: u32 => SLOT_RULE_COUNTER,
        padding: u32,
    }

    /// The value of `accounts`, by a rule's own counter. If some interface observes, a second bank
    /// of `counters_per_cpu` values has the policers for such interfaces.
    pub struct RateState {
        /// Each policer's theoretical arrival time (GCRA).
        tat: [u64; LIMIT_KINDS],
        next_sample: u64,
        /// When the next sample is due by the fine clock, if the last one was under a rate limit.
        next_sample_ns: u64,
    }

    /// The value of `counters`, which has `counters_per_cpu` values for each CPU.
    pub struct RawCounter {
        packets: u64,
        bytes: u64,
    }

    /// How many rules can sample one packet.
    pub const MAX_SAMPLERS: usize = 4;
    /// How many observed limits one packet is tested against.
    pub const MAX_OBSERVED_LIMITS: usize = 4;

    /// An action of a rule that the current packet matches.
    pub struct SelectedAction {
        /// The rule's position among the packet's matches.
        order: u64,
        record: u32,
        counter: u32,
    }

    /// The working memory for a CPU's current packet. On the stack, each packet would clear it.
    pub struct PacketScratch {
        /// The first action of each kind.
        selected: [SelectedAction; ACTION_KINDS],
        /// The own counters of the rules with a sample due.
        samplers: [u32; MAX_SAMPLERS],
        /// Shares a word with `observed_count`, so that both are cleared and tested at once.
        sampler_count: u16,
        observed_count: u16,
        /// A bit for each declared component that the packet has.
        has_declared: u32,
        padding: [u64; 5],
        declared: [u32; MAX_DECLARED],
        observed_limits: [SelectedAction; MAX_OBSERVED_LIMITS],
    }

    /// Among many rules, a counter is seldom in the cache. So matches are logged, and added this
    /// many at a time, which lets the cache misses overlap.
    pub const LOG_LENGTH: usize = 64;
    /// Keeps a log entry from being zero, as it would be for counter 0 and a length of 0.
    pub const LOG_PRESENT: u64 = 1 << 63;
    pub const LOG_BYTES_SHIFT: u32 = 32;

    /// The value of `tallies`, by CPU.
    pub struct CpuState {
        passed: RawCounter,
        dropped: RawCounter,
        /// How many entries of `log` are in use.
        logged: u64,
        /// A sequence count, which is odd while the log is being added to the counters.
        flushes: u64,
        /// A signed count towards the next sample of the traffic, which is due at `WHOLE_SAMPLE`.
        sample_progress: u64,
        opaque: RawCounter,
        truncated: RawCounter,
        limited: RawCounter,
        lost_samples: u64,
        /// The theoretical arrival time of the policer on this CPU's samples.
        samples_tat: u64,
        padding: u64,
        /// Each entry is zero, or `LOG_PRESENT`, a packet's length and a counter's number.
        log: [u64; LOG_LENGTH],
        scratch: PacketScratch,
    }

    /// What the filter did with a packet.
    pub enum FilterVerdict {
        /// The packet passed, perhaps marked or mirrored.
        Passed,
        /// A rule dropped the packet.
        Dropped,
        /// The packet exceeded a rate limit, and was dropped.
        Limited,
        /// The packet was redirected, unless it was for this host.
        Redirected,
    }

    /// Added to a sample's verdict if the verdict was not carried out.
    pub const VERDICT_OBSERVED: u16 = 0x100;
    pub const SAMPLE_OCTETS: usize = 128;

    /// A record in the ring buffer `samples`.
    pub struct SampleRecord {
        monotonic_ns: u64,
        counter: u32,
        interface: u32,
        length: u32,
        /// How many of `octets` are filled.
        captured: u16,
        verdict: u16,
        octets: [u8; SAMPLE_OCTETS],
    }

    /// A packet counts as this over N towards the next sample of the traffic.
    pub const WHOLE_SAMPLE: u32 = 1 << 30;
    /// N doubles for each of these parts of the ring buffer `traffic` that is unread.
    pub const TRAFFIC_RING_PARTS: u32 = 16;

    /// The value of `.bss.sampling`, which survives the reloading of the program.
    pub struct SamplingState {
        /// `WHOLE_SAMPLE` over the N that is in force, or zero for no samples.
        step: u64,
        /// The step while the ring is nearly empty.
        wanted_step: u64,
        /// The samples that found the ring full, and their weights. The daemon resets both.
        lost_samples: u64,
        lost_packets: u64,
    }

    /// A record in the ring buffer `traffic`. It has the fields of the packet's lookup key, because
    /// IPv6 extension headers can push the transport header beyond `octets`.
    pub struct TrafficRecord {
        monotonic_ns: u64,
        /// The high half comes first, and an IPv4 address is the top of that.
        destination: [u64; 2],
        source: [u64; 2],
        one_in: u32,
        /// How many packets the sample stands for.
        weight: u32,
        interface: u32,
        length: u32,
        flow_label: u32,
        flags: u32,
        protocol: u16,
        source_port: u16,
        destination_port: u16,
        tcp_flags: u16,
        dscp: u16,
        /// A `FilterVerdict`.
        verdict: u16,
        /// How many of `octets` are filled.
        captured: u32,
        octets: [u8; SAMPLE_OCTETS],
    }
}
