// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Measures the headers inside a tunnel whose packets GRO has merged. Rules never test them, but
// each original packet had its own copy, so they are part of its length.
#pragma once

#include "parse.h"

#define GRE_CHECKSUM 0x80
#define GRE_KEY 0x20
#define GRE_SEQUENCE 0x10
#define GENEVE_OPTION_WORDS 0x3f
#define UDP_HEADER 8
#define MAX_INNER_EXTENSIONS 4

// The first word of a GRE, Geneve or VXLAN header. VXLAN has no type, and always carries Ethernet.
struct tunnel {
    __u8 flags;
    __u8 more_flags;
    __be16 type;
};

// Returns the offset of the TCP or UDP payload in the IP packet at `offset`, or zero. If `end` is
// not zero, the packet must claim to end exactly there.
__noinline int find_inner_payload(context_t *context, __u32 offset, __u32 end) {
    __u8 header[10];
    if (load_bytes(context, offset, header, sizeof(header)))
        return 0;
    bool ipv6 = header[0] >> 4 == 6;
    __u32 length =
        ipv6 ? (header[4] << 8 | header[5]) + sizeof(struct ipv6) : header[2] << 8 | header[3];
    if ((!ipv6 && header[0] >> 4 != 4) || (end && offset + length != end))
        return 0;
    __u32 protocol = ipv6 ? header[6] : header[9];
    offset += ipv6 ? sizeof(struct ipv6) : (header[0] & 15) * 4;
    for (int followed = 0; followed < MAX_INNER_EXTENSIONS && is_extension(protocol); followed++) {
        if (load_bytes(context, offset, header, 2))
            return 0;
        protocol = header[0];
        offset += (header[1] + 1) * 8;
    }
    if (protocol == IPPROTO_UDP)
        return offset + UDP_HEADER;
    if (protocol != IPPROTO_TCP ||
        load_bytes(context, offset + __builtin_offsetof(struct transport, tcp_flags), header, 1))
        return 0;
    return offset + (header[0] >> 4) * 4;
}

// Returns the offset of the innermost payload, given the outer packet's protocol, the offset of
// that protocol's header, and the packet's end. Returns zero if the packet is not a tunnel's.
__noinline int find_tunnel_payload(context_t *context, __u32 protocol, __u32 offset, __u32 end) {
    if (protocol == IPPROTO_IPIP || protocol == IPPROTO_IPV6)
        return find_inner_payload(context, offset, 0);
    struct tunnel header;
    bool is_udp = protocol == IPPROTO_UDP;
    if (is_udp)
        offset += UDP_HEADER;
    if ((!is_udp && protocol != IPPROTO_GRE) ||
        load_bytes(context, offset, &header, sizeof(header)))
        return 0;
    bool names_ethernet = header.type == bpf_htons(ETH_P_TEB);
    if (is_udp)
        offset += 8 + (names_ethernet ? (header.flags & GENEVE_OPTION_WORDS) * 4 : 0);
    else
        offset += 4 * (1 + !!(header.flags & GRE_CHECKSUM) + !!(header.flags & GRE_KEY) +
                       !!(header.flags & GRE_SEQUENCE));
    if (is_udp || names_ethernet) {
        offset += 2 * ETH_ALEN;
        __be16 type;
        for (int tags = 0; tags < MAX_VLAN_TAGS; tags++, offset += 4)
            if (load_bytes(context, offset, &type, sizeof(type)) || !is_vlan(type))
                break;
        offset += sizeof(type);
    }
    // A UDP tunnel can have any port. What shows it is an inner header that spans all the packets.
    return find_inner_payload(context, offset, is_udp ? end : 0);
}
