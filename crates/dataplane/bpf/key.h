// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The lookup key: the fields of a packet that rules are tested on.
#pragma once

#include "hook.h"

// An IP address in host byte order. An IPv4 address is the top half of `high`.
struct address {
    union {
        __u64 high;
        struct {
            __u32 unused;
            __u32 ipv4;
        };
    };
    __u64 low;
};

// Makes any index into `fields` safe. The count is 7, so it is a mask, with MEMBER_FIELD last.
#define KEY_FIELD_MASK KEY_FIELD_COUNT

// The parsers expect a key that is all zeros.
struct lookup_key {
    __u64 lanes;
    __u32 flags;
    // The position in the order of matches. It is zero until some action is selected.
    __u32 position;
    struct address destination;
    struct address source;
    __u32 fields[KEY_FIELD_MASK + 1];
#if IN_TC
    // If GRO has merged packets: how many besides the first, and the total length of them all.
    __u32 more_packets;
    __u32 merged_bytes;
    struct interface_info interface;
#endif
};

#if IN_TC
#define PACKETS(key) (1 + (key)->more_packets)
#define BYTES(key) ((key)->more_packets ? (key)->merged_bytes : (key)->fields[KEY_FIELD_LENGTH])
#define NO_ETHERNET(key) ((key)->interface.no_ethernet)
#define IS_BEHIND_XDP(key) ((key)->interface.behind_xdp)
#else
#define PACKETS(key) 1
#define BYTES(key) ((key)->fields[KEY_FIELD_LENGTH])
#define NO_ETHERNET(key) false
#define IS_BEHIND_XDP(key) false
#endif
