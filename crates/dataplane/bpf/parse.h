// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Parses common frames into a lookup key. Tests check it against flowspec's frame.rs.
#pragma once

#include <linux/in.h>
#include <linux/in6.h>
#include <bpf/bpf_endian.h>

#include "counters.h"

#define MAX_VLAN_TAGS 2
#define MAX_EXTENSION_HEADERS 15

enum parsed {
    PARSED_OTHER,
    PARSED_IPV4,
    PARSED_IPV6,
    PARSED_OPAQUE,
    PARSED_NEEDS_SLOW_PATH,
};

struct ipv4 {
    __u8 version_and_words;
    __u8 tos;
    __be16 length;
    __be16 id;
    __be16 fragment;
    __u8 ttl;
    __u8 protocol;
    __be16 checksum;
    __be32 source;
    __be32 destination;
};

struct ipv6 {
    __be32 first;
    __be16 payload;
    __u8 next;
    __u8 hops;
    __be64 source[2];
    __be64 destination[2];
};

struct extension {
    __u8 next;
    __u8 size;
    __be16 fragment;
    __be32 rest;
};

// The fixed part of TCP's header. UDP's and ICMP's are shorter.
struct transport {
    __be16 source;
    __be16 destination;
    __be32 numbers[2];
    __be16 tcp_flags;
    __be16 rest[3];
};

#define IPV4_DONT 0x4000
#define IPV4_MORE 0x2000
#define IPV4_OFFSET 0x1fff

static __always_inline bool is_vlan(__be16 type) {
    return type == bpf_htons(ETH_P_8021Q) || type == bpf_htons(ETH_P_8021AD) ||
           type == bpf_htons(ETH_P_QINQ1);
}

static __always_inline bool is_extension(__u32 next) {
    return next == IPPROTO_HOPOPTS || next == IPPROTO_ROUTING || next == IPPROTO_FRAGMENT ||
           next == IPPROTO_AH || next == IPPROTO_DSTOPTS;
}

// Returns 0 for a whole packet, 1 for the first fragment, 2 for a middle one, 3 for the last.
static __always_inline __u32 fragment_state(__u32 offset, __u32 more) {
    return offset ? LAST_FRAGMENT - more : more;
}

// The barriers make the compiler store each field when it has it. BPF has few registers, and it
// would otherwise spill every one first.
static __always_inline void read_ipv4(struct lookup_key *key, const struct ipv4 *ip) {
    key->destination.ipv4 = bpf_ntohl(ip->destination);
    key->source.ipv4 = bpf_ntohl(ip->source);
    key->fields[KEY_FIELD_DSCP] = ip->tos >> 2;
    key->fields[KEY_FIELD_LENGTH] = bpf_ntohs(ip->length);
    key->fields[KEY_FIELD_PROTOCOL] = ip->protocol;
    __u32 fragment = bpf_ntohs(ip->fragment);
    __u32 state = (fragment & IPV4_DONT) / (IPV4_DONT / DONT_FRAGMENT);
    if (fragment & (IPV4_OFFSET | IPV4_MORE))
        state |= fragment_state(fragment & IPV4_OFFSET, (fragment & IPV4_MORE) >> 13);
    key->flags = FLAG_WHOLE << state;
    barrier();
}

static __always_inline void read_ipv6(struct lookup_key *key, const struct ipv6 *ip) {
    __u32 first = bpf_ntohl(ip->first);
    key->destination.high = bpf_be64_to_cpu(ip->destination[0]);
    key->destination.low = bpf_be64_to_cpu(ip->destination[1]);
    key->source.high = bpf_be64_to_cpu(ip->source[0]);
    key->source.low = bpf_be64_to_cpu(ip->source[1]);
    key->fields[KEY_FIELD_DSCP] = first >> 22 & 0x3f;
    key->fields[KEY_FIELD_FLOW_LABEL] = first & 0xfffff;
    key->fields[KEY_FIELD_LENGTH] = bpf_ntohs(ip->payload) + sizeof(*ip);
    key->fields[KEY_FIELD_PROTOCOL] = ip->next;
    key->flags = FLAG_WHOLE;
    barrier();
}

