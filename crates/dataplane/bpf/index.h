// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The settings, the index and the control block, which the daemon provides.
#pragma once

#include <stdbool.h>
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

// build.rs generates this from crates/layout, which explains each field.
#include "layout.h"

const volatile struct program_settings settings = {};

// The index is a global, whose address costs no helper call. The daemon sets its real size.
__u64 index_words[sizeof(struct index_head) / 8] SEC(".bss.index");

volatile struct control_block control SEC(".bss.control");

// Reads a link, which the daemon may change at any time. The daemon stores each word with release,
// but BPF has no acquire before Linux 6.15. So on arm64 a record is seen whole only by address
// dependency: read a link once, and reach its record through that value alone.
#define READ_ONCE(value) (*(const volatile __u32 *)&(value))

static __always_inline const void *at(__u32 link) {
    return (const void *)index_words + (link & settings.index_mask);
}

static __always_inline __u32 word_at(__u32 link) {
    return *(const volatile __u32 *)at(link);
}

// Returns the time. Jiffies are coarse, but are one load, where any other clock costs a call.
static __always_inline __u64 now(void) {
    return bpf_jiffies64() * settings.time_per_jiffy;
}
