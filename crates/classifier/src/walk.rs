//! A packet's lookup in the index, step for step as the BPF program does it.

use std::net::IpAddr;

use floodwall_flowspec::{IpVersion, Packet, Prefix, Transport};

use crate::layout::*;

/// The result of a lookup.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The packet passes.
    Pass,
    /// The packet is dropped.
    Drop,
}

/// Calls [`walk_in`] for a packet that is in no VRF or group, and has no declared components.
pub fn walk(load: impl Fn(usize) -> u32, packet: &Packet, count: impl FnMut(u32)) -> Verdict {
    walk_in(load, VrfScope::GLOBAL, NO_MEMBER, packet, &[], count)
}

/// Looks up `packet`, and calls `count` with the counter of each rule that applies to it.
///
/// `load` gives the index's word at a position. The index may take writes between two loads.
/// `declared` are the packet's values for the classifier's declared components, and `member` is
/// the member number of the interface that it arrives on.
pub fn walk_in(
    load: impl Fn(usize) -> u32,
    scope: VrfScope,
    member: u16,
    packet: &Packet,
    declared: &[Option<u32>],
    count: impl FnMut(u32),
) -> Verdict {
    let (version, key) = (packet.version(), &LookupKey::of(packet, member));
    let mut guard = Walk {
        load: &load,
        count: |_| {},
        version,
        key,
        declared,
    };
    if guard.passes_prefilter() && guard.walk_scope(VrfScope::GUARD, packet).is_some() {
        return Verdict::Pass;
    }
    let mut walk = Walk {
        load: &load,
        count,
        version,
        key,
        declared,
    };
    match walk.walk_scope(scope, packet) {
        Some(result) if result.drops() => Verdict::Drop,
        _ => Verdict::Pass,
    }
}

/// A packet in the form that rules are tested on.
struct LookupKey {
    fields: [u32; FIRST_DECLARED as usize],
    lanes: u64,
    flags: u32,
}

impl LookupKey {
    fn of(packet: &Packet, member: u16) -> Self {
        let (transport, source, destination, flags) = match packet.transport {
            Some(Transport::Tcp {
                source_port,
                destination_port,
                flags,
            }) => (FLAG_TCP, source_port, destination_port, flags & 0xfff),
            Some(Transport::Udp {
                source_port,
                destination_port,
            }) => (FLAG_UDP, source_port, destination_port, 0),
            Some(Transport::Icmp { kind, code }) => (FLAG_ICMP, kind.into(), code.into(), 0),
            None => (FLAG_NO_TRANSPORT, 0, 0, 0),
        };
        let protocol = packet.protocol.map_or(NO_PROTOCOL, u32::from);
        let fields = [
            source.into(),
            destination.into(),
            packet.length,
            protocol,
            packet.dscp.into(),
            packet.flow_label,
            flags.into(),
            member.into(),
        ];
        let lane = |(field, shift, width): (KeyField, u32, u32)| {
            u64::from(fields[field as usize].min((1 << width) - 1)) << shift
        };
        Self {
            fields,
            lanes: LANES.map(lane).iter().sum(),
            flags: transport
                | fragment_flag(packet.fragment, packet.dont_fragment)
                | tcp_flags(flags as u8, !flags as u8),
        }
    }
}

struct Walk<'a, Load, Count> {
    load: Load,
    count: Count,
    version: IpVersion,
    key: &'a LookupKey,
    declared: &'a [Option<u32>],
}