static __always_inline void finish_key(struct lookup_key *key, __u32 transport, __u32 source,
                                       __u32 destination, __u32 tcp_flags) {
    key->fields[KEY_FIELD_SOURCE_PORT] = source;
    key->fields[KEY_FIELD_DESTINATION_PORT] = destination;
    key->flags |= transport | (tcp_flags & 0xff) << TCP_SET_SHIFT | ~tcp_flags << TCP_CLEAR_SHIFT;
    key->lanes = source | (__u64)destination << LANE_DESTINATION_PORT |
                 (__u64)key->fields[KEY_FIELD_LENGTH] << LANE_LENGTH |
                 (__u64)key->fields[KEY_FIELD_PROTOCOL] << LANE_PROTOCOL;
    barrier();
}

// Finishes the key from the transport header, of which the packet has `size` octets. They must all
// lie before `end`. Returns false, with the key unfinished, if the header is cut short.
static __always_inline bool read_transport(struct lookup_key *key, const struct transport *header,
                                           const void *end, __u32 size, bool ipv6) {
    __u32 protocol = key->fields[KEY_FIELD_PROTOCOL];
    if (protocol == IPPROTO_UDP) {
        if (size < 8 || (const void *)header + 8 > end)
            return false;
        finish_key(key, FLAG_UDP, bpf_ntohs(header->source), bpf_ntohs(header->destination), 0);
    } else if (protocol == IPPROTO_TCP) {
        if (size < sizeof(*header) || (const void *)(header + 1) > end)
            return false;
        __u32 tcp_flags = key->fields[KEY_FIELD_TCP_FLAGS] = bpf_ntohs(header->tcp_flags) & 0xfff;
        finish_key(key, FLAG_TCP, bpf_ntohs(header->source), bpf_ntohs(header->destination),
                   tcp_flags);
    } else if (protocol == (ipv6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP)) {
        if (size < (ipv6 ? 4 : 8) || (const void *)header + 4 > end)
            return false;
        finish_key(key, FLAG_ICMP, ((const __u8 *)header)[0], ((const __u8 *)header)[1], 0);
    } else if (protocol == NO_PROTOCOL) {
        return false;
    } else {
        finish_key(key, FLAG_NO_TRANSPORT, 0, 0, 0);
    }
    return true;
}

// Parses a frame that is in one buffer, as long as its header says, and without options or
// extension headers. That is nearly all traffic; for the rest it returns PARSED_NEEDS_SLOW_PATH.
static __always_inline enum parsed parse_fast(context_t *context, struct lookup_key *key) {
    const void *end = (const void *)(long)context->data_end;
    const __be16 *type = (const void *)(long)context->data + 2 * ETH_ALEN;
#pragma unroll
    for (int tags = 0;; tags++) {
        if ((const void *)(type + 1) + sizeof(struct ipv4) > end)
            return PARSED_NEEDS_SLOW_PATH;
        if (*type == bpf_htons(ETH_P_IP) || *type == bpf_htons(ETH_P_IPV6))
            break;
        if (tags == MAX_VLAN_TAGS || !is_vlan(*type))
            return PARSED_OTHER;
        type += 2;
    }
    __u32 present = end - (const void *)(type + 1);
    if (*type == bpf_htons(ETH_P_IP)) {
        const struct ipv4 *ip = (const void *)(type + 1);
        if (ip->version_and_words != 0x45)
            return PARSED_NEEDS_SLOW_PATH;
        __u32 length = bpf_ntohs(ip->length);
        if (length > present || length < sizeof(*ip))
            return PARSED_NEEDS_SLOW_PATH;
        read_ipv4(key, ip);
        if (ip->fragment & bpf_htons(IPV4_OFFSET))
            finish_key(key, FLAG_NO_TRANSPORT, 0, 0, 0);
        else if (!read_transport(key, (const void *)(ip + 1), end, length - sizeof(*ip), false))
            return PARSED_NEEDS_SLOW_PATH;
        return PARSED_IPV4;
    }
    const struct ipv6 *ip = (const void *)(type + 1);
    if ((const void *)(ip + 1) > end || *(const __u8 *)ip >> 4 != 6 || is_extension(ip->next))
        return PARSED_NEEDS_SLOW_PATH;
    __u32 payload = bpf_ntohs(ip->payload);
    if (payload + sizeof(*ip) > present)
        return PARSED_NEEDS_SLOW_PATH;
    read_ipv6(key, ip);
    return read_transport(key, (const void *)(ip + 1), end, payload, true) ? PARSED_IPV6
                                                                           : PARSED_NEEDS_SLOW_PATH;
}
