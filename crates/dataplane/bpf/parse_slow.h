// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The slow path of parsing, which turns any frame into a lookup key.
#pragma once

#include "parse.h"
#if IN_TC
#include "tunnel.h"
#endif

#define LENGTH_LANE ((1ULL << (LANE_PROTOCOL - LANE_LENGTH - 1)) - 1)

// A position in a packet that may span several buffers.
struct cursor {
    __u32 offset;
    // Where the packet ends, by its own header or by the frame, whichever is sooner.
    __u32 end;
    __u32 fragment_state;
    __u32 later_fragment;
    // The offsets of the IP header and of the transport payload. The latter is zero if unknown.
    __u32 start;
    __u32 payload;
};

static __always_inline __u32 remaining(const struct cursor *cursor) {
    return cursor->end > cursor->offset && !cursor->later_fragment ? cursor->end - cursor->offset
                                                                   : 0;
}

// Steps over the extension header that the key's protocol names, if it names one. This and the
// other functions that are not static are verified once, however often they are called.
__noinline int skip_extension(context_t *context, struct lookup_key *key, struct cursor *cursor) {
    struct extension header;
    if (!key || !cursor || !is_extension(key->fields[KEY_FIELD_PROTOCOL]))
        return false;
    if (remaining(cursor) < sizeof(header) ||
        load_bytes(context, cursor->offset, &header, sizeof(header))) {
        key->fields[KEY_FIELD_PROTOCOL] = NO_PROTOCOL;
        return false;
    }
    if (key->fields[KEY_FIELD_PROTOCOL] == IPPROTO_FRAGMENT) {
        __u32 fragment = bpf_ntohs(header.fragment);
        // A second fragment header belongs to the reassembled packet, and must not hide the first.
        if (!cursor->fragment_state)
            cursor->fragment_state = fragment_state(fragment >> 3, fragment & 1);
        cursor->later_fragment = fragment >> 3;
        cursor->offset += sizeof(header);
    } else if (key->fields[KEY_FIELD_PROTOCOL] == IPPROTO_AH) {
        cursor->offset += (header.size + 2) * 4;
    } else {
        cursor->offset += (header.size + 1) * 8;
    }
    key->fields[KEY_FIELD_PROTOCOL] = header.next;
    return true;
}

// Returns false if the transport header is cut short.
__noinline int load_transport(context_t *context, struct lookup_key *key, struct cursor *cursor,
                              int ipv6) {
    struct transport header = {};
    if (!key || !cursor)
        return false;
    __u32 size = remaining(cursor);
    long failed = 0;
    if (size >= sizeof(header))
        failed = load_bytes(context, cursor->offset, &header, sizeof(header));
    else if (size >= 8)
        failed = load_bytes(context, cursor->offset, &header, 8);
    else if (size >= 4)
        failed = load_bytes(context, cursor->offset, &header, 4);
    if (read_transport(key, &header, &header + 1, failed ? 0 : size, ipv6)) {
        __u32 length = key->flags & FLAG_TCP ? (bpf_ntohs(header.tcp_flags) >> 12) * 4 : 8;
        if (!(key->flags & FLAG_NO_TRANSPORT) && (length >= 20 || !(key->flags & FLAG_TCP)))
            cursor->payload = cursor->offset + length;
        return true;
    }
    finish_key(key, FLAG_NO_TRANSPORT, 0, 0, 0);
    return cursor->later_fragment;
}

// Returns the offset of the IP header in a frame that carries IP.
__noinline int find_ip(context_t *context, const struct lookup_key *key) {
    __u32 offset = 2 * ETH_ALEN;
    __be16 type;
    if (!key || NO_ETHERNET(key))
        return 0;
    for (int tags = 0; tags < MAX_VLAN_TAGS; tags++, offset += 4)
        if (load_bytes(context, offset, &type, sizeof(type)) || !is_vlan(type))
            break;
    return offset + sizeof(type);
}

static __always_inline __be16 ether_type(context_t *context, __u32 start) {
    __be16 type;
#if IN_TC
    if (!start)
        return context->protocol;
#endif
    return load_bytes(context, start - sizeof(type), &type, sizeof(type)) ? 0 : type;
}