impl<Load: Fn(usize) -> u32, Count: FnMut(u32)> Walk<'_, Load, Count> {
    fn word(&self, record: Link, index: u32) -> u32 {
        (self.load)(record.word(index) as usize)
    }

    fn double_word(&self, record: Link, index: u32) -> u64 {
        join(self.word(record, index), self.word(record, index + 1))
    }

    fn link(&self, record: Link, index: u32) -> Link {
        Link(self.word(record, index))
    }

    /// Reads an entry's link to its sources or tree. A slab entry has neither, so is not read.
    fn link_of_entry(&self, entry: Link, index: u32) -> Link {
        match entry.is_in_slab() {
            true => Link::END,
            false => self.link(entry, index),
        }
    }

    fn info(&self, record: Link) -> HeaderInfo {
        bytemuck::cast(self.word(record, INFO))
    }

    fn passes_prefilter(&self) -> bool {
        PREFILTERS.into_iter().any(|(field, first)| {
            let cell = self.key.fields[field as usize] as usize % PREFILTER_CELLS;
            let transports = self.word(Link::END, first + cell as u32 / 4).to_le_bytes()[cell % 4];
            u32::from(transports) & self.key.flags != 0
        })
    }

    /// Walks a scope's rules, and returns the result of the rule that stops the walk, if any does.
    fn walk_scope(&mut self, scope: VrfScope, packet: &Packet) -> Option<MatchResult> {
        let mut destinations = self.link(Link::END, scope.root(self.version));
        loop {
            let destination = self.next_entry(destinations, packet.destination)?;
            let mut sources = self.link_of_entry(destination, SOURCES);
            while let Some(source) = self.next_entry(sources, packet.source) {
                if let Some(result) = self.try_bucket(source) {
                    return Some(result);
                }
                sources = self.link(source, NEXT);
            }
            if let Some(result) = self.try_bucket(destination) {
                return Some(result);
            }
            destinations = self.link(destination, NEXT);
        }
    }

    /// Returns the first entry from `link` on whose prefix matches `address`.
    fn next_entry(&self, mut link: Link, address: IpAddr) -> Option<Link> {
        let address = Prefix::bits_of(address);
        while link != Link::END {
            if link.is_up() || !self.covers(link, address) {
                link = self.link(link, NEXT);
                continue;
            }
            let info = self.info(link);
            match info.kind() {
                HeaderKind::Rules => return Some(link),
                HeaderKind::Table => {}
                HeaderKind::TableAndHosts => {
                    if let Some(entry) = self.find_host(link, (address >> 96) as u32) {
                        return Some(entry);
                    }
                }
                HeaderKind::List => {
                    link = self.search_list(link, (address >> 96) as u32);
                    continue;
                }
            }
            let slot = (address >> (128 - info.size)) as u32 & self.word(link, LAST_SLOT);
            link = self.link(self.link(link, TABLE), slot);
            // The nodes so far have checked every bit of a prefix that ends at this level.
            if link.is_in_slab() && self.info(link.slab_common()).length <= info.size {
                return Some(link);
            }
        }
        None
    }

    fn find_host(&self, node: Link, address: u32) -> Option<Link> {
        let line_count = self.word(node, HOST_LINE_COUNT);
        let mut cells = host_cells(self.link(node, HOSTS_LINK), line_count, address);
        let cell = cells.find(|&cell| self.word(cell, HOST_ADDRESS) == address)?;
        // The kernel reads a cell's two words at once.
        let entry = self.link(cell, HOST_ENTRY);
        (entry != Link::END && self.word(cell, HOST_ADDRESS) == address).then_some(entry)
    }

    fn search_list(&self, list: Link, address: u32) -> Link {
        let count_starts = |first: Word| {
            let starts = (first..first + LIST_WAYS - 1).map(|word| self.word(Link::END, word));
            starts.filter(|&start| start <= address).count() as u32
        };
        let group = list_group(list, count_starts(list.word(LIST_STARTS)));
        self.link(
            group,
            GROUP_ENTRIES + count_starts(group.word(GROUP_STARTS)),
        )
    }

    fn covers(&self, header: Link, address: u128) -> bool {
        let wide = |index| {
            u128::from(self.double_word(header, index)) << 64
                | u128::from(self.double_word(header, index + 2))
        };
        match self.version {
            IpVersion::V4 => {
                (address >> 96) as u32 & self.word(header, MASK4) == self.word(header, ADDRESS4)
            }
            IpVersion::V6 => address & wide(MASK6) == wide(ADDRESS6),
        }
    }

    fn try_bucket(&mut self, entry: Link) -> Option<MatchResult> {
        let (header, header_words, position) = match entry.is_in_slab() {
            true => (
                entry.slab_common(),
                UNIT,
                entry.position_in_slab(self.version),
            ),
            false => (entry, trie_header_words(self.version), 0),
        };
        let info = self.info(header);
        for rule in rules(header, header_words, info) {
            if self.matches(rule)
                && let Some(result) = self.apply(rule, position * u32::from(info.size))
            {
                return Some(result);
            }
        }
        let tree = self.link_of_entry(entry, TREE);
        let (mut stop, mut stop_rank, mut any_continue) = (None, u32::MAX, false);
        self.search(tree, u32::MAX, |walk, rule| {
            if MatchResult(walk.word(rule, RESULT)).continues() {
                any_continue = true;
            } else {
                (stop, stop_rank) = (Some(rule), walk.word(rule, RANK));
            }
            stop_rank
        });
        if any_continue {
            self.search(tree, stop_rank, |walk, rule| {
                if MatchResult(walk.word(rule, RESULT)).continues() {
                    walk.apply(rule, 0);
                }
                stop_rank
            });
        }
        self.apply(stop?, 0)
    }

    /// Calls `found`, which returns a new limit, with each matching rule that ranks below `limit`.
    fn search(
        &mut self,
        mut link: Link,
        mut limit: u32,
        mut found: impl FnMut(&mut Self, Link) -> u32,
    ) {
        'records: while link != Link::END {
            let info = self.info(link);
            if link.is_up() {
                link = self.link(link, NEXT);
            } else if info.kind() == HeaderKind::Table {
                let value = self.key.fields[usize::from(info.start)];
                let cell = value
                    .checked_sub(self.word(link, BASE))
                    .map(|above| above >> info.size);
                link = match cell.filter(|&cell| cell <= self.word(link, LAST_SLOT)) {
                    Some(cell) => self.link(self.link(link, TABLE), cell),
                    None => link.up(),
                };
            } else {
                for rule in rules(link, UNIT, info) {
                    if self.word(rule, RANK) >= limit {
                        link = self.link(link, PAST_LEAF);
                        continue 'records;
                    }
                    if self.matches(rule) {
                        limit = found(self, rule);
                    }
                }
                link = self.link(link, NEXT);
            }
        }
    }

    fn apply(&mut self, rule: Link, counter_offset: u32) -> Option<MatchResult> {
        let result = MatchResult(self.word(rule, RESULT));
        (self.count)(result.counter() + counter_offset);
        (!result.continues()).then_some(result)
    }

    fn matches(&self, rule: Link) -> bool {
        let within = (self.double_word(rule, LOWER_BOUNDS) + self.key.lanes)
            & (self.double_word(rule, UPPER_BOUNDS) - self.key.lanes);
        within & CARRY_BITS == CARRY_BITS
            && self.word(rule, FORBIDDEN) & self.key.flags == 0
            && self.in_sets(self.link(rule, SETS_LINK))
    }

    fn in_sets(&self, sets: Link) -> bool {
        if sets == Link::END {
            return true;
        }
        let (mut at, size) = (1, self.word(sets, 0) & !SETS_OF_DETECTOR);
        while at < size {
            let header: SetHeader = bytemuck::cast(self.word(sets, at));
            let value = match header.field.checked_sub(FIRST_DECLARED) {
                Some(position) => self.declared.get(usize::from(position)).copied().flatten(),
                None => Some(self.key.fields[usize::from(header.field)]),
            };
            let (first, Some(value)) = (at + 1, value) else {
                return false;
            };
            let holds = match header.field == KeyField::TcpFlags as u16 {
                true => self.word(sets, first + value / 32) >> (value % 32) & 1 != 0,
                false => self.in_ranges(sets, first, u32::from(header.word_count) / 2, value),
            };
            if !holds {
                return false;
            }
            at = first + u32::from(header.word_count);
        }
        true
    }

    fn in_ranges(&self, sets: Link, mut first: u32, mut count: u32, value: u32) -> bool {
        while count > 1 {
            let half = count / 2;
            if self.word(sets, first + 2 * half + RANGE_LOW) <= value {
                first += 2 * half;
            }
            count -= half;
        }
        (self.word(sets, first + RANGE_LOW)..=self.word(sets, first + RANGE_HIGH)).contains(&value)
    }
}

/// Returns the rules that follow a header of `header_words`.
fn rules(header: Link, header_words: u32, info: HeaderInfo) -> impl Iterator<Item = Link> {
    (0..u32::from(info.size))
        .map(move |index| Link::to_word(header.word(header_words + index * UNIT)))
}
