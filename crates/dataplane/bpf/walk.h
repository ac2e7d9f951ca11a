// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Walks the destination tries, the source tries and the buckets, as the classifier's walk.rs does.
#pragma once

#include <stddef.h>

#include "tree.h"

// Links followed in one step: enough for a destination and a source in most tries.
#define TRIE_HOPS 12

struct walk {
    struct lookup_key key;
    __u32 link;
    // While sources are walked: the destination's entry, whose own rules come afterwards.
    __u32 destination;
    // The result of the rule that stops the walk, or zero.
    __u32 result;
};

static __always_inline bool covers(const struct header *header, const struct address *address,
                                   bool ipv6) {
    const struct header6 *header6 = (const void *)header;
    if (!ipv6)
        return (address->ipv4 & header->mask4) == header->address4;
    return !(((address->high & header6->mask[0]) ^ header6->address[0]) |
             ((address->low & header6->mask[1]) ^ header6->address[1]));
}

static __always_inline __u32 table_lookup(const struct header *node, const struct address *address,
                                          bool ipv6) {
    __u32 bits =
        ipv6 ? (node->info.end > 64 ? address->low : address->high) >> (-node->info.end & 63)
             : address->ipv4 >> (-node->info.end & 31);
    return word_at(node->table + (bits & node->last_slot) * 4);
}

// Returns the link to a host's entry, if the node's host table has it.
static __always_inline __u32 find_host(const struct hosts_header *node, __u32 address) {
    __u32 line = (__u64)(address * HOST_HASH) * node->host_line_count >> 32;
    // An aligned 64-bit load is never torn, so a link is read together with its own address.
    const volatile __u64 *cells = at(node->hosts_link + line * HOST_CELLS * sizeof(*cells));
#pragma unroll
    for (int position = 0; position < HOST_CELLS; position++) {
        __u64 cell = cells[position];
        if (cell >> 8 * offsetof(struct host_cell, address) == address)
            return cell;
    }
    return LINK_END;
}

// Counts the starts of a list or a group that are at or before `address`, without a branch.
static __always_inline __u64 count_starts(const __u32 *starts, __u64 address) {
    __u64 count = 0;
#pragma unroll
    for (int way = 0; way < LIST_WAYS - 1; way++) {
        __u64 distance = starts[way] - (address + 1);
        barrier_var(distance);
        count += distance >> 63;
    }
    return count;
}

// Returns the last entry of a list that starts at or before `address`.
static __always_inline __u32 search_list(__u32 link, const struct list_header *list,
                                         __u32 address) {
    // Links, not pointers: in the largest index, the verifier allows a pointer no second offset.
    __u32 group = link + offsetof(struct list_header, groups) +
                  count_starts(list->starts, address) * sizeof(struct list_group);
    return word_at(group + offsetof(struct list_group, entries) +
                   count_starts(at(group), address) * 4);
}

static __always_inline const struct header *slab_common(__u32 link) {
    return at(link / SLAB_BYTES * SLAB_BYTES + link / SLAB_BYTES * SLAB_COMMON_BYTES % SLAB_BYTES);
}

// Applies the rules that continue. Returns the result of the rule that stops the walk, or zero.
static __always_inline __u32 try_bucket(__u32 link, struct lookup_key *key, __u32 header_shift) {
    const struct rule_record *rule;
    __u32 rule_count, counter_offset = 0;
    if (link & LINK_IN_SLAB) {
        const struct header *common = slab_common(link);
        rule = (const void *)(common + 1);
        rule_count = common->info.rule_count;
        counter_offset = (link % SLAB_BYTES >> header_shift) * rule_count;
    } else {
        const struct header *entry = at(link);
        __u32 tree = READ_ONCE(entry->tree);
        if (tree != LINK_END)
            return search_tree(tree, key);
        rule = at(link + (1 << header_shift));
        rule_count = entry->info.rule_count;
    }
    for (int tried = 0; tried < MAX_INLINE_RULES && tried < (int)rule_count; tried++, rule++) {
        if (!matches(rule, key))
            continue;
        __u32 result = rule->result + (counter_offset << RESULT_COUNTER_SHIFT);
        if (!(result & RESULT_CONTINUES))
            return result;
        apply_continuing(key, result, 0);
    }
    return 0;
}

