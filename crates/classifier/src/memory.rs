//! The words of the index, the log of writes to them, and the allocation of space and counters.

use buddy_system_allocator::FrameAllocator;

use crate::layout::{HeaderInfo, INFO, IndexHead, Link, UNIT, Word};

/// One aligned store into the index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IndexWrite {
    /// The position, in words.
    pub word: u32,
    /// The word's new value.
    pub value: u32,
}

/// The move of a count from a slab's counter to the rule's own, once the rule has left the slab.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CounterTransfer {
    /// The slab's counter.
    pub from: u32,
    /// The rule's own counter.
    pub to: u32,
}

/// Space and counters that are unlinked, but that a walk may use until an RCU grace period ends.
#[derive(Debug, Default)]
#[must_use = "the space is lost unless it is reclaimed"]
pub struct Retired {
    blocks: Vec<(Link, u32)>,
    units: usize,
    pub(crate) slab_entries: Vec<Link>,
    pub(crate) transfers: Vec<CounterTransfer>,
    counters: Vec<u32>,
}

impl Retired {
    /// Returns whether there is nothing to reclaim.
    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty() && self.slab_entries.is_empty() && self.counters.is_empty()
    }

    /// Returns the approximate size of the space.
    pub fn bytes(&self) -> usize {
        (self.units + self.slab_entries.len()) * UNIT_BYTES
    }

    /// Returns the counts to move before reclaiming, so that the slab counters are left at zero.
    pub fn transfers(&self) -> &[CounterTransfer] {
        &self.transfers
    }

    /// Returns the counters of removed rules, to be zeroed after the transfers.
    pub fn counters(&self) -> &[u32] {
        &self.counters
    }

    /// Adds `other`, to be reclaimed at the same time.
    pub fn append(&mut self, other: Self) {
        self.blocks.extend(other.blocks);
        self.units += other.units;
        self.slab_entries.extend(other.slab_entries);
        self.transfers.extend(other.transfers);
        self.counters.extend(other.counters);
    }
}

const UNIT_BYTES: usize = UNIT as usize * 4;

/// Allocates ranges of numbers, low ones first, and the very first from zero. A range is rounded up
/// to a power of two, and aligned to it.
#[derive(Default)]
pub struct RangeAllocator {
    free: FrameAllocator,
    managed: usize,
    /// One more than the highest number ever allocated.
    pub extent: usize,
    /// How many numbers are allocated.
    pub taken: usize,
}

impl RangeAllocator {
    pub fn take(&mut self, count: usize) -> u32 {
        loop {
            if let Some(first) = self.free.alloc(count) {
                self.taken += count.next_power_of_two();
                self.extent = self.extent.max(first + count.next_power_of_two());
                return first as u32;
            }
            let more = match self.managed {
                0 => count.next_power_of_two(),
                managed => managed,
            };
            self.free.add_frame(self.managed, self.managed + more);
            self.managed += more;
        }
    }

    pub fn free(&mut self, first: u32, count: usize) {
        self.free.dealloc(first as usize, count);
        self.taken -= count.next_power_of_two();
    }
}

pub struct Memory {
    words: Vec<u32>,
    writes: Vec<IndexWrite>,
    /// The writes that lead packets to rules, and so must wait for the action slots.
    publishing: Vec<IndexWrite>,
    units: RangeAllocator,
    /// Allocated, but retired.
    retired_units: usize,
    pub counters: RangeAllocator,
    pub retired: Retired,
}

impl Memory {
    pub fn new() -> Self {
        let mut memory = Self {
            words: Vec::new(),
            writes: Vec::new(),
            publishing: Vec::new(),
            units: RangeAllocator::default(),
            retired_units: 0,
            counters: RangeAllocator::default(),
            retired: Retired::default(),
        };
        // The head comes first, so no record has the link that means "end".
        memory.allocate(floodwall_layout::words::<IndexHead>());
        memory
    }

    pub fn words(&self) -> &[u32] {
        &self.words
    }

    pub fn live_bytes(&self) -> usize {
        (self.units.taken - self.retired_units) * UNIT_BYTES
    }

    pub fn taken_bytes(&self) -> usize {
        self.units.taken * UNIT_BYTES
    }

    pub fn load(&self, word: Word) -> u32 {
        self.words[word as usize]
    }

    pub fn link(&self, word: Word) -> Link {
        Link(self.load(word))
    }

    pub fn info(&self, header: Link) -> HeaderInfo {
        bytemuck::cast(self.load(header.word(INFO)))
    }

    pub fn store(&mut self, word: Word, value: u32) {
        if std::mem::replace(&mut self.words[word as usize], value) != value {
            self.writes.push(IndexWrite { word, value });
        }
    }

    pub fn store_link(&mut self, word: Word, link: Link) {
        self.store(word, link.0);
    }

    pub fn store_info(&mut self, header: Link, info: HeaderInfo) {
        self.store(header.word(INFO), bytemuck::cast(info));
    }

    pub fn store_all(&mut self, first: Word, values: impl IntoIterator<Item = u32>) {
        for (word, value) in (first..).zip(values) {
            self.store(word, value);
        }
    }

    /// Allocates a block, which is not cleared. A small block lies within one cache line.
    pub fn allocate(&mut self, words: u32) -> Link {
        let first = self.units.take(units_for(words));
        self.words.resize(self.units.extent * UNIT as usize, 0);
        Link::to_word(first * UNIT)
    }

    /// Frees a block that no walk can reach.
    pub fn free(&mut self, block: Link, words: u32) {
        self.units.free(block.word(0) / UNIT, units_for(words));
    }

    /// Retires a block that a walk may be reading. It keeps its contents until it is reclaimed.
    pub fn retire(&mut self, block: Link, words: u32) {
        self.retired_units += units_for(words);
        self.retired.units += units_for(words);
        self.retired.blocks.push((block, words));
    }

    pub fn retire_counter(&mut self, counter: u32) {
        self.retired.counters.push(counter);
    }

    /// Switches from logging the writes that stage rules to those that publish them, or back.
    /// Staging writes only to free space, so all of it can be stored first.
    pub fn switch_writes(&mut self) {
        std::mem::swap(&mut self.writes, &mut self.publishing);
    }

    /// Takes the writes, the number of them that are for staging, and what they retire.
    pub fn take_changes(&mut self) -> (Vec<IndexWrite>, usize, Retired) {
        let (mut writes, staging) = (std::mem::take(&mut self.publishing), self.writes.len());
        writes.splice(..0, std::mem::take(&mut self.writes));
        (writes, staging, std::mem::take(&mut self.retired))
    }

    pub fn reclaim(&mut self, retired: Retired) {
        self.retired_units -= retired.units;
        for (block, words) in retired.blocks {
            self.free(block, words);
        }
        for counter in retired.counters {
            self.counters.free(counter, 1);
        }
    }
}

fn units_for(words: u32) -> usize {
    words.div_ceil(UNIT).next_power_of_two() as usize
}
