// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The differences between XDP and tc. The program is built once for each.
#pragma once

#include <linux/if_ether.h>

#include "index.h"

// Lists only the interfaces that are in a VRF or a group, observe or have the tc program. Native
// XDP on a bond sees the index of the bond's port, which is not listed.
struct {
    __uint(type, BPF_MAP_TYPE_HASH);
    __uint(max_entries, 1);
    __type(key, __u32);
    __type(value, struct interface_entry);
} interfaces SEC(".maps");

#ifdef IN_TC

typedef struct __sk_buff context_t;
#define load_bytes bpf_skb_load_bytes
#define store_bytes(context, offset, from, size)                                                   \
    bpf_skb_store_bytes(context, offset, from, size, BPF_F_RECOMPUTE_CSUM)
#define frame_length(context) ((context)->len)
#define interface_index(context) ((context)->ifindex)
// GRO merges a flow's packets into one before tc sees them.
#define segment_size(context) ((context)->gso_size)

#else

#define IN_TC false
typedef struct xdp_md context_t;
#define load_bytes bpf_xdp_load_bytes
#define store_bytes bpf_xdp_store_bytes
#define frame_length bpf_xdp_get_buff_len
#define interface_index(context) ((context)->ingress_ifindex)
#define segment_size(context) 0

#endif

// Unless some interface observes, the verifier removes all code that depends on this.
#define OBSERVING(flag) ((flag) && settings.has_observers)

// Sets `member` only if the interface is listed.
static __always_inline struct interface_info interface_of(context_t *context, __u32 *member) {
    struct interface_info defaults = {.scope = SCOPE_GLOBAL};
    if (!IN_TC && !settings.interfaces_differ)
        return defaults;
    __u32 index = interface_index(context);
    const struct interface_entry *known = bpf_map_lookup_elem(&interfaces, &index);
    if (!known)
        return defaults;
    *member = known->member;
    return known->info;
}
