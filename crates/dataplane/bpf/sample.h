// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Sends the start of a packet to the daemon, whose samples.rs reads it.
#pragma once

#include "select.h"

// A CPU takes at most a thousand samples a second, and a hundred at once.
#define SAMPLE_COST (1000000ULL * TIME_PER_NS)
#define SAMPLE_BURST (100 * SAMPLE_COST)

// The daemon substitutes a larger ring buffer.
struct {
    __uint(type, BPF_MAP_TYPE_RINGBUF);
    __uint(max_entries, 4096);
} samples SEC(".maps");

// The first packets of a jiffy find their policers just refilled. If they were the samples, a flood
// would seem to pass. So under a limit the next sample waits for a random moment within its jiffy.
static __always_inline __u64 next_sample_ns(const struct packet_scratch *scratch, __u64 time_ns) {
    if (!(scratch->selected[ACTION_KIND_BYTE_LIMIT].record |
          scratch->selected[ACTION_KIND_PACKET_LIMIT].record | scratch->observed_count))
        return 0;
    return time_ns +
           (SAMPLE_INTERVAL + bpf_get_prandom_u32() % settings.time_per_jiffy) / TIME_PER_NS;
}

// Sends a sample unless the rule or this CPU has sent too many. `start` is the IP header's offset.
__noinline int send_sample(context_t *context, __u32 start, __u32 length, __u32 rule_counter,
                           __u32 verdict) {
    __u64 time = now();
    struct cpu_state *cpu = this_cpu();
    struct rate_state *state = bpf_map_lookup_elem(&accounts, &rule_counter);
    if (!cpu || !state || cpu->samples_tat >= time + SAMPLE_BURST)
        return 0;
    __u64 time_ns = bpf_ktime_get_ns();
    if (time_ns < state->next_sample_ns)
        return 0;
    state->next_sample_ns = next_sample_ns(&cpu->scratch, time_ns);
    cpu->samples_tat = (cpu->samples_tat > time ? cpu->samples_tat : time) + SAMPLE_COST;
    state->next_sample = time + SAMPLE_INTERVAL;
    __u64 size = (__u32)frame_length(context) - start;
    if (size > length)
        size = length;
    // The verifier must see the bounds on the very register that is passed.
    size -= 1;
    barrier_var(size);
    if (size >= SAMPLE_OCTETS)
        size = SAMPLE_OCTETS - 1;
    barrier_var(size);
    size += 1;
    struct sample_record *sample = bpf_ringbuf_reserve(&samples, sizeof(*sample), 0);
    if (!sample) {
        cpu->lost_samples++;
        return 0;
    }
    sample->monotonic_ns = time_ns;
    sample->counter = rule_counter;
    sample->interface = interface_index(context);
    sample->length = length;
    sample->verdict = verdict;
    sample->captured = load_bytes(context, start, sample->octets, size) ? 0 : size;
    // The daemon polls several times a second, which costs a packet less than waking it.
    bpf_ringbuf_submit(sample, BPF_RB_NO_WAKEUP);
    return 0;
}
