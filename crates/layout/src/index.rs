//! The records of the index, an array of 32-bit words that the classifier writes.
//!
//! A link is a record's offset in bytes. Once a record is linked in, only its links change.

use crate::codegen::shared_with_c;

shared_with_c! {
    /// The link that ends a chain.
    pub const LINK_END: u32 = 0;
    /// Marks a link back to the node or cut above, which a walk leaves by `next` without descending
    /// again. So a walk needs no stack, and a change above needs no writes below.
    pub const LINK_UP: u32 = 1;
    /// Marks a link to an entry whose rules are those of its slab.
    pub const LINK_IN_SLAB: u32 = 2;

    pub const SLAB_BYTES: u32 = 4096;
    /// The part of a slab that its entries share: a `Header` and the rules.
    pub const SLAB_COMMON_BYTES: u32 = 256;

    /// A scope is a separate set of rules: global, a VRF's, or the guard's (protected traffic).
    pub const SCOPES: usize = 1984;
    pub const SCOPE_GLOBAL: u16 = 0;
    pub const SCOPE_GUARD: u16 = 1;
    pub const PREFILTER_CELLS: usize = 256;

    /// The links to one scope's destination tries.
    pub struct Roots {
        ipv4: u32 => ROOT4,
        ipv6: u32 => ROOT6,
    }

    /// The start of the index. The port prefilters are indexed by the low octet of a port, and hold
    /// the transport flags (`FLAG_TCP` and so on) for which a rule of the guard may match.
    pub struct IndexHead {
        roots: [Roots; SCOPES] => ROOTS,
        source_prefilter: [u8; PREFILTER_CELLS] => SOURCE_PREFILTER,
        destination_prefilter: [u8; PREFILTER_CELLS] => DESTINATION_PREFILTER,
    }

    pub enum HeaderKind {
        /// A trie entry or a tree leaf. Its rules follow the header, unless it is in a slab.
        Rules,
        /// A trie node or a tree cut, which has a table of links.
        Table,
        /// An IPv4 trie node that also has a host table: a `HostsHeader`.
        TableAndHosts,
        /// An IPv4 trie node that is a sorted list: a `ListHeader`.
        List,
    }

    #[derive(Default)]
    pub struct HeaderInfo {
        /// A `HeaderKind`.
        kind: u8,
        /// The rule count of an entry or leaf; the bit where a node's index ends; a cut's shift.
        size | rule_count | end | shift: u8,
        /// A prefix's offset; a cut's `KeyField`.
        start | field: u8,
        /// A prefix's length.
        length: u8,
    }

    /// The start of a trie's node or entry, and of a decision tree's cut or leaf.
    pub struct Header {
        /// Where the walk goes when it is done with this record.
        next: u32 => NEXT,
        info: HeaderInfo => INFO,
        /// Links to a node's or cut's table; to an entry's source trie; past all of a long leaf.
        table | sources | past_leaf: u32 => TABLE | SOURCES | PAST_LEAF,
        /// The table's last index; the link to an entry's decision tree, if its bucket is large.
        last_slot | tree: u32 => LAST_SLOT | TREE,
        /// The number of entries under a node; the value at which a cut's table starts.
        entry_count | base: u32 => ENTRY_COUNT | BASE,
        /// How many more changes a node takes before it is rebuilt.
        changes_left: u32 => CHANGES_LEFT,
        address4: u32 => ADDRESS4,
        mask4: u32 => MASK4,
    }

    /// The header of an IPv6 node or entry. The high half of an address comes first.
    pub struct Header6 {
        header: Header,
        address: [u64; 2] => ADDRESS6,
        mask: [u64; 2] => MASK6,
    }

    pub const HEADER4_SHIFT: u32 = size_of::<Header>().ilog2();
    pub const HEADER6_SHIFT: u32 = size_of::<Header6>().ilog2();
    /// The most rules that follow one header.
    pub const MAX_INLINE_RULES: usize = 6;

    pub struct HostsHeader {
        header: Header,
        /// The link to a hash table of `host_line_count` cache lines, each of `HOST_CELLS` cells.
        hosts_link: u32 => HOSTS_LINK,
        host_line_count: u32 => HOST_LINE_COUNT,
    }

    pub const HOST_CELLS: u32 = 8;
    pub const HOST_HASH: u32 = 0x9e37_79b1;

    pub struct HostCell {
        entry: u32 => HOST_ENTRY,
        address: u32 => HOST_ADDRESS,
    }

    /// A list has this many groups, of this many entries each.
    pub const LIST_WAYS: u32 = 5;

    pub struct ListGroup {
        /// The first address of each entry but the first.
        starts: [u32; LIST_WAYS as usize - 1] => GROUP_STARTS,
        entries: [u32; LIST_WAYS as usize] => GROUP_ENTRIES,
    }

    pub struct ListHeader {
        header: Header,
        /// The first address of each group but the first.
        starts: [u32; LIST_WAYS as usize - 1] => LIST_STARTS,
        groups: [ListGroup; LIST_WAYS as usize] => LIST_GROUPS,
    }

    /// A packet field that rules test.
    pub enum KeyField {
        /// Or the ICMP type.
        SourcePort,
        /// Or the ICMP code.
        DestinationPort,
        Length,
        /// `NO_PROTOCOL` if the packet does not show it.
        Protocol,
        Dscp,
        FlowLabel,
        TcpFlags,
    }

    pub const KEY_FIELD_COUNT: usize = KeyField::ALL.len();
    pub const NO_PROTOCOL: u32 = 256;
    /// The field number of the interface's member number. Each interface that is in a group has
    /// one of its own, and a rule with an interface set has a value set of those that it applies on.
    pub const MEMBER_FIELD: u16 = KEY_FIELD_COUNT as u16;
    /// The member number of an interface that is in no group. No value set has it.
    pub const NO_MEMBER: u16 = 0;
    /// Member numbers are below this.
    pub const MEMBERS: usize = 4096;
    /// The field number of the first component that the configuration declares. The rest follow.
    pub const FIRST_DECLARED: u16 = 8;
    /// How many declared components a packet can be tested on.
    pub const MAX_DECLARED: usize = 32;

    // The first four fields are packed as lanes of one 64-bit number, the source port from bit 0.
    // Above each lane lies a carry bit, so that one addition and one subtraction test four ranges.
    pub const LANE_DESTINATION_PORT: u32 = 17;
    pub const LANE_LENGTH: u32 = 34;
    pub const LANE_PROTOCOL: u32 = 52;
    pub const LANES_END: u32 = 62;
    pub const CARRY_BITS: u64 =
        (1 << LANE_DESTINATION_PORT | 1 << LANE_LENGTH | 1 << LANE_PROTOCOL | 1 << LANES_END) >> 1;

    // Packet flags: one for the transport header, one for the fragment state, and one for each of
    // the low eight TCP flags, whether set or clear.
    pub const FLAG_NO_TRANSPORT: u32 = 1;
    pub const FLAG_TCP: u32 = 2;
    pub const FLAG_UDP: u32 = 4;
    pub const FLAG_ICMP: u32 = 8;
    /// Shifted left by the fragment state: 0 to `LAST_FRAGMENT` for a whole packet and a first,
    /// middle or last fragment, plus `DONT_FRAGMENT` if that bit is set.
    pub const FLAG_WHOLE: u32 = 0x10;
    pub const LAST_FRAGMENT: u32 = 3;
    pub const DONT_FRAGMENT: u32 = 4;
    pub const TCP_SET_SHIFT: u32 = 16;
    pub const TCP_CLEAR_SHIFT: u32 = 24;

    pub struct RuleRecord {
        /// `CARRY_BITS` less the lowest value of each lane.
        lower_bounds: u64 => LOWER_BOUNDS,
        /// `CARRY_BITS` plus the highest value of each lane.
        upper_bounds: u64 => UPPER_BOUNDS,
        /// The packet flags that a matching packet must not have.
        forbidden: u32 => FORBIDDEN,
        /// The link to the rule's value sets, if one range a lane cannot express it.
        sets_link: u32 => SETS_LINK,
        /// The `RESULT_` bits, and above them the number of the rule's counter.
        result: u32 => RESULT,
        /// In a decision tree, the rule's position in the bucket's order.
        rank: u32 => RANK,
    }

    /// Always set, so that zero can mean no match.
    pub const RESULT_MATCHED: u32 = 1;
    pub const RESULT_DROPS: u32 = 2;
    pub const RESULT_CONTINUES: u32 = 4;
    /// The rule has an `ActionRecord`, which its counter's `ActionSlot` links to.
    pub const RESULT_HAS_ACTIONS: u32 = 8;
    pub const RESULT_COUNTER_SHIFT: u32 = 4;

    /// A rule's value sets are a word with their total size in words, then for each set this header
    /// and its words: a bitmap for the TCP flags, and sorted `ValueRange`s for any other field.
    pub struct SetHeader {
        field: u16,
        word_count: u16,
    }

    /// Added to the total size of a detector's rule's value sets, which may be none. Such a rule
    /// matches nothing after the control block's `detector_deadline`.
    pub const SETS_OF_DETECTOR: u32 = 1 << 31;

    pub struct ValueRange {
        low: u32 => RANGE_LOW,
        high: u32 => RANGE_HIGH,
    }

    /// Of each kind, the action of the first matching rule applies. The rate limits come first.
    pub enum ActionKind {
        ByteLimit,
        PacketLimit,
        Mark,
        /// A redirect or a mirror.
        Steer,
    }

    pub const ACTION_KINDS: usize = ActionKind::ALL.len();
    pub const LIMIT_KINDS: usize = 2;
    pub const ACTION_SAMPLE: u8 = 1 << ACTION_KINDS;
    /// Shifted left by a limit's kind: the limit is observed, so it counts but drops nothing.
    pub const ACTION_OBSERVED_LIMIT: u8 = ACTION_SAMPLE << 1;
    /// Set with an observed limit if later rules would apply were the rule enforced.
    pub const ACTION_WOULD_CONTINUE: u8 = ACTION_OBSERVED_LIMIT << LIMIT_KINDS;

    /// The program's clock units in a nanosecond: fine enough to police at any link's rate.
    pub const TIME_PER_NS: u32 = 16;

    /// The time, in clock units, that a policer charges for one byte or one packet.
    pub struct PolicerCost {
        whole_low: u32,
        whole_high: u32,
        fraction: u32,
    }

    /// A rule's actions, other than dropping and continuing. The packet marks of its redirects
    /// follow the record, and then those of its mirrors.
    pub struct ActionRecord {
        /// The size, with the marks.
        word_count: u32,
        /// A bit for each `ActionKind`, and the `ACTION_` bits.
        kinds: u8,
        dscp: u8,
        redirect_count: u16,
        costs: [PolicerCost; LIMIT_KINDS],
    }
}

impl HeaderInfo {
    pub fn new(kind: HeaderKind, size: u8) -> Self {
        let mut info = Self::default();
        (info.kind, info.size) = (kind as u8, size);
        info
    }

    #[inline]
    pub fn kind(self) -> HeaderKind {
        *(HeaderKind::ALL.get(usize::from(self.kind))).unwrap_or(&HeaderKind::List)
    }
}