__noinline int load_declared(context_t *context, const struct cursor *cursor, __u32 number,
                             int has_transport) {
    struct cpu_state *cpu = this_cpu();
    if (!cpu || !cursor)
        return 0;
    number %= MAX_DECLARED;
    const volatile struct declared_field *declared = &settings.declared[number];
    __u32 offset = declared->offset, size = declared->size;
    cpu->scratch.has_declared &= ~(1U << number);
    if (declared->base == OFFSET_BASE_IP)
        offset += cursor->start;
    else if (declared->base == OFFSET_BASE_TRANSPORT && has_transport)
        offset += cursor->offset;
    else if (declared->base == OFFSET_BASE_PAYLOAD && cursor->payload)
        offset += cursor->payload;
    else
        return 0;
    __be32 value = 0;
    if (offset + size > cursor->end ||
        (size == 4   ? load_bytes(context, offset, &value, 4)
         : size == 2 ? load_bytes(context, offset, (__u8 *)&value + 2, 2)
                     : load_bytes(context, offset, (__u8 *)&value + 3, 1)))
        return 0;
    cpu->scratch.declared[number] = bpf_ntohl(value);
    cpu->scratch.has_declared |= 1U << number;
    return 0;
}

// Makes the key describe the first of the packets that GRO has merged. Only the last is shorter.
static __always_inline void undo_gro(context_t *context __attribute__((unused)),
                                     struct lookup_key *key __attribute__((unused)),
                                     const struct cursor *cursor __attribute__((unused))) {
#if IN_TC
    __u32 segment = segment_size(context);
    if (!segment)
        return;
    __u32 payload =
        find_tunnel_payload(context, key->fields[KEY_FIELD_PROTOCOL], cursor->offset, cursor->end);
    // With an unknown protocol, leaving its headers out is far nearer the truth than one packet.
    if (!payload)
        payload = cursor->payload ? cursor->payload : cursor->offset;
    if (cursor->end <= payload + segment)
        return;
    __u32 headers = payload - cursor->start;
    key->more_packets = (cursor->end - payload - 1) / segment;
    key->merged_bytes = cursor->end - cursor->start + key->more_packets * headers;
    key->fields[KEY_FIELD_LENGTH] = headers + segment;
    key->lanes &= ~(LENGTH_LANE << LANE_LENGTH);
    key->lanes |= (key->fields[KEY_FIELD_LENGTH] & LENGTH_LANE) << LANE_LENGTH;
#endif
}

// Parses any frame by copying each header out. Counts those that are cut short or have bad lengths.
__noinline int parse_slow(context_t *context, struct lookup_key *key) {
    union {
        struct ipv4 v4;
        struct ipv6 v6;
    } ip;
    if (!key)
        return PARSED_OTHER;
    __u32 start = find_ip(context, key);
    struct cursor cursor = {.start = start, .end = frame_length(context)};
    __be16 type = ether_type(context, start);
    bool ipv6 = type == bpf_htons(ETH_P_IPV6);
    if (!ipv6 && type != bpf_htons(ETH_P_IP))
        return PARSED_OTHER;

    __u32 present = cursor.end - start, header;
    if (ipv6 && !load_bytes(context, start, &ip, sizeof(ip.v6)) &&
        ip.v4.version_and_words >> 4 == 6) {
        read_ipv6(key, &ip.v6);
        header = sizeof(ip.v6);
    } else if (!ipv6 && !load_bytes(context, start, &ip, sizeof(ip.v4)) &&
               ip.v4.version_and_words >> 4 == 4) {
        read_ipv4(key, &ip.v4);
        header = (ip.v4.version_and_words & 15) * 4;
        cursor.later_fragment = ip.v4.fragment & bpf_htons(IPV4_OFFSET);
    } else {
        count_truncated(key, present);
        return PARSED_OTHER;
    }
    // Merged packets may be longer than the IP header's length field can hold.
    __u32 length = segment_size(context) ? present : key->fields[KEY_FIELD_LENGTH];
    bool is_valid = header >= sizeof(ip.v4) && header <= length && length <= present;
    cursor.offset = header < sizeof(ip.v4) ? cursor.end : start + header;
    if (length < present)
        cursor.end = start + length;

    if (ipv6) {
        for (int followed = 0; followed < MAX_EXTENSION_HEADERS; followed++)
            if (!skip_extension(context, key, &cursor))
                break;
        if (is_extension(key->fields[KEY_FIELD_PROTOCOL]))
            return PARSED_OPAQUE;
        key->flags = FLAG_WHOLE << (cursor.fragment_state & LAST_FRAGMENT);
    }
    if (!load_transport(context, key, &cursor, ipv6) || !is_valid)
        count_truncated(key, present);
    undo_gro(context, key, &cursor);
    for (__u32 number = 0; number < settings.declared_count; number++)
        load_declared(context, &cursor, number,
                      !cursor.later_fragment && key->fields[KEY_FIELD_PROTOCOL] != NO_PROTOCOL);
    return ipv6 ? PARSED_IPV6 : PARSED_IPV4;
}
