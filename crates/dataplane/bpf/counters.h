// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Counts packets. Each CPU has its own counters, so that cores never contend for one.
#pragma once

#include "key.h"

// An array that the daemon sizes, and maps into its memory.
#define MAPPED_ARRAY(name, value_type)                                                             \
    struct {                                                                                       \
        __uint(type, BPF_MAP_TYPE_ARRAY);                                                          \
        __uint(map_flags, BPF_F_MMAPABLE);                                                         \
        __uint(max_entries, 1);                                                                    \
        __type(key, __u32);                                                                        \
        __type(value, value_type);                                                                 \
    } name SEC(".maps")

MAPPED_ARRAY(tallies, struct cpu_state);
MAPPED_ARRAY(counters, struct raw_counter);

#define RESULT_COUNTER(result) ((result) >> RESULT_COUNTER_SHIFT)

// Returns this CPU's state. No other packet enters the program on this CPU while it is in use: both
// hooks run with bottom halves off, and a mirrored copy waits in the backlog. Only PREEMPT_RT
// without PREEMPT_RT_NEEDS_BH_LOCK breaks that assumption.
static __always_inline struct cpu_state *this_cpu(void) {
    __u32 cpu_id = bpf_get_smp_processor_id();
    return bpf_map_lookup_elem(&tallies, &cpu_id);
}

static __always_inline void add(struct raw_counter *counter, __u32 packets, __u32 bytes) {
    counter->packets += packets;
    counter->bytes += bytes;
}

// Only an atomic operation whose result is used is a barrier on every architecture. arm64's JIT has
// those since Linux 5.18.
static __always_inline void increment_flushes(struct cpu_state *cpu) {
    __u64 before = __sync_fetch_and_add(&cpu->flushes, 1);
    barrier_var(before);
}

__noinline int flush_log(void) {
    struct cpu_state *cpu = this_cpu();
    if (!cpu)
        return 0;
    __u32 first = bpf_get_smp_processor_id() * settings.counters_per_cpu;
    increment_flushes(cpu);
    for (int position = 0; position < LOG_LENGTH; position++) {
        __u64 match = cpu->log[position];
        __u32 slot = first + (__u32)match;
        cpu->log[position] = 0;
        struct raw_counter *counter = bpf_map_lookup_elem(&counters, &slot);
        if (counter)
            add(counter, 1, (match & ~LOG_PRESENT) >> LOG_BYTES_SHIFT);
    }
    cpu->logged = 0;
    increment_flushes(cpu);
    return 0;
}

static __always_inline void count_rule(struct cpu_state *cpu, __u32 result,
                                       const struct lookup_key *key) {
    if (IS_BEHIND_XDP(key))
        return;
    if (PACKETS(key) > 1) {
        __u32 slot = bpf_get_smp_processor_id() * settings.counters_per_cpu;
        slot += RESULT_COUNTER(result);
        struct raw_counter *counter = bpf_map_lookup_elem(&counters, &slot);
        if (counter)
            add(counter, PACKETS(key), BYTES(key));
        return;
    }
    __u64 position = cpu->logged % LOG_LENGTH;
    cpu->log[position] =
        LOG_PRESENT | (__u64)BYTES(key) << LOG_BYTES_SHIFT | RESULT_COUNTER(result);
    cpu->logged = position + 1;
    if (position == LOG_LENGTH - 1)
        flush_log();
}

__noinline int count_truncated(const struct lookup_key *key, __u32 length) {
    struct cpu_state *cpu = this_cpu();
    if (cpu && key && !IS_BEHIND_XDP(key))
        add(&cpu->truncated, 1, length);
    return 0;
}