// Follows a few links. Returns the entry whose bucket is next, if it gets that far.
static __always_inline __u32 find_entry(struct walk *walk, bool ipv6) {
    const struct address *address =
        walk->destination == LINK_END ? &walk->key.destination : &walk->key.source;
    __u32 link = walk->link;
    for (int hops = 0; hops < TRIE_HOPS && link != LINK_END; hops++) {
        const struct header *header = at(link);
        if (link & LINK_UP || !covers(header, address, ipv6)) {
            link = READ_ONCE(header->next);
        } else if (!ipv6 && header->info.kind == HEADER_KIND_LIST) {
            link = search_list(link, (const void *)header, address->ipv4);
        } else if (header->info.kind != HEADER_KIND_RULES) {
            if (!ipv6 && __builtin_expect(header->info.kind == HEADER_KIND_TABLE_AND_HOSTS, 0)) {
                link = find_host((const void *)header, address->ipv4);
                if (link & LINK_IN_SLAB)
                    return link;
                if (link != LINK_END)
                    continue;
            }
            link = table_lookup(header, address, ipv6);
            if (link & LINK_UP)
                link = READ_ONCE(header->next);
            // The nodes so far have checked every bit of a prefix that ends at this level.
            else if (link & LINK_IN_SLAB && slab_common(link)->info.length <= header->info.end)
                return link;
        } else {
            __u32 sources = READ_ONCE(header->sources);
            if (sources == LINK_END)
                return link;
            walk->destination = link;
            address = &walk->key.source;
            link = sources;
        }
    }
    walk->link = link;
    if (link != LINK_END)
        return LINK_END;
    link = walk->destination;
    walk->destination = LINK_END;
    return link;
}

static __always_inline enum progress walk_step(struct walk *walk, bool ipv6) {
    __u32 entry = find_entry(walk, ipv6);
    if (entry != LINK_END) {
        walk->result = try_bucket(entry, &walk->key, ipv6 ? HEADER6_SHIFT : HEADER4_SHIFT);
        if (walk->result)
            return DONE;
        walk->link = word_at(entry + offsetof(struct header, next));
    }
    return walk->link == LINK_END && walk->destination == LINK_END ? DONE : MORE;
}

static __always_inline enum progress walk_steps(struct walk *walk, bool ipv6) {
    if (!walk)
        return DONE;
#pragma nounroll
    for (int steps = 0; steps < STEPS; steps++)
        if (walk_step(walk, ipv6) == DONE)
            return DONE;
    return MORE;
}

__noinline int walk_steps4(struct walk *walk) {
    return walk_steps(walk, false);
}

__noinline int walk_steps6(struct walk *walk) {
    return walk_steps(walk, true);
}

static long walk_callback4(__u32 iteration __attribute__((unused)), struct walk *walk) {
    return callback_return(walk_steps4(walk));
}

static long walk_callback6(__u32 iteration __attribute__((unused)), struct walk *walk) {
    return callback_return(walk_steps6(walk));
}

// Walks from `link` to the end, and leaves the result in `walk`.
static __always_inline void run_walk(struct walk *walk, __u32 link, bool ipv6) {
    walk->link = link;
    if ((ipv6 ? walk_steps6(walk) : walk_steps4(walk)) == MORE)
        bpf_loop(MAX_ITERATIONS, ipv6 ? walk_callback6 : walk_callback4, walk, 0);
}

// Like run_walk, with the first step inlined. Most walks take one step and no call, and nearly all
// take one call: where the CPU's returns are hardened, each costs as much as the step itself.
static __always_inline void run_walk_inlined(struct walk *walk, __u32 root, bool ipv6) {
    walk->link = root;
    if (walk_step(walk, ipv6) == MORE)
        run_walk(walk, walk->link, ipv6);
}
