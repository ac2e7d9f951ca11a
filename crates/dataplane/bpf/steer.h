// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Redirects and mirrors, in tc. They only set a packet's mark. A policy rule maps the mark to a
// routing table, so that the kernel handles TTL, MTU, neighbours and tunnels.
#pragma once

#include <linux/if_packet.h>

#include "select.h"
#include "parse.h"

// Set as the tc_index of a mirrored copy, so that it is not filtered again at ingress.
#define MIRRORED 0xf10d

struct {
    __uint(type, BPF_MAP_TYPE_LPM_TRIE);
    __uint(map_flags, BPF_F_NO_PREALLOC);
    __uint(max_entries, 1);
    __type(key, struct own_network);
    __type(value, __u8);
} own_networks SEC(".maps");

// A packet for this host is not steered: its copy would be delivered too, and its mark would stay
// on any packet tunnelled in it. A frame for another link-layer address may still be routed, by a
// bridge or a macvlan above this link.
static __always_inline bool is_in_transit(const context_t *context, const struct lookup_key *key,
                                          bool ipv6) {
    struct own_network destination = {
        .bits = 8 * (sizeof(destination.table) + sizeof(destination.address)),
        .table = 2 * key->interface.scope + ipv6,
        .address = {bpf_cpu_to_be64(key->destination.high), bpf_cpu_to_be64(key->destination.low)},
    };
    return (context->pkt_type == PACKET_HOST || context->pkt_type == PACKET_OTHERHOST) &&
           !bpf_map_lookup_elem(&own_networks, &destination);
}

// Returns a hash that is equal for all packets of a flow, and for all fragments of a datagram.
static __always_inline __u32 flow_hash(const struct lookup_key *key) {
    const __u64 multiplier = 0x9e3779b97f4a7c15;
    __u64 hash = (key->destination.high ^ key->destination.low * multiplier) * multiplier;
    hash = (hash >> 32 ^ hash ^ key->source.high ^ key->source.low * multiplier) * multiplier;
    hash ^= hash >> 32;
    if (key->flags & (FLAG_TCP | FLAG_UDP) &&
        key->flags & (FLAG_WHOLE | FLAG_WHOLE << DONT_FRAGMENT))
        hash ^= key->fields[KEY_FIELD_SOURCE_PORT] << 16 | key->fields[KEY_FIELD_DESTINATION_PORT];
    return hash * multiplier >> 32;
}

// The privileged helper sets the mask, so a writer of the index cannot change a mark's other bits.
static __always_inline __u32 choose_mark(__u32 marks, __u32 count, __u32 hash) {
    return word_at(marks + ((__u64)hash * count >> 32) * 4) & settings.mark_mask;
}

__noinline int steer(context_t *context, const struct lookup_key *key, __u32 link, int ipv6) {
    if (!key || !is_in_transit(context, key, ipv6))
        return 0;
    const struct action_record *record = at(link);
    __u32 marks = link + sizeof(*record), hash = flow_hash(key), mark = context->mark;
    __u32 other_bits = mark & ~settings.mark_mask;
    __u32 mirror_count = record->word_count - sizeof(*record) / 4 - record->redirect_count;
    // A mark does nothing to a frame that is only bridged, but its copy would be bridged as well.
    if (mirror_count && context->pkt_type == PACKET_HOST) {
        __u32 index = context->tc_index;
        context->mark =
            other_bits | choose_mark(marks + 4 * record->redirect_count, mirror_count, hash);
        context->tc_index = MIRRORED;
        bpf_clone_redirect(context, context->ifindex, BPF_F_INGRESS);
        context->tc_index = index;
    }
    context->mark = record->redirect_count
                        ? other_bits | choose_mark(marks, record->redirect_count, hash)
                        : mark;
    return 0;
}
